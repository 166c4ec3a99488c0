"""Checking that further runs differ from a case in nothing but what a model can take: start, inputs and ν."""

from collections.abc import Iterator, Sequence

import numpy as np

from foamrom.discretisation.finite_volume.conditions import FIXED_PRESSURE, FIXED_VELOCITY
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.subdomain import Subdomain
from foamrom.errors import FoamromError
from foamrom.openfoam.case.poly_mesh import PolyMesh
from foamrom.openfoam.names import PRESSURE, VELOCITY
from foamrom.parallel.failure import on_root
from foamrom.workflow.preparation.cases import TrainingCase

# Values written with six digits agree this well.
_ROUNDING = 2e-5


def check_matching(cases: Sequence[TrainingCase], mesh: LocalMesh) -> None:
    main = cases[0]
    stored = on_root(mesh.comm, lambda: [item.case.field_names(item.times[-1]) for item in cases])
    for number, other in enumerate(cases[1:], start=1):
        found = next(_differences(main, other, mesh, stored[0] & stored[number]), None)
        if found := next(filter(None, mesh.comm.all_gather(found)), None):
            raise FoamromError(
                f"{other.case.path}: does not go with {main.case.path}, because {found}. "
                "Runs may differ in their start, their prescribed boundary values and their viscosity."
            )


def _differences(main: TrainingCase, other: TrainingCase, mesh: LocalMesh, stored: set[str]) -> Iterator[str]:
    if other.case.subdomains != main.case.subdomains:
        yield (
            f"its mesh is in {other.case.subdomains} subdomain(s), not {main.case.subdomains} "
            "(decompose or reconstruct both alike)"
        )
    for piece in mesh.pieces:
        yield from mesh_differences(*(item.case.read_mesh(piece.subdomain.index) for item in (main, other)))
        for name, fixed_types in ((VELOCITY, FIXED_VELOCITY), (PRESSURE, FIXED_PRESSURE)):
            if name in stored:
                yield from _boundary_differences(main, other, piece.subdomain, name, fixed_types)
    if other.porous_zones != main.porous_zones:
        yield "its porous zones differ"


def mesh_differences(ours: PolyMesh, theirs: PolyMesh) -> Iterator[str]:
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
    fields = [subdomain.read(item.case, item.times[-1], name, in_place=True) for item in (main, other)]
    for patch, _ in subdomain.patch_faces():
        ours, theirs = (field.patches[patch.name].type for field in fields)
        is_alike = {ours, theirs} <= fixed_types and ("total" in ours.lower()) == ("total" in theirs.lower())
        if ours != theirs and not is_alike:
            yield f"its condition for {name} on patch {patch.name} is {theirs}, not {ours}"


def _close(ours: np.ndarray, theirs: np.ndarray) -> bool:
    scale = np.abs(ours).max(initial=0.0)
    return ours.shape == theirs.shape and bool(np.all(np.abs(ours - theirs) <= _ROUNDING * scale))
