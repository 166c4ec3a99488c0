"""Checking that further training cases differ from the main one in their viscosity alone."""

from collections.abc import Iterator, Sequence

import numpy as np

from foamrom.discretisation.finite_volume.conditions import FIXED_PRESSURE, FIXED_VELOCITY
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.patch_values import NO_SLIP_TYPES
from foamrom.discretisation.mesh.subdomain import Subdomain
from foamrom.errors import FoamromError
from foamrom.openfoam.case.poly_mesh import PolyMesh
from foamrom.parallel.failure import on_root
from foamrom.workflow.preparation.cases import TrainingCase

# Values written with six digits agree this well.
_ROUNDING = 2e-5


def check_matching(cases: Sequence[TrainingCase], mesh: LocalMesh) -> None:
    main = cases[0]
    stored = on_root(mesh.comm, lambda: [item.case.field_names(item.times[-1]) for item in cases])
    for number, other in enumerate(cases[1:], start=1):
        found = next(_differences(cases[:number], other, mesh, stored[0] & stored[number]), None)
        if found := next(filter(None, mesh.comm.all_gather(found)), None):
            raise FoamromError(
                f"{other.case.path}: cannot be trained on with {main.case.path}, because {found}. "
                "Cases given by -with must differ in their viscosity alone."
            )


def _differences(
    earlier: Sequence[TrainingCase], other: TrainingCase, mesh: LocalMesh, stored: set[str]
) -> Iterator[str]:
    main = earlier[0]
    if other.case.subdomains != main.case.subdomains:
        yield (
            f"its mesh is in {other.case.subdomains} subdomain(s), not {main.case.subdomains} "
            "(decompose or reconstruct both alike)"
        )
    for piece in mesh.pieces:
        yield from _mesh_differences(*(item.case.read_mesh(piece.subdomain.index) for item in (main, other)))
        for name, fixed_types in (("U", FIXED_VELOCITY), ("p", FIXED_PRESSURE)):
            if name in stored:
                yield from _boundary_differences(main, other, piece.subdomain, name, fixed_types)
    if other.porous_zones != main.porous_zones:
        yield "its porous zones differ"
    for item in earlier:
        if np.isclose(item.nu, other.nu, rtol=1e-6, atol=0):
            yield f"it has the same viscosity as {item.case.path.name}, {item.nu:g}"


def _mesh_differences(ours: PolyMesh, theirs: PolyMesh) -> Iterator[str]:
    if theirs.cell_count != ours.cell_count:
        yield f"its mesh has {theirs.cell_count} cells where that has {ours.cell_count}"
    if [(p.name, p.type, p.size) for p in theirs.patches] != [(p.name, p.type, p.size) for p in ours.patches]:
        yield "its mesh has other patches"
    if not all(np.array_equal(getattr(ours, n), getattr(theirs, n)) for n in ("owner", "neighbour", "face_points")):
        yield "its mesh is connected or numbered differently"
    if not _close(ours.points, theirs.points):
        yield "the points of its mesh lie elsewhere"


def _boundary_differences(
    main: TrainingCase, other: TrainingCase, subdomain: Subdomain, name: str, fixed_types: frozenset[str]
) -> Iterator[str]:
    fields = [subdomain.read(item.case, item.times[-1], name) for item in (main, other)]
    values = [subdomain.boundary_values(field) for field in fields]
    for patch, faces in subdomain.patch_faces():
        ours, theirs = (field.patches[patch.name].type for field in fields)
        if ours != theirs and not {ours, theirs} <= NO_SLIP_TYPES | {"fixedValue"}:
            yield f"its condition for {name} on patch {patch.name} is {theirs}, not {ours}"
        if ours in fixed_types and "total" not in ours.lower() and not _close(values[0][faces], values[1][faces]):
            yield f"its boundary values of {name} on patch {patch.name} differ"


def _close(ours: np.ndarray, theirs: np.ndarray) -> bool:
    scale = np.abs(ours).max(initial=0.0)
    return ours.shape == theirs.shape and bool(np.all(np.abs(ours - theirs) <= _ROUNDING * scale))
