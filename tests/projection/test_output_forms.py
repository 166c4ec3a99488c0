"""Functionals on arrays: projected, measured, and by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from support.flows import box_mesh, new_case, write_snapshot
from support.spaces import local_mesh, orders

from foamrom.basis.predicted import PredictedField, StateFields, basis_features, driving_inputs
from foamrom.calibration.correction import output_correction
from foamrom.discretisation.mesh.regions import faces_of_patches, inlets_and_outlets
from foamrom.equations.functionals import flow_rate, loads, mean, measure, pressure_rise, probe
from foamrom.model.polynomial import monomial_count, quadratic_values
from foamrom.model.variables import Block, Variables
from foamrom.openfoam.case.poly_mesh import Patch
from foamrom.parallel.communicator import Communicator
from foamrom.projection.output_forms import is_quadratic, is_smooth, project
from foamrom.workflow.postprocessing.output_plan import MOST_PATCHES, chosen_patches, patch_outputs

VARIABLES = Variables(3, ("left",))


@pytest.fixture(scope="module")
def mesh(tmp_path_factory):
    case, box = tmp_path_factory.mktemp("box"), box_mesh((4, 3, 1), move=lambda points: points * (2, 1, 1))
    write_snapshot(new_case(case, box), box, 1, "U", lambda points: points)
    return local_mesh(case)


def test_the_projection_gives_what_is_measured_on_the_predicted_fields(mesh):
    random = np.random.default_rng(0)
    velocity, pressure, eddy = (random.normal(size=(len(mesh.centres), *shape)) for shape in ((3, 5), (1, 4), (1,)))
    fields = {
        "U": PredictedField(lambda: velocity, basis_features(VARIABLES, "U"), (), True),
        "p": PredictedField(lambda: pressure, random.normal(size=(monomial_count(5, 2), 4)), (), False),
    }
    left, right = (faces_of_patches(mesh, [name]) for name in ("left", "right"))
    functionals = [
        loads(list("abcdef"), mesh, faces_of_patches(mesh, ["top"]), np.array([0.1, 0.2, 0.0]), np.eye(6), 0.4),
        pressure_rise("rise", left, right),
        flow_rate("flow", mesh, ["right"], ["right"]),
        probe(["v"], "U", np.array([5]), [1]),
    ]
    outputs = project(functionals, fields, VARIABLES, mesh.comm, {"nut": eddy})
    values = random.normal(size=(1, 5))
    snapshot = {name: field.stored @ field.factors(values)[0] for name, field in fields.items()} | {"nut": eddy}
    true = measure(functionals, snapshot, {"nu": 0.3}, mesh.comm)
    assert outputs.evaluate(values[0], {"nu": 0.3}) == pytest.approx(true, abs=1e-12) and len(true) == 9
    assert all(is_quadratic(functional, fields) for functional in functionals)
    assert not is_quadratic(mean(["bulk"], right, right.sizes, ("p", right.values), ("phi", right.fluxes)), fields)


def test_a_mean_that_is_weighted_by_the_flux_is_right_to_the_second_order_unless_the_flux_turns(mesh):
    random = np.random.default_rng(0)
    variables = Variables(3, ("left",), (Block("U", "U", 3), Block("T", "T", 3, "U")))
    bases = {"U": random.normal(size=(len(mesh.centres), 3, 5)), "T": random.normal(size=(len(mesh.centres), 1, 5))}
    bases["U"][:, 0, 0] += 4
    bases["T"][:, 0, 0] += 300
    fields = {name: PredictedField(bases[name].copy, basis_features(variables, name), (), True) for name in bases}
    right = faces_of_patches(mesh, ["right"])
    bulk = mean(["bulk"], right, right.counts, ("T", right.values), ("phi", right.fluxes))
    direction = random.normal(size=(1, 5))
    outputs = project([bulk], fields, variables, mesh.comm, typical=0.1 * direction)
    errors = []
    for values in (0.02 * direction, 0.01 * direction):
        snapshot = {name: field.stored @ field.factors(values)[0] for name, field in fields.items()}
        errors.append(abs(outputs.evaluate(values[0], {})["bulk"] - measure([bulk], snapshot, {}, mesh.comm)["bulk"]))
    assert orders(errors)[0] == pytest.approx(3, abs=0.1)
    assert not is_smooth(bulk, fields, variables, mesh.comm, np.array([[-100.0], [100.0]]) * direction)


def test_an_output_is_corrected_for_a_lag_but_not_for_noise():
    random = np.random.default_rng(0)
    values, new = random.normal(size=(2, 300, 5)) * [10, 50, 1, 0.7, 0.5] + [0, 0, 0.3, 0, 0]

    def missed(z):
        return 2 + 0.01 * z[:, 1] + 0.001 * z[:, 0] * z[:, 1] + z[:, 3]

    true = np.array([missed(values), 0.1 * random.normal(size=300)]) + values[:, 2]
    table = output_correction(values, VARIABLES, true, np.tile(values[:, 2], (2, 1)))
    lagging, noisy = quadratic_values(new, table.T).T
    assert_allclose(lagging, missed(new), atol=0.02)
    assert noisy.std() < 1e-4


def test_without_the_flux_the_free_patches_balance_the_flow(mesh):
    """u = (1 + x, 0) takes 1 in on the left, and would let 3 out on the right."""
    snapshot = {"U": (1 + mesh.centres[:, :1]) * np.array([1.0, 0.0, 0.0])}

    def rates(free):
        functionals = [flow_rate(name, mesh, [name], free) for name in ("left", "right", "top")]
        return list(measure(functionals, snapshot, {}, mesh.comm).values())

    assert_allclose(rates(["right"]), [-1, 1, 0], atol=1e-14)
    assert_allclose(rates(["right", "top"]), [-1, 3 - 2 / 3, -4 / 3])
    assert not measure([probe(["p"], "p", np.array([0]))], snapshot, {}, mesh.comm)


def test_a_jet_with_no_net_flow_and_a_trickle_are_no_inlets_or_outlets():
    wave = np.sin(np.linspace(0, 20, 100))
    flows = np.column_stack([-1 - 1.2 * wave, 0.3 * wave - 0.03, 0.7 + wave, 0.3 + 0 * wave, 0.005 + 0 * wave])
    assert [numbers.tolist() for numbers in inlets_and_outlets(flows)] == [[0], [2, 3]]


def test_of_many_patches_the_open_and_the_large_ones_get_outputs():
    patches = [Patch(f"wall{k}", "wall", 0, 1) for k in range(300)] + [Patch("exit", "patch", 0, 1)]
    areas, flows = np.append(np.arange(1.0, 301), 0.1), np.eye(1, 301, 300)
    chosen, (note,) = chosen_patches(patches, areas, flows)
    assert chosen == list(range(301 - MOST_PATCHES, 301)) and "Of 301 patches" in note
    wall, outlet = (patch_outputs(patches[k], flows[:, k], k == 300, {"p": "mean"})[0] for k in (0, 300))
    assert [value.names[0] for value in (*wall, *outlet)] == ["mean", "exit_flowRate", "mean"]


def test_the_amounts_of_shapes_on_a_boundary_are_found_whatever_their_sizes():
    shapes = np.random.default_rng(1).normal(size=(4, 3, 3)) * [1e-6, 1e6, 0.0]
    assert_allclose(driving_inputs(shapes, shapes @ [7e5, 2e-6, 5.0], Communicator()), [7e5, 2e-6, 0.0])


@pytest.mark.parametrize("velocity", [1.0, 0.0], ids=["moving", "frozen"])
def test_the_nearest_state_is_one_weighted_least_squares_over_joint_and_passive_blocks(velocity):
    random = np.random.default_rng(1)
    variables = Variables(5, ("g",), (Block("U", "U", 3), Block("T", "T", 3, "U"), Block("s", "s", 2)))
    bases = {name: random.normal(size=(14, *shape)) for name, shape in {"U": (3, 5), "T": (1, 5), "s": (1, 4)}.items()}
    bases["U"][..., 1:] *= velocity
    weights = {"U": 1.0, "T": 0.04, "s": 9.0}
    volumes = random.uniform(1, 2, 10)
    fields = StateFields(variables, bases, weights, volumes, Communicator())
    snapshot = {name: random.normal(size=basis.shape[:2]) for name, basis in bases.items()}

    def misses(a):
        factors = {"U": [1, 0.7, *a[:3]], "T": [1, 0.7, *a[:3]], "s": [1, 0.7, *a[3:]]}
        parts = [np.sqrt(weights[k] * volumes) * (bases[k] @ factors[k] - snapshot[k])[:10].T for k in bases]
        return np.vstack(parts).ravel()

    best = least_squares(misses, np.zeros(5))
    state = fields.nearest_state(snapshot, np.array([0.7]))
    assert_allclose(state, best.x, atol=1e-6)
    assert_allclose(fields.distance(snapshot, np.array([0.7]), state), np.linalg.norm(best.fun))
