"""Shear-thinning fluids and a Forchheimer zone: their training runs, and runs to test on."""

from functools import partial
from pathlib import Path

import foamrom
from foamrom.openfoam.running.programs import run_program
from harness.recipes import PERIOD, Recipe, Solved
from harness.variations import Drive, driven, edit, restart

_FLOWS = ("stenosis", "screen")
SIGNALS = ("random", "step")
# The time that the flow takes through either channel.
_CROSSING = 8.0
_INLET = Drive("inlet", 1, 0.6, (0.03, 0.8), "type uniformFixedValue; uniformValue TABLE;", "({} 0 0)")


def _training(solved: Solved, folder: Path, base: str) -> None:
    foamrom.excite(solved(base), folder, input=_INLET.patch, amplitude=_INLET.amplitude)


def _new_signal(solved: Solved, case: Path, base: str, signal: str) -> None:
    driven(solved(base), case, _INLET, _INLET.signals()[signal], _CROSSING, 5)


def _thinning_wake(solved: Solved, case: Path) -> None:
    """The cylinder's wake goes on in a fluid that is five times thicker at rest, and thinner at the wall."""
    restart(solved("cylinder"), case, 16 * PERIOD)
    law = "transportModel BirdCarreau; BirdCarreauCoeffs { nu0 0.15; nuInf 0.002; k 0.1; n 0.45; }"
    edit(case / "constant/transportProperties", "^transportModel.*", law)
    run_program(case, "pimpleFoam")


RECIPES: dict[str, Recipe] = {
    "thinning-wake": _thinning_wake,
    **{f"{flow}-training": partial(_training, base=flow) for flow in _FLOWS},
    **{f"{flow}-{signal}": partial(_new_signal, base=flow, signal=signal) for flow in _FLOWS for signal in SIGNALS},
}
