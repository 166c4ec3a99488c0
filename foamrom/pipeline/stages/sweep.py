"""The limit cycle over a range of viscosities."""

from typing import Any

from foamrom.errors import FoamromError
from foamrom.model.sweep import sweep
from foamrom.pipeline.tables import write_table
from foamrom.pipeline.workspace import Workspace
from foamrom.reduction.fit_validation import leave_one_out

NEEDS = ("pod", "fit")


def compute(work: Workspace, viscosities: list[float]) -> dict[str, Any]:
    """Runs on the root alone."""
    from foamrom.report.sweep import save_sweep_picture  # Matplotlib is slow to import.

    family, name = work.family, work.settings.model
    if name == "apg":
        raise FoamromError("A sweep of apg would repeat that of eapg-matrix, slowly. Give another -model.")
    points = sweep(family, viscosities, name)
    forces = work.records["fit"].summary["forces"]
    length, speed = (forces["lRef"], forces["magUInf"]) if forces else (0.0, 0.0)
    rows = [
        {
            "nu": point.nu,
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
    left_out = [
        {
            "nu": item.nu,
            "periodError": item.period_error,
            "energyError": item.energy_error,
            "romError": item.rom_error,
            "verdict": item.verdict,
            "extrapolated": item.extrapolated,
        }
        for item in leave_one_out(family, name)
    ]
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    columns["verdict"] = [point.verdict.replace(" ", "-") for point in points]
    write_table(work.path("sweep", "sweep.dat"), "Limit cycle by viscosity", {"model": name}, columns)
    result = {
        "model": name,
        "trained": [run.nu for run in family.runs],
        "points": rows,
        "leaveOneOut": left_out,
    }
    save_sweep_picture(result, work.path("sweep", "sweep.png"))
    return {"sweep": result, "warnings": [f"Sweep: {text}" for text in family.extrapolations(viscosities)]}
