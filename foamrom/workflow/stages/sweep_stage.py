"""The limit cycle over a range of viscosities."""

from pathlib import Path
from typing import Any

from foamrom.assessment.sweep import sweep
from foamrom.calibration.memory_length import leave_one_out
from foamrom.errors import FoamromError
from foamrom.model.model_file import ModelFamily
from foamrom.model.variables import VISCOSITY
from foamrom.model.viscosities import extrapolations, viscosity
from foamrom.parallel.communicator import on_root
from foamrom.views.files import write_table
from foamrom.workflow.postprocessing.forces import ForceFrame
from foamrom.workflow.results import OUTPUTS, SWEEP, Outcome
from foamrom.workflow.summary import camel_case
from foamrom.workflow.workspace import Workspace


def run(work: Workspace, viscosities: list[float]) -> Outcome[None]:
    folder = work.products(SWEEP)
    name = work.settings.model
    return on_root(work.comm, lambda: _sweep(work.family(), name, work.result(OUTPUTS).forces, viscosities, folder))


def _sweep(
    family: ModelFamily, name: str, forces: ForceFrame | None, viscosities: list[float], folder: Path
) -> Outcome[None]:
    from foamrom.views.report.plots import save_sweep_picture  # Matplotlib is slow to import.

    if name == "apg":
        raise FoamromError("A sweep of apg would repeat that of eapg-matrix, slowly. Give another -model.")
    points = sweep(family, viscosities, name)
    length, speed = (forces.length, forces.speed) if forces else (0.0, 0.0)
    rows: list[dict[str, Any]] = [
        {
            VISCOSITY: point.nu,
            "Re": forces and speed * length / point.nu,
            "frequency": point.frequency,
            "St": forces and point.frequency and point.frequency * length / speed,
            "energy": point.energy,
            "meanDrag": point.mean_drag,
            "liftAmplitude": point.lift_amplitude,
            "verdict": point.verdict,
        }
        for point in points
    ]
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    columns["verdict"] = [point.verdict.replace(" ", "-") for point in points]
    write_table(folder / "sweep.dat", "Limit cycle by viscosity", {"model": name}, columns)
    result = {
        "model": name,
        "trained": list(dict.fromkeys(map(viscosity, family.runs))),
        "points": rows,
        "leaveOneOut": [camel_case(item) for item in leave_one_out(family, name)],
    }
    save_sweep_picture(result, folder / "sweep.png")
    warnings = [f"Sweep: {text}" for text in extrapolations(family.runs, viscosities)]
    return Outcome(None, {"sweep": result, "warnings": warnings})
