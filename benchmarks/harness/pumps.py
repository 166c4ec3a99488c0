"""The pump: its training runs, and runs to test on that owe nothing to `excite`."""

import math
import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from foamlib import FoamCase

import foamrom
from foamrom.arrays import Floats
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.poly_mesh import mesh_geometry
from foamrom.openfoam.running.programs import run_program
from foamrom.openfoam.running.simulation import simulate
from foamrom.openfoam.running.templates import write_template
from foamrom.openfoam.setup.rotation import rotating_zones
from harness.heated_flows import SIGNALS, new_signal
from harness.recipes import Recipe, Solved, tutorial
from harness.variations import edit, onset, restart, solve_under, table

#: The design point, in rad/s and m³/s, by the names that foamrom gives the inputs.
DESIGN = {"rotor": 150.0, "inlet": 0.033}
TURN = 2 * math.pi / DESIGN["rotor"]
#: The share by which each input moves either way.
SWING = 0.15
#: The speed and the flow rate of points that are held, over those of the design.
HELD = {"fast": (1.1, 0.92), "slow": (0.9, 1.08), "low": (0.94, 0.88)}
STALL = (1.0, 0.35)
_STEP = 2.5e-4
#: Cycles a turn. The flow takes about a turn to pass through the pump.
_BAND = (0.03, 0.8)
_KEPT_FIELDS = {"U", "p", "nut", "polyMesh", "uniform"}

_TOTAL_PRESSURE = """functions
{
    totalPressure
    {
        type pressure; libs ("libfieldFunctionObjects.so"); writeControl none; log no;
        mode total; result pTotal; rho rhoInf; rhoInf 1; pRef 0;
    }
    inletTotal
    {
        type surfaceFieldValue; libs ("libfieldFunctionObjects.so"); writeFields no; log no;
        regionType patch; name inlet; operation weightedAverage; weightField phi; fields (pTotal);
    }
    outletTotal { $inletTotal; name outlet; }
"""


def _from_rest(_: Solved, case: Path) -> None:
    write_template("pump", case)
    edit(case / "system/controlDict", "^recordFrom.*", "recordFrom 0;")
    edit(case / "system/controlDict", r"^functions\n\{", _TOTAL_PRESSURE)
    run_program(case, "blockMesh")
    run_program(case, "pimpleFoam")


def _three_dimensional(_: Solved, case: Path) -> None:
    write_template("pump", case, "turbulent3d")
    simulate(case)
    _drop_unused_fields(case)


def _drop_unused_fields(case: Path) -> None:
    """They are three quarters of the case. The last time keeps them, for a restart."""
    for time in FoamCase(case)[1:-1]:
        for path in time.path.iterdir():
            if path.name not in _KEPT_FIELDS:
                path.unlink()


def driven(base: Path, case: Path, turns: float, factors: Callable[[Floats], list[Floats]]) -> None:
    """Go on from the base, with `factors` on the design's speed and flow rate, of the time in its turns."""
    start = restart(base, case, turns * TURN)
    elapsed = np.arange(0, (turns + 0.05) * TURN, _STEP)
    times = float(start.name) + elapsed
    on_speed, on_flow_rate = factors(elapsed / TURN)
    # The solver's angle is the integral of the speed from time 0.
    speeds = table(np.r_[0, times], DESIGN["rotor"] * np.r_[1, on_speed])
    edit(case / "constant/dynamicMeshDict", "^omega.*", f"omega {speeds};")
    flow_rates = table(times, DESIGN["inlet"] * on_flow_rate)
    condition = f"type flowRateInletVelocity; volumetricFlowRate {flow_rates}; value uniform (0 0 0);"
    solve_under(base, start, {"U": {"inlet": condition}})
    _drop_unused_fields(case)


def _new_signals(solved: Solved, case: Path, kind: str) -> None:
    driven(solved("pump"), case, 6, lambda turns: [1 + SWING * new_signal(kind, turns, _BAND, n) for n in range(2)])


def _held(solved: Solved, case: Path, point: tuple[float, float], turns: float, dropped_turns: float) -> None:
    """It moves to the point within a turn."""
    driven(solved("pump"), case, turns, lambda elapsed: [1 + (factor - 1) * onset(elapsed) for factor in point])
    times = list(FoamCase(case))
    for time in times:
        if time.time < times[0].time + dropped_turns * TURN:
            shutil.rmtree(time.path)


def _training(solved: Solved, folder: Path) -> None:
    foamrom.excite(solved("pump"), folder, input=list(DESIGN))
    for run in folder.glob("run*"):
        _drop_unused_fields(run)


def shaft_motion(case: Path, times: Floats) -> tuple[Floats, Floats]:
    """Its speeds and its angles."""
    (zone,) = rotating_zones(open_case(case))
    return zone.speeds(times), zone.angles(times)


def solver_flow_rates(path: Path, times: Floats) -> Floats:
    """From the velocities that the solver wrote on the inlet, which are normal to it."""
    case = open_case(path)
    mesh = case.read_mesh(0)
    inlet = next(patch for patch in mesh.patches if patch.name == "inlet")
    areas = np.linalg.norm(mesh_geometry(mesh).face_areas[inlet.start :][: inlet.size], axis=1)
    chosen = (time for time in case.times if time.value in times)
    velocities = [case.read_field(0, time, "U", mesh.layout).patches["inlet"].values for time in chosen]
    return np.linalg.norm(velocities, axis=2) @ areas


def solver_outputs(case: Path, times: Floats) -> dict[str, Floats]:
    """From its function objects, by the names that foamrom gives them."""

    def recorded(pattern: str, column: int) -> Floats:
        lines = [line for file in case.glob(f"postProcessing/{pattern}") for line in file.read_text().splitlines()]
        rows = np.loadtxt([line.replace("(", " ").replace(")", " ") for line in lines])
        rows = rows[np.argsort(rows[:, 0])]
        return np.interp(times, rows[:, 0], rows[:, column])

    rise = recorded("outletTotal/*/*.dat", 1) - recorded("inletTotal/*/*.dat", 1)
    return {"pressureRise": rise, "rotor_torque": -recorded("forces/*/moment*.dat", 3)}


def _mixer(solved: Solved, case: Path) -> None:
    """As it is shipped, but for the 40 turns in which it settles, with 50 snapshots in each. Its mesh needs m4."""
    controls = "system/controlDict"
    edits = {(controls, "^endTime.*"): "endTime 40;", (controls, "^writeInterval.*"): "writeInterval 0.02;"}
    tutorial(solved, case, "pimpleFoam/laminar/mixerVesselAMI2D", "", edits)
    with (case / "system/blockMeshDict").open("w") as mesh:
        subprocess.run(["m4", case / "system/blockMeshDict.m4"], stdout=mesh, check=True)
    for program in ("blockMesh", "topoSet", "pimpleFoam"):
        run_program(case, program)


RECIPES: dict[str, Recipe] = {
    "mixer": _mixer,
    "pump": _from_rest,
    "pump3d": _three_dimensional,
    "pump-training": _training,
    **{f"pump-{kind}": partial(_new_signals, kind=kind) for kind in SIGNALS},
    **{f"pump-{name}": partial(_held, point=point, turns=6, dropped_turns=4) for name, point in HELD.items()},
    "pump-stall": partial(_held, point=STALL, turns=8, dropped_turns=2),
}
