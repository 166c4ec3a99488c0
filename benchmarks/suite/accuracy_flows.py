"""Default settings on five flows: errors, stability, pressure and forces."""

from collections.abc import Iterator

from harness.bench import Bench
from harness.forces import shedding
from harness.tables import Cell, Table, at_most, deviation, percent, within
from harness.trained import ENERGY, STARTS, trained

from foamrom.assessment.sweep import cycle_point

_CYLINDERS = ("laminar", "turbulent")


def tables(bench: Bench) -> Iterator[Table]:
    flows = ("turbulent", "polyhedral") if bench.small else (*_CYLINDERS, "square", "polyhedral")
    yield Table(
        "Default settings on periodic flows",
        ["Flow", "r", "Held-out error, %", *(f"Energy from {start:g} a₀" for start in STARTS), "Verdict"],
        [_stability(bench, flow, modes) for flow in flows for modes in ((8,) if bench.small else (6, 8, 12))],
        f"{ENERGY}, as a deviation from 1. It includes what the modes miss.",
    )
    yield Table(
        "Pressure and forces, at r = 8",
        ["Flow", "Held-out pressure error, %", "Mean drag", "Deviation", "Lift amplitude", "Deviation"],
        [_forces(bench, flow) for flow in flows],
        "The coefficients are those of the model's limit cycle. Deviations are from OpenFOAM's forceCoeffs.",
    )
    summary = trained(bench, "cavity").summary
    yield Table(
        f"A lid-driven cavity from rest: {summary['regime']}, r = {summary['modes']}",
        ["Model", "ROM error, %", "Held-out error, %", "Verdict", "Detail"],
        [
            [name, percent(model["romError"]), percent(model["heldOutError"]), model["verdict"], model["detail"]]
            for name, model in summary["models"].items()
        ],
        " ".join(f"Warning: {warning}" for warning in summary["warnings"]),
    )


def _stability(bench: Bench, flow: str, modes: int) -> list[Cell]:
    result = trained(bench, flow, modes=modes)
    model = result.summary["models"]["eapg-matrix"]
    error = percent(model["heldOutError"])
    energies = [within(deviation(result.late_energy(result.free_run(), start), 1), 1) for start in STARTS]
    return [flow, modes, at_most(error, 0.01, "") if modes == 8 else error, *energies, model["verdict"]]


def _forces(bench: Bench, flow: str) -> list[Cell]:
    result, truth = trained(bench, flow, "reconstruct", modes=8), shedding(bench.solved(flow))
    cycle = cycle_point(result.family, None, result.summary["nu"])
    return [
        flow,
        at_most(percent(result.summary["fields"]["p"]["heldOutError"]), 0.1, ""),
        cycle.mean_drag,
        within(deviation(cycle.mean_drag, truth.mean_drag), 0.5),
        cycle.lift_amplitude,
        within(deviation(cycle.lift_amplitude, truth.lift_amplitude), 2),
    ]
