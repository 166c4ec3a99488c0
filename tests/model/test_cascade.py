"""A flow with a passive scalar, whose equation is known: the flow's modes turn and stir it, and a wall heats it."""

import subprocess
from dataclasses import replace

import fmpy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.io import loadmat
from support.systems import hopf_family, mean_field_family, polynomial

import foamrom
from foamrom.calibration.passive import carried_by, growth
from foamrom.calibration.regression import PooledRuns
from foamrom.model.experience import Calibration
from foamrom.model.export.writers import export_c, export_fmu, export_mat
from foamrom.model.factors import corrected_monomials
from foamrom.model.inputs import Input
from foamrom.model.operators import Closure, with_scalars
from foamrom.model.polynomial import Outputs, Polynomial, monomials
from foamrom.model.trajectory import Trajectory
from foamrom.model.variables import Block, Variables
from foamrom.model.waveform import Waveform

WALL = Input("wall_T", "wall", "T", "K", 0.0, -9.0, 9.0)


def scalar_rates(wall, x, y, first, second, fine):
    return [wall - first + 3 * x * second + y * fine, x - 2 * second - 3 * x * first, y * wall - y * first]


def with_scalar(flow):
    """Its third mode is a fine one, with a memory of 0.2."""
    inputs = (*(flow.calibration.inputs if flow.calibration else ()), WALL)
    carrier = flow.operators.variables.blocks[0]
    variables = Variables(3, tuple(item.name for item in inputs), (Block("T", "T", 3),), carrier)
    at = variables.carrier_places.start
    table = polynomial(lambda *z: scalar_rates(z[len(inputs) - 1], *z[at : at + 2], *z[-3:]), variables.count, 2)
    corrected = len(corrected_monomials(replace(variables, modes=2)))
    closure = Closure(0.2 * np.eye(1, 1 + corrected), np.zeros((2, corrected)))
    operators = with_scalars(flow.operators, [(Polynomial(variables, 2, ((),), table[None]), closure)])
    runs = []
    for run in flow.runs:
        wall = np.sin(run.times)[:, None]
        given = wall if run.inputs is None else np.hstack([run.inputs, wall])
        runs.append(replace(run, states=np.hstack([run.states, wall + 1, 2 * wall]), inputs=given))
    calibration = flow.calibration or Calibration(np.zeros((2, 0)), (), runs[0].period, runs[0].times, runs[0].inputs)
    calibration = replace(calibration, inputs=inputs, recorded_inputs=runs[0].inputs)
    heat = polynomial(lambda *z: [z[len(inputs) - 1] - z[-2]], operators.variables.count, 2)
    outputs = Outputs(("wall_heatFlow",), Polynomial(operators.variables, 2, ((),), heat[None]))
    return replace(flow, operators=operators, runs=tuple(runs), calibration=calibration, outputs=outputs)


@pytest.fixture(scope="module", params=["small", "many modes"])
def families(request):
    flow = hopf_family([0.36]) if request.param == "small" else mean_field_family()
    return flow, with_scalar(flow)


def signals_of(model):
    return {name: {"push": np.cos, "wall_T": lambda t: 2 * np.sin(3 * t)}[name] for name in model.variables.inputs}


def test_the_flow_is_predicted_bit_for_bit_as_without_it_and_the_scalar_as_scipy_does(families):
    alone, model = (family.model() for family in families)
    times = np.linspace(0.1, 3, 30)
    states = model.predict(times, inputs=signals_of(model))
    assert_array_equal(states[:, : alone.modes], alone.predict(times, inputs=signals_of(alone)))

    def rates(t, a):
        wall = 2 * np.sin(3 * t)
        fine = 0.2 * scalar_rates(wall, *a[:2], *a[-2:], 0.0)[2]
        pushed = {name: np.cos(t) for name in alone.variables.inputs}
        return [*alone.rhs(a[:-2], pushed), *scalar_rates(wall, *a[:2], *a[-2:], fine)[:2]]

    exact = solve_ivp(rates, (0, 3), model.initial_state, t_eval=times, rtol=1e-10, atol=1e-12).y.T
    assert_allclose(states, exact, atol=2e-3)
    both = model.predict(times, inputs=[None, signals_of(model)], rtol=1e-9)
    assert_allclose(both[1], exact, atol=1e-6)
    assert_allclose(model.predict(times[:2], inputs=signals_of(model), method="euler", step=1e-4), exact[:2], atol=2e-3)


def test_its_derivatives_its_tensors_and_its_file_agree_with_its_slope(families, tmp_path):
    families[1].model().save(tmp_path / "model.npz")
    model = foamrom.load(tmp_path / "model.npz")
    a = np.random.default_rng(0).normal(size=model.modes)
    resting = dict.fromkeys(model.variables.inputs, 0.0)
    assert_array_equal(model.rhs(a), families[1].model().rhs(a))
    moves = 1e-6 * np.eye(model.modes)
    assert_allclose(model.jacobian(a), (model.rhs(a + moves) - model.rhs(a - moves)).T / 2e-6, atol=1e-7)
    constant, linear, quadratic, cubic = model.tensors()
    found = constant + linear @ a + quadratic @ np.kron(a, a) + cubic @ np.kron(a, np.kron(a, a))
    assert_allclose(found, model.rhs(a, resting), atol=1e-12)

    export_mat(model, tmp_path / "model.mat")
    scalar = loadmat(tmp_path / "model.mat", simplify_cells=True)["scalars"]
    z = np.append(np.zeros(2 * len(resting)), a)[scalar["places"].astype(int) - 1]
    fine = scalar["Cf"] + scalar["Lf"] @ z + scalar["Qf"] @ np.kron(z, z)
    found = scalar["C"] + scalar["L"] @ z + scalar["Q"] @ np.kron(z, z) + (scalar["Jf"] + scalar["Jzf"] @ z) * fine
    assert_allclose(found, model.rhs(a, resting)[-2:], atol=1e-12)


