"""What each command does. Each imports only what it needs, so that none pays for another."""

import json
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import foamrom
from foamrom.errors import FoamromError, UsageError
from foamrom.parallel.communicator import world
from foamrom.parallel.failure import on_root
from foamrom.parallel.launcher import launched_ranks
from foamrom.progress import Listener, listener, listening
from foamrom.views.terminal import check_table, estimate_text, info_text, model_table, sweep_table
from foamrom.workflow.settings.options import STAGE_COMMANDS


def _compiling() -> AbstractContextManager[None]:
    from foamrom.cli.compilation import first_run

    return first_run()


def execute(command: str, arguments: dict[str, Any]) -> None:
    if command in ("simulate", "excite", "control") and launched_ranks() > 1:
        raise UsageError(f"'foamrom {command}' starts mpirun itself, where the case is decomposed. Call it alone.")
    if command in STAGE_COMMANDS:
        _run(stage=command, **arguments)
    elif command in ("new", "export"):
        on_root(world(), lambda: _HANDLERS[command](**arguments))
    else:
        _HANDLERS[command](**arguments)


def _run(case: str, stage: str | None = None, **options: Any) -> None:
    with _compiling():
        summary = foamrom.run(case, stage, **options)
    _finish(summary, model_table(summary) if stage in (None, "fit") else None)
    if stage in ("predict", "reconstruct") and (time := summary["prediction"]["blowUpTime"]) is not None:
        raise FoamromError(
            f"The model {summary['prediction']['model']} blew up at t = {time:.6g}, and the results end there. "
            "Give another -model, or an earlier -endTime."
        )


def _sweep(case: str, **options: Any) -> None:
    summary = foamrom.sweep(case, **options)
    _finish(summary, sweep_table(summary["sweep"]))


def _finish(summary: dict[str, Any], table: str | None) -> None:
    for warning in summary["warnings"]:
        listener().warn(warning)
    listener().say(f"Results are in {summary['output']}" + (f"\n\n{table}" if table else ""))


def _demo(directory: str, **options: Any) -> None:
    from foamrom.workflow.commands.demo import copy_demo

    on_root(world(), lambda: copy_demo(Path(directory)))
    _run(directory, **options)


def _new(template: str, directory: str, preset: str, ranks: int, reynolds: float | None = None) -> None:
    from foamrom.openfoam.running.cylinder import write_cylinder

    write_cylinder(directory, preset, ranks, reynolds)
    listener().say(f"Wrote the {preset} {template} to {directory}. There, run 'foamrom simulate', then 'foamrom run'.")


def _simulate(case: str) -> None:
    from foamrom.openfoam.running.solver import simulate

    simulate(case)


def _measure(function: str, as_text: Callable[[Any], str], **options: Any) -> None:
    """`check` and `estimate`, whose JSON must stand alone."""
    as_json = options.pop("json")
    with listening(Listener()) if as_json else _compiling():
        result = getattr(foamrom, function)(**options)
    for warning in result["warnings"] if not as_json else ():
        listener().warn(warning)
    listener().say(json.dumps(result, indent=2) if as_json else as_text(result))


def _excite(case: str, to: str, **options: Any) -> None:
    foamrom.excite(case, to, **options)
    listener().say(f"The runs are solved. In the case, train on them with: foamrom run -with {os.path.abspath(to)}")


def _sensors(case: str, **options: Any) -> None:
    from foamrom.workflow.twin.placement import probes_dictionary

    # Nothing but the dictionary is printed, so that it can go into a file.
    with listening(Listener()):
        found = foamrom.sensors(case, **options)
    listener().say(probes_dictionary(found["places"], found["field"]))


def _control(case: str, **options: Any) -> None:
    listener().say(foamrom.control(case, **options)["verdict"])


def _info(case: str, **options: bool) -> None:
    info = foamrom.info(case)
    listener().say(json.dumps(info, indent=2) if options["json"] else info_text(info))


def _export(case: str, to: str, **options: Any) -> None:
    model = foamrom.export(case, to, **options)
    listener().say(f"Wrote {model.name} at nu = {model.nu:g} to {os.path.abspath(to)}")


_HANDLERS: dict[str, Any] = {
    "demo": _demo,
    "new": _new,
    "simulate": _simulate,
    "check": partial(_measure, "check", check_table),
    "excite": _excite,
    "sensors": _sensors,
    "estimate": partial(_measure, "estimate", estimate_text),
    "control": _control,
    "info": _info,
    "run": _run,
    "sweep": _sweep,
    "export": _export,
}
