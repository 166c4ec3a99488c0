"""`predict`, beside other integrators of the same equation, the general APG and the flow solver."""

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from harness.bench import Bench
from harness.comparing import fastest, require_agreement
from harness.extrusion import SNAPSHOTS
from harness.processes import measure
from harness.solver_time import solver_seconds
from harness.tables import Cell, Table, at_least
from harness.trained import PAPER_FORM, trained
from peers import opinf_models, scipy_ode

import foamrom
from foamrom.arrays import Floats
from foamrom.progress import Advance, Listener, listening

_PERIODS, _RTOL = 10, 1e-8
_GENERAL_RTOL = 1e-7  # That of the predict stage for the general APG.


def tables(bench: Bench) -> Iterator[Table]:
    output = shutil.copytree(trained(bench, "turbulent", modes=8, **PAPER_FORM).output, bench.scratch("apg"))
    yield Table(
        f"{_PERIODS} periods of eapg-matrix: turbulent cylinder, r = 8",
        ["Integrator", "Time, ms", "States differ", "foamrom's speed-up"],
        measure("suite.online_predict:integrators", output, threads=1).value,
        f"One thread, {SNAPSHOTS} outputs a period. All run Dormand-Prince on the same cubic equation, with "
        f"rtol = {_RTOL:g} and the same atol.",
    )
    ours, general, difference = measure(
        "suite.online_predict:one_period", bench.bare("turbulent"), output, threads=1
    ).value
    solver = solver_seconds(bench, "turbulent")
    yield Table(
        "One period of the 2D turbulent cylinder, on one core",
        ["Method", "Time, s", "States differ", "Over `predict`"],
        [
            ["`predict`", ours, None, None],
            ["General APG, on the Cartesian grid", general, difference, general / ours],
            ["pimpleFoam, writing no fields", solver, None, solver / ours],
        ],
        "`predict` gives the coefficients alone. Its time does not depend on the mesh, and the other two do.",
    )


def integrators(output: Path) -> list[list[Cell]]:
    model = foamrom.load(output)
    times = model.start_time + model.period * np.arange(_PERIODS * SNAPSHOTS + 1) / SNAPSHOTS
    tensors, state = model.tensors(), model.initial_state
    tolerances = {"rtol": _RTOL, "atol": 0.01 * _RTOL * model.state_size}
    ours, states = fastest(lambda: model.predict(times, **tolerances), 50)
    with_scipy = partial(scipy_ode.integrate, tensors, state, times, **tolerances)
    given = opinf_models.given_model(tensors)
    rows: list[list[Cell]] = [["foamrom's `predict`", 1e3 * ours, None, None]]
    for name, call, bound in (
        ("solve_ivp, Kronecker form by np.kron", partial(with_scipy, product=np.kron), 60),
        ("solve_ivp, Kronecker form by outer products", with_scipy, 120),
        ("opinf's `predict`", lambda: given.predict(state, times, **tolerances).T, 1),
    ):
        seconds, found = fastest(call, 5)
        difference = require_agreement(name, found, states, 1e3 * _RTOL)
        rows.append([name, 1e3 * seconds, difference, at_least(seconds / ours, bound)])
    return rows


class _Stopwatch(Listener):
    """Times the last task, which leaves out the stage's loading of the mesh."""

    seconds: float

    @contextmanager
    def task(self, label: str, total: float) -> Iterator[Advance]:
        start = time.perf_counter()
        yield lambda amount: None
        self.seconds = time.perf_counter() - start


def one_period(case: Path, output: Path) -> tuple[float, float, float]:
    """The seconds of `predict` and of the general APG, and their difference."""
    model, stopwatch = foamrom.load(output), _Stopwatch()
    with listening(stopwatch):
        for share in (0.05, 1):  # The first loads the compiled code.
            end = model.start_time + share * model.period
            foamrom.run(case, "predict", output=output, model="apg", end_time=end)
    table: Floats = np.loadtxt(output / "coefficients.dat")
    ours, states = fastest(lambda: model.predict(table[:, 0], rtol=_GENERAL_RTOL), 50)
    return ours, stopwatch.seconds, require_agreement("General APG", table[:, 1:], states, 1e3 * _GENERAL_RTOL)
