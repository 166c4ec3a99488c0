import numpy as np
import pytest
from support.flows import decompose, warp, warp_plane, waves, write_snapshot, write_text
from support.processes import execute
from support.spaces import box_case, cyclic_pair, local_mesh, make_polyhedral, mesh_space, orders, rms

from foamrom.discretisation.mesh.mesh_fields import fill_coupled, read_extended
from foamrom.equations.upwinding import Upwinding
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.setup.schemes import read_convection_scheme


def read(case, name, time=-1):
    opened = open_case(case)
    return read_extended(local_mesh(case), opened, opened.times[time], name)


@pytest.fixture(params=["hexahedra", "polyhedra"])
def skewed(request, tmp_path):
    """A case with U at time 0, periodic along z if it has hexahedra."""
    if request.param == "hexahedra":
        box_case(tmp_path, (7, 6, 5), move=warp, top="symmetry", **cyclic_pair("back", "front"))
    else:
        make_polyhedral(box_case(tmp_path, (5, 5, 5), move=warp))
    mesh = open_case(tmp_path).read_mesh(0)
    write_snapshot(tmp_path, mesh, 0, "U", lambda x: waves(x, 0.1), {"right": "zeroGradient", "bottom": "slip"})
    return tmp_path


@pytest.mark.openfoam
def test_the_gradient_is_openfoams(skewed):
    execute("postProcess", "-func", "grad(U)", "-time", "0", cwd=skewed)
    mesh = local_mesh(skewed)
    ours = mesh_space(mesh).gradient.apply(read(skewed, "U"))
    np.testing.assert_allclose(ours.reshape(-1, 9), read(skewed, "grad(U)")[: mesh.size], atol=1e-11)


def implicit_step(case, solver, diffusivity, convection):
    """T after one Euler step of OpenFOAM's solver with its explicit parts converged, and dT/dt."""
    mesh = open_case(case).read_mesh(0)
    write_snapshot(case, mesh, 0, "T", lambda x: np.sin(3 * x[:, 0] + x[:, 1] ** 2 + 2 * np.pi * x[:, 2]))
    write_text(case / "constant/transportProperties", f"DT DT [0 2 -1 0 0 0 0] {diffusivity};")
    schemes = (case / "system/fvSchemes").read_text()
    (case / "system/fvSchemes").write_text(schemes + f"divSchemes {{ div(phi,T) Gauss {convection}; }}")
    write_text(
        case / "system/fvSolution",
        "solvers { T { solver PBiCGStab; preconditioner diagonal; tolerance 1e-15; relTol 0; } }"
        "SIMPLE { nNonOrthogonalCorrectors 60; }",
    )
    execute(solver, cwd=case)
    (case / "1/U").write_bytes((case / "0/U").read_bytes())
    return read(case, "T"), read(case, "T") - read(case, "T", 0)


@pytest.mark.openfoam
def test_the_laplacian_is_openfoams(skewed):
    field, change = implicit_step(skewed, "laplacianFoam", 0.002, "linear")
    mesh = local_mesh(skewed)
    space = mesh_space(mesh)
    # On the boundary this release takes the whole distance to the cell, and later ones its normal part.
    inner = np.setdiff1d(range(mesh.size), mesh.owners[mesh.boundary_faces][mesh.boundary.patches >= 0])
    np.testing.assert_allclose(0.002 * space.apply(space.laplacian, field)[inner], change[inner], atol=1e-10)
    assert np.abs(0.002 * space.laplacian.on_values.times(field) - change[: mesh.size])[inner].max() > 1e-3


