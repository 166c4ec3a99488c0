"""foamrom beside Operator Inference and dynamic mode decomposition, on the same POD coefficients."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from harness.bench import Bench
from harness.comparing import require_agreement
from harness.tables import Cell, Table, percent
from harness.trained import ENERGY, STARTS, FreeRun, Trained, free_run, trained
from peers import opinf_models, pydmd_models

import foamrom
from foamrom.arrays import Floats
from foamrom.assessment.measures import errors
from foamrom.model.polynomial import Polynomial, monomial_count, monomials
from foamrom.model.variables import Variables


def tables(bench: Bench) -> Iterator[Table]:
    rows: list[list[Cell]] = []
    for flow in ("turbulent",) if bench.small else ("laminar", "turbulent"):
        result = trained(bench, flow, modes=8)
        runs = {
            "foamrom": result.free_run(),
            "opinf": _inferred(result, ()),
            "opinf, also bounded from 0.5 and 1.5 a₀ (grid search only)": _inferred(result, STARTS[::2]),
            "PyDMD, exact DMD": _linear(result, pydmd_models.exact),
            "PyDMD, optimised DMD with imaginary eigenvalues": _linear(result, pydmd_models.optimised),
        }
        held_out = {name: _held_out_error(result, run) for name, run in runs.items()}
        for name, run in runs.items():
            beats = (held_out[name] or np.inf) < (held_out["foamrom"] or np.inf)
            energies = [result.late_energy(run, start) for start in STARTS]
            rows.append([flow, name, percent(held_out[name]), "**yes**" if beats else "", *energies])
    yield Table(
        "foamrom and its peers, at r = 8",
        ["Flow", "Model", "Held-out error, %", "Beats foamrom's", *(f"Energy from {s:g} a₀" for s in STARTS)],
        rows,
        f"All get the same fit window of the same volume-weighted POD. {ENERGY}; a dash marks a blow-up. "
        "opinf's model is quadratic, with sixth-order differences in time and two Tikhonov weights from its "
        "`fit_regselect_continuous`; foamrom's integrator runs it. DMD starts from its own fitted amplitudes, "
        "and as a linear model it keeps any amplitude that it is given.",
    )


def _held_out_error(result: Trained, run: FreeRun) -> float | None:
    series = result.training.own
    try:
        return errors(result.training, series, run(series.seconds[series.used], 1.0)).held_out_error
    except foamrom.BlowUpError:
        return None


def _linear(result: Trained, fit: Callable[[Floats, Floats], Callable[[Floats], Floats]]) -> FreeRun:
    data = result.family.runs[0]
    forecast = fit((data.times - data.times[0]) / data.period, data.states)
    return lambda times, start: start * forecast((times - data.times[0]) / data.period)


def _inferred(result: Trained, starts: Sequence[float]) -> FreeRun:
    """opinf's polynomial as a foamrom model, as solve_ivp would take minutes over the long runs."""
    data, model = result.family.runs[0], result.family.model("galerkin")
    size, r = data.amplitude, model.modes
    inferred = opinf_models.inferred_model((data.times - data.times[0]) / data.period, data.states / size, starts)

    def slopes(states: Floats) -> Floats:
        return np.array([inferred.rhs(0, state / size) for state in states]) * size / data.period

    probes = size * np.random.default_rng(0).standard_normal((4 * monomial_count(r, 2), r))
    coefficients = np.linalg.lstsq(monomials(probes, 2), slopes(probes))[0].T
    quadratic = Polynomial(Variables(r), 2, ((),), coefficients[None])
    model = replace(model, operators=replace(model.operators, galerkin_term=quadratic))
    require_agreement("opinf's right-hand side", model.rhs(data.states), slopes(data.states), 1e-8)
    return free_run(model)
