import shutil

import numpy as np
import pytest
from support.flows import box_mesh, decompose, new_case, waves, write_snapshot, write_text
from support.interfaces import ABOUT_Z, ami_pair, bent, sector, stitched, two_boxes
from support.processes import TESTS, execute, warm_python
from support.spaces import local_mesh, mesh_space, orders, rms

from foamrom.discretisation.cartesian.grid import Grid
from foamrom.discretisation.cartesian.sampling import GridSampling
from foamrom.discretisation.finite_volume.conditions import unsupported_patches
from foamrom.discretisation.finite_volume.fluxes import FaceLabels, interpolated_fluxes, make_conservative
from foamrom.discretisation.mesh.mesh_fields import fill_coupled, read_extended, subdomain_rows
from foamrom.discretisation.poisson import Poisson
from foamrom.equations.face_convection import face_convection
from foamrom.openfoam.case.directory import open_case

ROTATIONAL = {"transform": "rotational"} | ABOUT_Z


def shifted_pair():
    shifts = {"left": [1, 0, 0], "right": [-1, 0, 0]}
    pair = ami_pair("left", "right", transform="translational")
    return {name: (kind, entries | {"separationVector": shifts[name]}) for name, (kind, entries) in pair.items()}


def in_a_group():
    return dict.fromkeys(("before", "behind"), ("cyclicAMI", {"coupleGroup": "cut", "inGroups": ["cut"]}))


MESHES = {
    "plane": lambda: two_boxes((3, 5, 4), (4, 7, 3)),
    "coupleGroup": lambda: two_boxes((3, 5, 1), (4, 7, 1), **in_a_group()),
    "translational": lambda: two_boxes((3, 5, 1), (4, 7, 1), **shifted_pair()),
    "rotational": lambda: box_mesh((7, 6, 2), sector, **ami_pair("bottom", "top", **ROTATIONAL)),
    "stated angle": lambda: box_mesh((7, 6, 1), sector, **ami_pair("bottom", "top", rotationAngle=60, **ROTATIONAL)),
    "curved": lambda: two_boxes((3, 9, 3), (4, 13, 2), bent),
}


def load(folder, mesh):
    return local_mesh(new_case(folder, mesh))


def extended(mesh, formula):
    return fill_coupled(mesh, formula(mesh.centres))


def swirl(positions):
    x, y, _ = positions.T
    return np.column_stack([x - y, x + y, 0 * x])


@pytest.mark.openfoam
@pytest.mark.parametrize("name", MESHES)
def test_gradient_divergence_and_face_values_are_openfoams(tmp_path, name):
    whole = MESHES[name]()
    mesh = load(tmp_path, whole)
    write_snapshot(tmp_path, whole, 0, "U", lambda x: waves(x, 0.1, mesh.axes))
    execute("postProcess", "-funcs", "(grad(U) div(U) components(U))", "-time", "0", cwd=tmp_path)
    case = open_case(tmp_path)
    velocity, gradient, divergence = (read_extended(mesh, case, case.times[0], n) for n in ("U", "grad(U)", "div(U)"))
    ours = np.zeros((mesh.size, 3, 3))
    ours[:, list(mesh.axes)] = mesh_space(mesh).gradient.apply(velocity)
    subdomain, rows = next(subdomain_rows(mesh, velocity))
    on_faces = subdomain.boundary_values(subdomain.read(case, case.times[0], "Ux"))
    # Where the layers along the interface are uneven, OpenFOAM has one weight for a face, and we one for each overlap.
    tolerance = 1e-10 if name in ("plane", "coupleGroup", "translational") else 0.005
    np.testing.assert_allclose(ours.reshape(-1, 9), gradient[: mesh.size], atol=tolerance * np.abs(gradient).max())
    np.testing.assert_allclose(
        np.einsum("nkk->n", ours), divergence[: mesh.size, 0], atol=tolerance * np.abs(gradient).max()
    )
    np.testing.assert_allclose(rows[mesh.size :, :1], on_faces, atol=tolerance)


