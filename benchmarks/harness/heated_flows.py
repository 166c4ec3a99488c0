"""Flows that carry heat or a dye: their training runs, and runs to test on that owe nothing to `excite`."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from foamlib import FoamCase

import foamrom
from foamrom.arrays import Floats
from foamrom.openfoam.running.programs import run_program
from foamrom.openfoam.running.templates import write_template
from harness.recipes import Recipe, Solved, from_rest, tail
from harness.variations import edit, onset, restart, solve_under, table

#: In the flow's own frequency.
_AT_AN_INLET = (0.03, 0.8)
_AT_A_WALL = (0.1, 1.7)
SIGNALS = ("random", "step")


@dataclass(frozen=True)
class Driven:
    """An input that moves by `amplitude` either way of `centre`."""

    field: str
    patch: str
    centre: float
    amplitude: float
    band: tuple[float, float] = _AT_AN_INLET
    #: That of a velocity.
    direction: tuple[float, float, float] | None = None

    def condition(self, times: Floats, signal: Floats) -> str:
        values = self.centre + self.amplitude * signal
        rows = table(times, np.outer(values, self.direction) if self.direction else values)
        return f"type uniformFixedValue; uniformValue {rows};"


@dataclass(frozen=True)
class Flow:
    #: Its own, or the time that it takes to cross the domain.
    period: float
    tested_periods: float
    #: The one that it is solved for.
    output: str
    #: By the names that foamrom gives them.
    inputs: Mapping[str, Driven]


FLOWS = {
    "heated": Flow(0.45, 10, "body_heatFlow", {"body_T": Driven("T", "body", 320, 10, _AT_A_WALL)}),
    "tee": Flow(
        1.2,
        8,
        "outlet_T",
        {
            "cold": Driven("U", "cold", 0.1, 0.03, direction=(1, 0, 0)),
            "hot": Driven("U", "hot", 0.1, 0.04, direction=(0, -1, 0)),
            "hot_T": Driven("T", "hot", 330, 15),
        },
    ),
    "frozen": Flow(1.2, 8, "outlet_T", {"hot_T": Driven("T", "hot", 330, 15)}),
    "room": Flow(
        45,
        8,
        "exhaust_T",
        {
            "supply": Driven("U", "supply", 0.9, 0.2, direction=(1, 0, 0)),
            "supply_T": Driven("T", "supply", 292, 1.5),
        },
    ),
}


def new_signal(kind: str, periods: Floats, band: tuple[float, float], number: int) -> Floats:
    """From 0, and reaching -1 or 1. Inputs of different `number` are not in step."""
    if kind == "step":
        first = 1 + 0.7 * number
        second = first + 0.4 * periods[-1]
        return (-1) ** number * (onset(periods - first, 0.5) - 2 * onset(periods - second, 0.5))
    random = np.random.default_rng(30 + number)
    frequencies = random.uniform(*band, 12)
    phases = random.uniform(0, 2 * np.pi, 12)
    waves = onset(periods) * np.sin(2 * np.pi * np.outer(periods, frequencies) + phases).sum(axis=1)
    return waves / np.abs(waves).max()


def _new_signals(solved: Solved, case: Path, base: str, kind: str) -> None:
    flow = FLOWS[base]
    start = restart(solved(base), case, flow.tested_periods * flow.period)
    periods = np.arange(0, flow.tested_periods + 0.1, 0.005)
    times = float(start.name) + flow.period * periods
    conditions: dict[str, dict[str, str]] = {}
    for number, driven in enumerate(flow.inputs.values()):
        signal = new_signal(kind, periods, driven.band, number)
        conditions.setdefault(driven.field, {})[driven.patch] = driven.condition(times, signal)
    solve_under(solved(base), start, conditions)


def _training(solved: Solved, folder: Path, base: str) -> None:
    inputs = FLOWS[base].inputs
    foamrom.excite(solved(base), folder, input=list(inputs), amplitude=[one.amplitude for one in inputs.values()])


def _heated_from_rest(_: Solved, case: Path) -> None:
    write_template("heated", case)
    edit(case / "system/controlDict", "^recordFrom.*", "recordFrom 0;")
    run_program(case, "blockMesh")
    run_program(case, "buoyantBoussinesqPimpleFoam")


def _dye(case: Path) -> None:
    """The cylinder gives off a dye `s`, which diffuses as the function object's defaults have it."""
    text = (case / "0/p").read_text().replace("object      p", "object      s")
    (case / "0/s").write_text(text.replace("[0 2 -2 ", "[0 0 0 "))
    edit(case / "0/s", "inlet .*", "inlet    { type fixedValue; value uniform 0; }")
    edit(case / "0/s", "outlet .*", "outlet   { type zeroGradient; }")
    edit(case / "0/s", "cylinder .*", "cylinder { type fixedValue; value uniform 1; }")
    function = 'dye { type scalarTransport; libs ("libsolverFunctionObjects.so"); writeControl writeTime; }'
    edit(case / "system/controlDict", r"^functions\n\{", f"functions\n{{\n    {function}")
    edit(case / "system/fvSchemes", r"^(.*div\(phi,U\).*)", r"\1\n    div(phi,s)      Gauss limitedLinear 1;")
    edit(case / "system/fvSolution", r"\(U\|", "(U|s|")


def _frozen(solved: Solved, case: Path) -> None:
    """The tee's steady flow, cold at first, with a hot inlet whose temperature swings."""
    tee = solved("tee")
    for name in ("constant", "system", "0"):
        shutil.copytree(tee / name, case / name)
    (case / "0/p").unlink()
    for name in ("U", "phi"):
        shutil.copyfile(FoamCase(tee)[-1].path / name, case / "0" / name)
    swing = "sine; uniformValueCoeffs { frequency 0.5; amplitude 15; scale 1; level 330; }"
    edit(case / "0/T", "hot .*", f"hot {{ type uniformFixedValue; uniformValue {swing} value uniform 330; }}")
    edit(case / "system/controlDict", r"^functions[\s\S]*", "application     scalarTransportFoam;\n")
    edit(case / "system/controlDict", "^endTime.*", "endTime 12;")
    edit(case / "system/fvSolution", "^PIMPLE.*", "SIMPLE { nNonOrthogonalCorrectors 0; }")
    edit(case / "constant/transportProperties", r"^transportModel[\s\S]*", "DT 2.1e-5;\n")
    run_program(case, "scalarTransportFoam")


RECIPES: dict[str, Recipe] = {
    "rest-heated": _heated_from_rest,
    "heated": partial(tail, source="rest-heated", start=5.99),
    "dyed": partial(from_rest, change=_dye),
    "frozen": _frozen,
    **{f"{base}-training": partial(_training, base=base) for base in FLOWS},
    **{f"{base}-{kind}": partial(_new_signals, base=base, kind=kind) for base in FLOWS for kind in SIGNALS},
}