@pytest.mark.openfoam
@pytest.mark.parametrize("scheme", ["linearUpwind", "LUST"])
def test_upwinding_is_the_part_of_openfoams_scheme_that_turns_with_the_flow(tmp_path, scheme):
    changes = []
    for sign in (-1, 1):
        case, velocity = box_case(tmp_path / str(sign), (8, 7, 6), move=warp), sign * np.array([2e-7, -1e-7, 1.5e-7])
        write_snapshot(case, open_case(case).read_mesh(0), 0, "U", lambda x, u=velocity: np.tile(u, (len(x), 1)))
        field, change = implicit_step(case, "scalarTransportFoam", 0, scheme + " grad(T)")
        changes.append(change)
    mesh = local_mesh(case)
    space = mesh_space(mesh)
    central = -np.einsum("k,nkm->nm", velocity, space.gradient.apply(field))
    added = Upwinding(mesh, space, read(case, "U"), scheme).apply(field)
    np.testing.assert_allclose(central + added, (changes[1] - changes[0])[: mesh.size] / 2, atol=1e-11)
    assert np.abs(added).max() > 1e-8


@pytest.mark.parametrize(
    ("entries", "scheme"),
    [
        ("div(phi,U) bounded Gauss linearUpwindV grad(U);", "linearUpwind"),
        ('default none; "div\\(phi,.*\\)" Gauss LUST grad(U);', "LUST"),
        ("default Gauss vanLeer;", "linearUpwind"),
        ("div(phi,U) Gauss limitedLinearV 1; div(phi,k) Gauss linearUpwind grad(k);", "linear"),
    ],
)
def test_the_scheme_is_read_from_the_case(tmp_path, entries, scheme):
    write_text(box_case(tmp_path, (2, 2, 1)) / "system/fvSchemes", f"divSchemes {{ {entries} }}")
    assert read_convection_scheme(open_case(tmp_path)).name == scheme


def test_derivatives_converge_on_a_warped_periodic_mesh(tmp_path):
    first, second = [], []
    for count in (16, 32, 64):
        pairs = cyclic_pair("left", "right") | cyclic_pair("bottom", "top")
        mesh = local_mesh(box_case(tmp_path / str(count), (count, count, 1), move=warp_plane, **pairs))
        space, (x, y, _) = mesh_space(mesh), 2 * np.pi * mesh.centres[: mesh.size].T
        field = space.ghosts.extend((np.sin(x) * np.cos(y))[:, None])
        exact = 2 * np.pi * np.column_stack([np.cos(x) * np.cos(y), -np.sin(x) * np.sin(y)])
        first.append(rms(mesh, space.gradient.apply(field)[:, :, 0] - exact))
        second.append(rms(mesh, space.apply(space.laplacian, field) + 8 * np.pi**2 * field[: mesh.size]))
    assert np.all(orders(first) > 1.9) and np.all(orders(second) > 1.9)


def sector(degrees):
    def move(points):
        radius, angle = 1 + points[:, 1], np.radians(degrees) * (points[:, 2] - 0.5)
        return np.column_stack([points[:, 0], radius * np.cos(angle), radius * np.sin(angle)])

    return move


def swirl(positions):
    """Axial x r², radial r², swirl r²: with its vector Laplacian."""
    x, y, z = positions.T
    r = np.hypot(y, z)
    turned = np.column_stack([(y - z) / r, (z + y) / r])
    return np.column_stack([x * r**2, r[:, None] ** 2 * turned]), np.column_stack([4 * x, 3 * turned])


ROTATION = {"transform": "rotational", "rotationAxis": [1, 0, 0], "rotationCentre": [0, 0, 0]}


