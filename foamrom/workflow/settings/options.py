"""The settings that users can give: one table for the command line, the dictionary and Python."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from foamrom.limits import MAX_MODES
from foamrom.workflow.settings import checks

STAGE_COMMANDS = ("pod", "assemble", "fit", "predict", "reconstruct", "report")
#: The stages that make model.npz. The command `fit` ends with the outputs, which have no command of their own.
TRAINING_STAGES = ("pod", "assemble", "fit", "outputs")
MODELS = ("galerkin", "eapg", "eapg-scalar", "eapg-matrix", "apg")
DEFAULT_MODEL = "eapg-matrix"

_SCHEMES = ("linear", "linearUpwind", "LUST", "QUICK")
_FORCE_KEYS = {
    "patches": checks.names,
    "magUInf": checks.positive,
    "lRef": checks.positive,
    "Aref": checks.positive,
    "CofR": checks.vector,
    "dragDir": checks.direction,
    "liftDir": checks.direction,
    "pitchAxis": checks.direction,
    "pRef": checks.number,
}


def suggestion(word: str, known: Iterable[str]) -> str:
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.0)[0]
    return f"Did you mean '{by_lower_case[nearest]}'?"


def _forces(value: Any) -> dict[str, Any]:
    entries = value if isinstance(value, Mapping) else {"patches": value}
    checked = {}
    for key, item in entries.items():
        if key not in _FORCE_KEYS:
            raise ValueError(f"known keys alone; '{key}' is not one. {suggestion(str(key), _FORCE_KEYS)}")
        try:
            checked[key] = _FORCE_KEYS[key](item)
        except ValueError as expected:
            raise ValueError(f"{key} to be {expected}") from None
    return checked


@dataclass(frozen=True)
class Option:
    key: str  # In the dictionary, and with a dash on the command line.
    name: str  # In Python.
    stage: str  # The first stage that it bears on.
    check: checks.Check
    placeholder: str
    help: str


_fraction = checks.within(lambda value: 0 < value < 1, "a fraction between 0 and 1")
_held_out = checks.within(lambda value: 0 <= value < 1, "a fraction from 0 to below 1")

# fmt: off
OPTIONS = (
    Option("output", "output", "pod", checks.path, "DIR", "the folder for the results (rom in the case)"),
    Option("time", "time", "pod", checks.time_ranges, "a:b", "the snapshot times to use (all)"),
    Option("modes", "modes", "pod", checks.count(MAX_MODES), "R", "the number of modes (from the data)"),
    Option("truncation", "truncation", "pod", _fraction, "FRACTION", "the energy that the modes may miss"),
    Option("space", "space", "pod", checks.choice("mesh", "cartesian"), "mesh|cartesian",
           "the case's own mesh (the default), or a uniform grid as in the paper"),
    Option("spacing", "spacing", "pod", checks.spacing, "H", 'of the grid: one length, or "(dx dy dz)"'),
    Option("box", "box", "pod", checks.box, "CORNERS", 'of the grid: "(x y z) (x y z)" (the whole mesh)'),
    Option("holdOut", "hold_out", "pod", _held_out, "FRACTION", "the end, kept for testing (0.25; many runs: 0.1)"),
    Option("with", "with_cases", "pod", checks.paths, "CASE", "a further run, or a folder of them; repeatable"),
    Option("startUp", "start_up", "pod", checks.choice("keep", "drop"), "keep|drop",
           "whether the way onto the cycle is learnt (dropped where all runs are plain cycles)"),
    Option("pressureProjection", "pressure_projection", "assemble", checks.switch, "on|off",
           "take pressure into the memory term (on for a small mesh)"),
    Option("convectionScheme", "convection_scheme", "assemble", checks.choice(*_SCHEMES), "NAME",
           f"on the mesh: {', '.join(_SCHEMES)} (as in fvSchemes)"),
    Option("eddyViscosity", "eddy_viscosity", "assemble", checks.switch, "on|off", "add the mean of nut (off)"),
    Option("timeStepError", "time_step_error", "assemble", checks.switch, "on|off",
           "share the error of the solver's time steps (on with a porous zone or many modes)"),
    Option("caseNu", "case_nu", "fit", checks.positive, "NU", "the case's viscosity, if it cannot be read"),
    Option("fields", "fields", "outputs", checks.names, "NAMES", 'fields to predict beside U: "(p nut)" (p)'),
    Option("forces", "forces", "outputs", _forces, "PATCHES", "where to sum forces (as in controlDict, or walls)"),
    Option("probes", "probes", "outputs", checks.points, "POINTS", 'where to record the fields: "((x y z) ...)"'),
    Option("model", "model", "predict", checks.choice(*MODELS), "NAME",
           f"{', '.join(MODELS)} ({DEFAULT_MODEL})"),
    Option("endTime", "end_time", "predict", checks.number, "T", "predict up to this time (the last snapshot)"),
    Option("writeInterval", "write_interval", "predict", checks.positive, "DT",
           "between predicted times after the last snapshot (as between snapshots)"),
    Option("nu", "nu", "predict", checks.positive, "NU", "the viscosity to predict at (the case's)"),
    Option("start", "start", "predict", checks.path, "DIR", "begin at this time directory, on the same mesh"),
    Option("inputs", "inputs", "predict", checks.path, "FILE", "a table of the inputs over time (the snapshots')"),
    Option("eulerStep", "euler_step", "predict", checks.positive, "DT",
           "integrate by explicit Euler with this step (adaptive Dormand-Prince)"),
)
# fmt: on
