"""What each command does. Each imports only what it needs, so that none pays for another."""

import json
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import foamrom
from foamrom.errors import FoamromError, UsageError
from foamrom.parallel.communicator import on_root, world
from foamrom.parallel.launcher import launched_ranks
from foamrom.progress import Listener, listener, listening
from foamrom.views.terminal import check_table, estimate_text, info_text, input_sweep_table, model_table, sweep_table


def _compiling() -> AbstractContextManager[None]:
    from foamrom.cli.compilation import first_run

    return first_run()


def execute(command: str, arguments: dict[str, Any]) -> None:
    if command in ("simulate", "excite", "control") and launched_ranks() > 1:
        raise UsageError(f"'foamrom {command}' starts mpirun itself, where the case is decomposed. Call it alone.")
    say = listener().say
    as_json = arguments.pop("json", False)
    match command:
        case "demo":
            from foamrom.workflow.commands.demo import copy_demo

            on_root(world(), lambda: copy_demo(Path(arguments["directory"])))
            _run(arguments.pop("directory"), **arguments)
        case "new":
            on_root(world(), lambda: _new(**arguments))
        case "simulate":
            from foamrom.openfoam.running.simulation import simulate

            simulate(arguments["case"])
        case "info":
            info = foamrom.info(**arguments)
            say(json.dumps(info, indent=2) if as_json else info_text(info))
        case "excite":
            with _compiling() if "accuracy" in arguments else nullcontext():
                foamrom.excite(**arguments)
            runs = os.path.abspath(arguments["to"])
            say(f"The runs are solved. In the case, train on them with: foamrom run -with {runs}")
        case "sweep":
            summary = foamrom.sweep(**arguments)
            is_of_input = "input" in arguments
            _finish(summary, input_sweep_table(summary["inputSweep"]) if is_of_input else sweep_table(summary["sweep"]))
        case "check":
            _measure(foamrom.check, arguments, as_json, check_table)
        case "estimate":
            _measure(foamrom.estimate, arguments, as_json, estimate_text)
        case "spectra":
            from foamrom.views.spectra import spectra_text

            _measure(foamrom.spectra, arguments, as_json, spectra_text)
        case "statistics":
            from foamrom.views.statistics import statistics_text

            _measure(foamrom.statistics, arguments, as_json, statistics_text)
        case "sensors":
            from foamrom.workflow.twin.sensing import probes_dictionary

            # Nothing but the dictionary is printed, so that it can go into a file.
            with listening(Listener()):
                chosen = foamrom.sensors(**arguments)
            for warning in chosen.get("warnings", ()):
                say(f"// {warning}")
            say(probes_dictionary(chosen["places"], chosen["field"]))
        case "control":
            say(foamrom.control(**arguments)["verdict"])
        case "export":
            on_root(world(), lambda: _export(**arguments))
        case _:
            _run(stage=None if command == "run" else command, **arguments)


def _run(case: str, stage: str | None = None, **options: Any) -> None:
    with _compiling():
        summary = foamrom.run(case, stage, **options)
    _finish(summary, model_table(summary) if stage in (None, "fit") else None)
    if stage in ("predict", "reconstruct") and (time := summary["prediction"]["blowUpTime"]) is not None:
        raise FoamromError(
            f"The model {summary['prediction']['model']} blew up at t = {time:.6g}, and the results end there. "
            "Give another -model, or an earlier -endTime."
        )


def _finish(summary: dict[str, Any], table: str | None) -> None:
    for warning in summary["warnings"]:
        listener().warn(warning)
    listener().say(f"Results are in {summary['output']}" + (f"\n\n{table}" if table else ""))


def _new(template: str, directory: str, ranks: int, preset: str | None = None, reynolds: float | None = None) -> None:
    from foamrom.openfoam.running.templates import write_template

    preset = write_template(template, directory, preset, ranks, reynolds)
    listener().say(f"Wrote the {preset} {template} to {directory}. There, run 'foamrom simulate', then 'foamrom run'.")


def _export(case: str, to: str, **options: Any) -> None:
    model = foamrom.export(case, to, **options)
    listener().say(f"Wrote {model.name} at nu = {model.nu:g} to {os.path.abspath(to)}")


def _measure(function: Callable[..., Any], arguments: dict[str, Any], as_json: bool, as_text: Callable) -> None:
    """Nothing else is printed beside JSON."""
    with listening(Listener()) if as_json else _compiling():
        result = function(**arguments)
        for warning in result["warnings"]:
            listener().warn(warning)
    listener().say(json.dumps(result, indent=2) if as_json else as_text(result))