@pytest.mark.openfoam
def test_the_laplacian_is_openfoams(tmp_path):
    whole = MESHES["translational"]()
    mesh = load(tmp_path, whole)
    write_snapshot(tmp_path, whole, 0, "T", lambda x: np.sin(3 * x[:, 0] + 4 * x[:, 1] ** 2))
    write_text(tmp_path / "constant/transportProperties", "DT DT [0 2 -1 0 0 0 0] 0.01;")
    solver = "solvers { T { solver PBiCGStab; preconditioner diagonal; tolerance 1e-15; relTol 0; } } SIMPLE {}"
    write_text(tmp_path / "system/fvSolution", solver)
    execute("laplacianFoam", cwd=tmp_path)
    for time in "01":
        write_snapshot(tmp_path, whole, time, "U", swirl)
    case = open_case(tmp_path)
    before, after = (read_extended(mesh, case, time, "T") for time in case.times)
    space = mesh_space(mesh)
    np.testing.assert_allclose(0.01 * space.apply(space.laplacian, after), (after - before)[: mesh.size], atol=1e-10)


@pytest.mark.parametrize("is_stitched", [False, True])
@pytest.mark.parametrize("move", [np.copy, bent], ids=["plane", "curved"])
def test_poisson_converges_across_an_interface(tmp_path, move, is_stitched):
    errors = []
    for n in (4, 8, 16):
        whole = two_boxes((2 * n, 3 * n, 1), (2 * n, 5 * n, 1), move)
        mesh = load(tmp_path / str(n), stitched(whole, "before", "behind") if is_stitched else whole)
        space = mesh_space(mesh)
        exact = np.exp(mesh.centres[:, :1]) * np.sin(mesh.centres[:, 1:2])
        lift = np.zeros_like(exact)
        lift[mesh.size + space.ghosts.fixed] = exact[mesh.size + space.ghosts.fixed]
        solution = Poisson(space, mesh.boundary.sources).solve(-space.apply(space.laplacian, lift))
        errors.append(rms(mesh, solution - exact[: mesh.size]))
    # A cyclicAMI takes no account of where along a face the cells behind it lie, which costs an order.
    assert orders(errors).min() > (1.8 if is_stitched else 0.95)


@pytest.mark.parametrize("name", ["curved", "rotational", "stitched"])
def test_cells_stay_closed_and_diffusion_loses_nothing(tmp_path, name):
    mesh = load(tmp_path, stitched(MESHES["curved"](), "before", "behind") if name == "stitched" else MESHES[name]())
    space = mesh_space(mesh, fixed=[])
    assert np.abs(space.gradient.apply(np.ones((len(mesh.centres), 1)))).max() < 1e-12
    field, other = np.random.default_rng(0).normal(size=(2, mesh.size, 1))
    rates = space.apply(space.laplacian, space.ghosts.extend(field))
    assert abs(mesh.volumes @ rates) < 1e-13 * mesh.volumes @ np.abs(rates)
    transposed = space.ghosts.fold(space.apply_transposed(space.laplacian, other))
    assert np.vdot(other, rates) == pytest.approx(np.vdot(transposed, field))
    # Without a fixed value, this has a solution only if nothing is lost.
    solution = Poisson(space, mesh.boundary.sources).solve(rates)
    assert np.ptp(solution - field) < 1e-5


@pytest.mark.parametrize("scheme", ["linear", "linearUpwind"])
def test_convection_carries_across_what_it_takes_away(tmp_path, scheme):
    mesh = load(tmp_path, MESHES["plane"]())
    space = mesh_space(mesh, fixed=[])
    random = np.random.default_rng(0)
    velocity = space.ghosts.extend(random.normal(size=(mesh.size, 3, 1)))
    velocity[mesh.size + np.flatnonzero(mesh.boundary.patches >= 0)] = 0.0
    carried = space.ghosts.extend(random.normal(size=(mesh.size, 1, 1)))
    convection, *damping = face_convection(mesh, space, scheme, velocity, np.array([[1.0], [-0.5]]), 1)
    rates = convection.apply(velocity, carried) + sum(term.apply(carried) for term in damping)
    rates = rates[:, 0] - carried[: mesh.size, 0] * space.gradient.contract(velocity)
    assert abs(mesh.volumes @ rates) < 1e-13 * mesh.volumes @ np.abs(rates)