def test_a_flow_that_blows_up_takes_its_scalar_along():
    model = with_scalar(mean_field_family(lambda x, y, shift, push: [x * x, 0.0, 0.0])).model()
    with pytest.raises(foamrom.BlowUpError) as caught:
        model.predict([0.5, 2.0])
    assert 0.9 < caught.value.time < 1 and np.isfinite(caught.value.states).all(axis=1).tolist() == [True, False]


DRIVER = r"""
#include <stdio.h>
#include "model.c"

int main(void)
{
    static foamrom_filter filter;
    double a[FOAMROM_MODES], z[FOAMROM_VARIABLES], u[2] = {0.7, 0.7}, rates[2] = {0.0, 0.0};
    for (int n = 0; n < FOAMROM_MODES; ++n) a[n] = 0.3 + n;
    foamrom_variables(a, u, rates, z);
    foamrom_jacobian(z, filter.slopes, filter.covariance);
    for (int n = 0; n < FOAMROM_MODES; ++n)
        for (int m = 0; m < FOAMROM_MODES; ++m) printf("%.17g ", filter.covariance[n][m]);
}
"""


@pytest.mark.compiler
def test_the_exported_unit_has_the_scalars_input_and_output(families, tmp_path):
    model = families[1].model()
    held = dict.fromkeys(model.variables.inputs, 0.7)
    export_fmu(model, tmp_path / "heat.fmu")
    result = fmpy.simulate_fmu(str(tmp_path / "heat.fmu"), stop_time=1.0, output_interval=0.5, start_values=held)
    expected = model.outputs(model.predict([0.0, 0.5, 1.0], inputs=held, rtol=1e-9))["wall_heatFlow"]
    assert_allclose(result["wall_heatFlow"], expected, atol=1e-6)

    export_c(model, tmp_path / "model.c")
    (tmp_path / "main.c").write_text(DRIVER)
    subprocess.run(["cc", "-std=c99", "main.c", "-o", "main", "-lm"], cwd=tmp_path, check=True)
    found = np.array(subprocess.check_output([tmp_path / "main"], text=True).split(), float)
    assert_allclose(found, model.jacobian(0.3 + np.arange(model.modes), held).ravel(), atol=1e-10)


def test_carriers_are_cut_off_and_moved_on():
    variables = Variables(2, ("wall",), (Block("T", "T", 2),), Block("U", "U", 3))
    table = polynomial(lambda g, rate, x, y, w, c, d: [x * c + w * d + y * g, y + x * d - c], variables.count, 2)
    advance = np.random.default_rng(0).normal(size=(2, 4))
    g, rate, x, y, c, d = values = np.random.default_rng(1).normal(size=6)
    moved = np.array([x, y]) + advance @ [1, g, x, y]
    found = carried_by(Polynomial(variables, 2, ((),), table[None]), advance).tables[0] @ monomials(values, 2)
    assert_allclose(found, table @ monomials(np.array([g, rate, *moved, 0.0, c, d]), 2))


@pytest.mark.parametrize("rate", [-0.02, 0.03])
def test_a_scalars_growth_is_that_of_its_least_damped_mode(rate):
    variables = Variables(2, (), (Block("T", "T", 2),), Block("U", "U", 1))
    table = polynomial(lambda x, c, d: [rate * c + x, x * c - d], variables.count, 2)
    times = np.linspace(0, 8, 200)
    run = Trajectory({"nu": 1.0}, times, np.ones((200, 2)), None, "driven", carriers=np.sin(2 * np.pi * times)[:, None])
    closure = Closure(np.zeros((0, 7)), np.zeros((2, 7)))
    found = growth(Polynomial(variables, 2, ((),), table[None]), closure, PooledRuns([run], [], np.empty(0), 1.0))
    assert found == pytest.approx(np.exp(16 * rate), rel=0.01)


def test_an_environment_drives_the_named_inputs_and_the_others_go_on_as_in_the_case(families):
    model = families[1].model()
    table = polynomial(lambda *z: [z[-1]], model.variables.count, 2)
    model = replace(model, output_map=Outputs(("probe0_T",), Polynomial(model.variables, 2, ((),), table[None])))
    names = model.variables.inputs[::-1]
    for driven in (names[:1], names):
        with pytest.warns(foamrom.ExtrapolationWarning):
            env = model.environment(driven, [20] * len(driven), hold="probe0_T", at=0, interval=0.1)
        env.reset(options={"state": model.initial_state})
        actions = np.array([[0, 0], [0.05, -0.1], [-0.02, 0.1], [0, 0.04]])
        for action in actions[1:]:
            env.step(action[: len(driven)])
        end = model.training[0].times[-1]
        times = end + 0.1 * np.arange(4)
        lines = zip(driven, (np.sin(end), 0), actions.T, strict=False)
        inputs = {name: Waveform(times, centre + 20 * column, is_smooth=False) for name, centre, column in lines}
        assert_allclose(env.state, model.predict(times, start_time=end, inputs=inputs)[-1], atol=3e-3)
