"""The command line's grammar, in the style of OpenFOAM's utilities."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from foamrom import __version__
from foamrom.errors import UsageError
from foamrom.workflow.settings.options import OPTIONS, STAGE_COMMANDS, TRAINING_STAGES, Option, suggestion

_GROUPS = {
    "To try it out": {
        "demo": "copy the bundled case to DIR and run it; needs neither OpenFOAM nor MPI",
        "new": "write the benchmark case",
        "simulate": "mesh, decompose and solve that case with OpenFOAM",
    },
    "To build a model": {
        "info": "what the case holds, and what would stop a model",
        "excite": "make training runs from the case, and solve them with OpenFOAM",
        "run": "all stages from pod to report, skipping those that are up to date",
        "pod": "mean, modes and singular values",
        "assemble": "Galerkin and memory operators",
        "fit": "memory lengths, errors and verdicts, and the maps to forces and probes",
    },
    "To ask what if": {
        "predict": "integrate, and write coefficients, forces and probes as tables",
        "reconstruct": "write the predicted fields as time directories",
        "sweep": "the limit cycle's frequency, energy and forces over a range of viscosities",
    },
    "To see how far to trust it": {
        "check": "run the model against a solved case, and print its RMS errors",
        "report": "one HTML page",
    },
    "To use it beside a real flow": {
        "sensors": "the best places for probes, as a dictionary for OpenFOAM",
        "estimate": "the whole flow from measured signals",
        "control": "design a feedback law, and prove it on the solver",
        "export": "the model as C, MATLAB or an FMU, for use without foamrom",
    },
}
_SHARED_OPTIONS = {
    "check": ("output", "model"),
    "sensors": ("output",),
    "estimate": ("output", "model", "nu", "inputs", "write_interval"),
    "control": ("output",),
    "export": ("output", "model", "nu"),
}
_COMMANDS = {name: job for group in _GROUPS.values() for name, job in group.items()}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(add_help=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)
        self.takes_value: dict[str, bool] = {}
        self.option("help", action="help", help="show this help")

    def option(self, key: str, **details: Any) -> None:
        self.takes_value[key] = "action" not in details or details["action"] == "append"
        self.add_argument(f"-{key}", **details)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message[0].upper()}{message[1:]}. See '{self.prog} -help'.")

    def parse_words(self, words: Sequence[str]) -> argparse.Namespace:
        """Two dashes do as well as one. No option may be abbreviated, and a value may start with a dash."""
        joined, rest = [], iter(words)
        for word in rest:
            if match := re.fullmatch(r"--?([A-Za-z][^=]*)(=.*)?", word, re.DOTALL):
                key, value = "help" if match[1] == "h" else match[1], match[2] or ""
                if key not in self.takes_value:
                    hint = suggestion(f"-{key}", [f"-{known}" for known in self.takes_value])
                    raise UsageError(f"'{self.prog}' has no option -{key}. {hint}")
                if self.takes_value[key] and not value:
                    value = "=" + next(rest, "")
                    if value == "=":
                        self.error(f"-{key} needs a value")
                word = f"-{key}{value}"
            joined.append(word)
        arguments, unknown = self.parse_known_args(joined)
        if unknown:
            hint = f" (for a case, give -case {unknown[0]})" if "case" in self.takes_value else ""
            self.error(f"unexpected argument '{unknown[0]}'{hint}")
        return arguments


def parse(words: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """The command, and its arguments by their Python names. Help and version end the program."""
    if not words or words[0] not in _COMMANDS:
        listing = "".join(
            f"\n\n{title}:" + "".join(f"\n  {name:<12} {job}" for name, job in group.items())
            for title, group in _GROUPS.items()
        )
        parser = _Parser(
            prog="foamrom",
            usage="foamrom COMMAND [options]",
            description=f"Reduced order models from unsteady incompressible OpenFOAM cases.{listing}",
            epilog="'foamrom COMMAND -help' lists a command's options. Under mpirun a command runs in parallel.",
        )
        parser.option("version", action="version", version=f"foamrom {__version__}", help="show the version")
        if words and not words[0].startswith("-"):
            raise UsageError(f"There is no command '{words[0]}'. {suggestion(words[0], _COMMANDS)}")
        if words and words[0].lstrip("-") in ("h", "help", "version"):
            parser.parse_words(words[:1])
        raise UsageError(f"Give a command first.\n\n{parser.format_help()}")
    arguments = vars(_command_parser(words[0]).parse_words(words[1:]))
    del arguments["parallel"]
    return words[0], {name: value for name, value in arguments.items() if value is not None}


def _command_parser(command: str) -> _Parser:
    parser = _Parser(prog=f"foamrom {command}", description=_COMMANDS[command])
    if command == "new":
        parser.add_argument("template", choices=["cylinder"], help="the paper's cylinder in a channel")
        parser.option(
            "preset",
            metavar="NAME",
            default="turbulent",
            help="laminar, coarse, turbulent (default), turbulent3d, paper",
        )
        parser.option("np", dest="ranks", metavar="N", type=int, default=1, help="how many ranks solve it (1)")
        parser.option("Re", dest="reynolds", metavar="RE", type=float, help="the Reynolds number (the preset's)")
    if command in ("demo", "new"):
        parser.add_argument("directory", metavar="DIR", help="a new folder for the case")
    else:
        parser.option("case", metavar="DIR", default=".", help="the case's folder or .foam file (this folder)")
    if command == "check":
        parser.add_argument("other", metavar="OTHER", help="a solved case with the same mesh")
        parser.option("time", metavar="a:b", help="the snapshots of OTHER to use (all)")
    if command in ("info", "check", "estimate"):
        parser.option("json", action="store_true", help="print JSON")
    if command == "sweep":
        parser.option("nu", metavar="a:b:n", required=True, help="n viscosities from a to b")
    if command == "excite":
        parser.option("to", metavar="DIR", required=True, help="a new folder for the runs")
        parser.option("patch", metavar="NAME", action="append", help="drive this patch; repeatable")
        parser.option("amplitude", metavar="A", action="append", help="by up to this much either way, for each patch")
        parser.option("direction", metavar="VECTOR", help='of a driven velocity: "(0 1 0)" (from the patch)')
        parser.option("nu", metavar="a:b", help="step between these two viscosities")
        parser.option("periods", metavar="N", help="how many periods all runs last together (53)")
        parser.option("period", metavar="T", help="the time scale, in seconds (the flow's own period)")
        parser.option("seed", metavar="N", help="for other signals, to test a model on")
    if command == "sensors":
        parser.option("count", metavar="N", required=True, help="how many probes")
        parser.option("patch", metavar="NAME", action="append", help="only along this patch; repeatable")
        parser.option("field", metavar="NAME", help="what they measure (U; along a patch, p)")
    if command == "estimate":
        parser.option("signals", metavar="FILE", action="append", required=True, help="a file or folder; repeatable")
        parser.option("noise", metavar="FRACTION", help="as a share of each signal's RMS fluctuation (0.05)")
        parser.option("truth", metavar="DIR", help="a solved case, to print the estimate's error")
    if command == "control":
        parser.option("to", metavar="DIR", required=True, help="a new folder for the runs")
        parser.option("input", metavar="NAME", action="append", required=True, help="drive this input; repeatable")
        parser.option("limit", metavar="A", action="append", required=True, help="by up to this much, for each input")
        parser.option("minimise", metavar="OUTPUT", required=True, help="such as Cd, Cl or probe0_Uy: its RMS value")
        parser.option("sensors", metavar="N", help='see the flow through N probes, or those at "((x y z) ...)"')
        parser.option("rounds", metavar="N", help="of design and closed-loop run (4)")
        parser.option("periods", metavar="N", help="of each closed-loop run (24)")
    if command == "export":
        parser.option("law", metavar="DIR", help="a run of 'foamrom control': export its law, and its model")
        parser.option("format", dest="kind", choices=["c", "mat", "fmu"], required=True, help="C99, MATLAB, or FMI 2.0")
        parser.option("to", metavar="PATH", required=True, help="the file to write")
    for option in _options_of(command):
        repeatable = {"action": "append"} if option.name == "with_cases" else {}
        parser.option(option.key, dest=option.name, metavar=option.placeholder, help=option.help, **repeatable)
    parser.option("parallel", action="store_true", help="accepted; mpirun alone makes a run parallel")
    return parser


def _options_of(command: str) -> list[Option]:
    if command in ("demo", "run", *STAGE_COMMANDS):
        return list(OPTIONS)
    if command == "sweep":
        return [option for option in OPTIONS if option.stage in TRAINING_STAGES or option.name == "model"]
    return [option for option in OPTIONS if option.name in _SHARED_OPTIONS.get(command, ())]