def test_balanced_fluxes_add_up_on_the_faces_of_the_files(tmp_path):
    whole = MESHES["plane"]()
    mesh = load(tmp_path, whole)
    fluxes = interpolated_fluxes(mesh, extended(mesh, lambda x: waves(x, 0.1))[..., None])
    make_conservative(mesh, fluxes, mesh.ghosts_on(["right"]))
    faces = FaceLabels.of(mesh, open_case(new_case(tmp_path, whole)))
    ((_, stored),) = faces.by_subdomain(fluxes)
    outflows = np.bincount(whole.owner, stored[:, 0])
    np.subtract.at(outflows, whole.neighbour, stored[: len(whole.neighbour), 0])
    totals = {patch.name: stored[patch.start :][: patch.size].sum() for patch in whole.patches}
    assert np.abs(outflows).max() < 1e-8 and totals["before"] > 0.9
    assert totals["before"] == pytest.approx(-totals["behind"], abs=1e-13)
    np.testing.assert_allclose(next(faces.by_subdomain(faces.on_mesh(stored)))[1], stored, atol=1e-15)


def org_sector(angle):
    turns = ({"transformType": "rotational", "rotationAngle": sense * angle} | ABOUT_Z for sense in (1, -1))
    return stitched(box_mesh((7, 6, 1), sector), "top", "bottom", *turns)


def test_a_stitched_sector_turns_vectors_and_places_by_its_stated_angle(tmp_path):
    mesh = load(tmp_path, org_sector(60))
    behind = slice(len(mesh.centres) - mesh.overlap_count, None)
    assert mesh.overlap_count > 14 and not len(mesh.ghosts_on(["top", "bottom"]))
    np.testing.assert_allclose(extended(mesh, swirl)[behind], swirl(mesh.centres)[behind], atol=1e-12)


def test_what_a_stitched_patch_does_not_cover_stays_its_boundary(tmp_path):
    whole = two_boxes((2, 4, 1), (2, 5, 1))
    whole.points[-36:, 1] *= 0.6
    mesh = load(tmp_path, stitched(whole, "before", "behind"))
    np.testing.assert_allclose(mesh.areas[mesh.boundary_faces][mesh.ghosts_on(["before"]), 0], [0.15, 0.25])
    assert not len(mesh.ghosts_on(["behind"])) and not unsupported_patches(mesh)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: box_mesh((4, 4, 1), sector, **ami_pair("bottom", "top")), "bottom and top overlap by only 0%"),
        (lambda: org_sector(-60), "top and bottom overlap by only 0%"),
        (lambda: box_mesh((4, 4, 1), **ami_pair("bottom", "top", transform="translational")), "no valid separationV"),
        (lambda: box_mesh((4, 4, 1), top="cyclicAMI", bottom="cyclicAMI"), "neither neighbourPatch nor coupleGroup"),
        (lambda: box_mesh((4, 4, 1), top="cyclicACMI"), "top (cyclicACMI)"),
        (lambda: box_mesh((4, 4, 1), top="cyclicPeriodicAMI"), "top (cyclicPeriodicAMI)"),
    ],
)
def test_what_cannot_be_joined_is_named_with_its_cause(tmp_path, make, cause):
    assert cause in unsupported_patches(load(tmp_path, make()))[0]


def test_sampling_finds_every_point_beside_a_curved_interface_and_is_exact_for_linear_fields(tmp_path):
    mesh = load(tmp_path, two_boxes((3, 4, 1), (3, 11, 1), lambda x: bent(x, 2.0)))
    grid = Grid(np.array([-0.2, 1.3, 0.5]), np.array([0.004, 0.004, 1.0]), np.array([100, 100, 1]))
    sampling = GridSampling.build(mesh, grid)
    assert len(sampling.indices) == grid.size
    np.testing.assert_allclose(
        sampling.sample(extended(mesh, swirl)), swirl(grid.positions(sampling.indices)), atol=1e-9
    )


@pytest.mark.mpi
@pytest.mark.openfoam
def test_one_to_four_ranks_agree_where_cuts_cross_the_interfaces_and_part_their_sides(tmp_path):
    whole = two_boxes((4, 6, 2), (4, 9, 3), sector, **ami_pair("bottom", "top", **ROTATIONAL))
    write_snapshot(new_case(tmp_path / "whole", whole), whole, 1, "U", lambda x: waves(x, 0.1))
    parts = decompose(shutil.copytree(tmp_path / "whole", tmp_path / "parts"), (1, 3, 1))
    warm_python("-m", "mpi4py", TESTS / "support/interfaces_on_ranks.py", tmp_path / "whole", parts, ranks=4)