@pytest.mark.parametrize(
    ("layers", "degrees", "patches", "parts"),
    [
        (1, 3, {"back": "wedge", "front": "wedge"}, None),
        (12, 40, cyclic_pair("back", "front", **ROTATION), None),
        (12, 40, cyclic_pair("back", "front"), None),
        pytest.param(12, 40, cyclic_pair("back", "front", **ROTATION), (2, 1, 2), marks=pytest.mark.openfoam),
    ],
    ids=["wedge", "rotational", "rotation from normals", "processorCyclic"],
)
def test_vectors_turn_across_wedges_and_rotational_cyclics(tmp_path, layers, degrees, patches, parts):
    box_case(tmp_path, (6, 24, layers), move=sector(degrees), **patches)
    write_snapshot(tmp_path, open_case(tmp_path).read_mesh(0), 1, "U", lambda x: swirl(x)[0])
    mesh = local_mesh(decompose(tmp_path, parts) if parts else tmp_path)
    space, (field, exact) = mesh_space(mesh), swirl(mesh.centres[: mesh.size])
    laplacian = space.apply(space.laplacian, space.ghosts.extend(field[:, :, None]))[:, :, 0]
    inner = np.setdiff1d(range(mesh.size), mesh.owners[mesh.boundary_faces][mesh.boundary.patches >= 0])
    np.testing.assert_allclose(laplacian[inner], exact[inner], atol=0.02)


def test_transposes_are_those_of_the_operators_with_their_conditions(tmp_path):
    def move(points):
        return sector(40)(warp(points))

    mesh = local_mesh(box_case(tmp_path, (5, 4, 4), move=move, **cyclic_pair("back", "front", **ROTATION)))
    space = mesh_space(mesh, fixed=["left"], slipping=["top", "bottom"])
    x, y = np.random.default_rng(0).normal(size=(2, mesh.size, 3, 5))
    for operator in (
        space.laplacian,
        Upwinding(mesh, space, waves(mesh.centres, 0), "linearUpwind").for_many_uses().operator,
    ):
        forward = np.sum(y * space.apply(operator, space.ghosts.extend(x)), axis=(0, 1))
        backward = np.sum(x * space.ghosts.fold(space.apply_transposed(operator, y)), axis=(0, 1))
        np.testing.assert_allclose(backward, forward, rtol=1e-11)


@pytest.mark.parametrize("key", ["transform", "transformType"])
def test_a_half_turn_is_read_from_either_forks_keyword(tmp_path, key):
    def bend(points):
        radius, angle = 1 + points[:, 0], np.pi * points[:, 1]
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2]])

    pair = cyclic_pair("bottom", "top", **{key: "rotational", "rotationAxis": [0, 0, 1]})
    mesh = local_mesh(box_case(tmp_path, (3, 12, 2), move=bend, **pair))
    swirl = np.cross([0, 0, 1.0], mesh.centres)
    np.testing.assert_allclose(fill_coupled(mesh, swirl.copy()), swirl, atol=1e-12)


def test_scalars_cross_a_quarter_turn_unchanged_and_tensors_turn(tmp_path):
    mesh = local_mesh(box_case(tmp_path, (2, 3, 8), move=sector(90), **cyclic_pair("back", "front", **ROTATION)))
    space = mesh_space(mesh, fixed=[], slipping=["top"])
    for shape in ((), (1,), (3,), (1, 1), (1, 3), (1, 1, 2)):
        ones = space.ghosts.extend(np.ones((mesh.size, *shape)))
        assert np.all(ones == 1) and np.abs(space.apply(space.laplacian, ones[:, None])).max() < 1e-9
    radial, around = mesh.centres * (0, 1, 1), np.cross([1.0, 0, 0], mesh.centres)
    tensors = radial[:, :, None] * around[:, None]
    symmetric = (tensors + tensors.mT)[:, *np.triu_indices(3)]
    for stored in (tensors.reshape(-1, 9), symmetric, symmetric[:, :, None] * (1, 2)):
        lost = stored.copy()
        lost[mesh.size + mesh.coupled] = np.nan
        np.testing.assert_allclose(fill_coupled(mesh, lost), stored, atol=1e-12)
    # The gradient of a scalar is a vector.
    slopes = space.ghosts.extend(radial[: mesh.size, :, None, None])[mesh.size + mesh.coupled]
    np.testing.assert_allclose(slopes[:, :, 0, 0], radial[mesh.size + mesh.coupled], atol=1e-12)
