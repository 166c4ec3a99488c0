"""A case on disk: its times, and each subdomain's mesh and fields."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from foamrom.errors import FoamromError
from foamrom.openfoam.case.field import Field, PatchField, read_conditions, read_field
from foamrom.openfoam.case.folders import (
    FROZEN_FIELDS,
    Copy,
    Time,
    file_names,
    find_copies,
    frozen_times,
    mesh_times,
    snapshot_times,
    time_directories,
)
from foamrom.openfoam.case.poly_mesh import MESH_FILES, MeshLayout, Patch, PolyMesh, read_mesh, read_patches
from foamrom.openfoam.case.source import Source
from foamrom.openfoam.syntax.files import entry_names, locate
from foamrom.openfoam.syntax.parser import read_dictionary
from foamrom.openfoam.syntax.values import Entries, Unevaluated, as_items, word_of
from foamrom.parallel.communicator import Communicator, on_root

MOTION_FILE = "constant/dynamicMeshDict"
_FLOW_SOLVER = re.compile(r"^$|(?i:ico|piso|pimple)Foam|^buoyant|[fF]luid|^foamRun")


@dataclass(frozen=True)
class Case:
    """Holds no data and no open file, so it can be sent to other ranks."""

    copy: Copy
    times: tuple[Time, ...]  # Those that hold U, or for which a frozen flow serves.
    mesh_times: tuple[Time, ...]  # Those that have a mesh of their own.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    #: Those to which the solver has moved the mesh's points. They are not among the `mesh_times`.
    moved_times: tuple[Time, ...] = ()
    #: For each zone that moves the mesh, how far it is ahead of what its speed gives. Empty if none is.
    angle_offsets: tuple[float, ...] = ()

    @property
    def path(self) -> Path:
        return self.copy.root

    @property
    def layout(self) -> str:
        """One of serial, decomposed and collated."""
        return self.copy.layout

    @property
    def decomposed(self) -> bool:
        return self.layout != "serial"

    @property
    def subdomains(self) -> int:
        return self.copy.subdomains

    @property
    def mesh_directories(self) -> tuple[str, ...]:
        """Where the mesh of the first snapshot is sought, newest first."""
        earlier = (time for time in self.mesh_times[::-1] if not self.times or time.value <= self.times[0].value)
        return (*(time.name for time in earlier), "constant")

    @property
    def mesh_changes(self) -> tuple[Time, ...]:
        """The times among the snapshots that bring a new mesh."""
        return tuple(t for t in self.mesh_times if self.times and self.times[0].value < t.value <= self.times[-1].value)

    def read_mesh(self, subdomain: int) -> PolyMesh:
        sources = {name: self.copy.require(subdomain, *self.mesh_places(name)) for name in MESH_FILES}
        mesh = read_mesh(sources)
        for patch in mesh.patches:
            if patch.type.startswith("processor"):
                self._check_processor_patch(patch, subdomain, sources["boundary"])
        return mesh

    def read_patches(self, subdomain: int) -> tuple[Patch, ...]:
        """The patches alone, without the cost of reading the mesh."""
        return read_patches(self.copy.require(subdomain, *self.mesh_places("boundary")))

    def read_field(self, subdomain: int, time: Time, name: str, layout: MeshLayout, in_place: bool = False) -> Field:
        return read_field(self.copy.require(subdomain, f"{time.name}/{name}"), name, layout, in_place)

    def starts_from_a_guess(self) -> bool:
        """Whether time 0 gives U as one value or as code, or cannot be read, and so was typed rather than solved."""
        if not self.times or self.times[0].value != 0:
            return False
        try:
            entry = self.copy.require(0, f"{self.times[0].name}/U").read_entries()[0].get("internalField", ())
        except FoamromError:  # What a solver wrote needs no other file, and no directive.
            return True
        return isinstance(entry, Unevaluated | dict) or any(str(word) == "uniform" for word in as_items(entry)[:1])

    def field_names(self, time: Time) -> set[str]:
        frozen = (name for name in FROZEN_FIELDS if self.copy.frozen_at and self.has_field(time, name))
        return file_names(self.copy.folders_of(0), time).union(frozen)

    def last_conditions(self, name: str, width: int = 1) -> dict[str, PatchField]:
        """Those of a field at the last time, in the first subdomain. Empty if it is missing or damaged."""
        source = self.copy.find(0, f"{self.times[-1].name}/{name}") if self.times else None
        with suppress(FoamromError):  # Damage is reported where the values are read.
            return read_conditions(source, self.read_patches(0), width) if source else {}
        return {}

    def has_field(self, time: Time, name: str, subdomain: int = 0) -> bool:
        return self.copy.find(subdomain, f"{time.name}/{name}") is not None

    def field_file(self, subdomain: int, time: Time, name: str) -> Path:
        return self.copy.require(subdomain, f"{time.name}/{name}").path

    def mesh_files(self, subdomain: int) -> list[Path]:
        """The five that every mesh has, and its cell zones if it has any."""
        zones = self.copy.find(subdomain, *self.mesh_places("cellZones"))
        sources = [self.copy.require(subdomain, *self.mesh_places(name)) for name in MESH_FILES]
        return [source.path for source in (*sources, zones) if source]

    def mesh_places(self, name: str) -> list[str]:
        return [f"{directory}/polyMesh/{name}" for directory in self.mesh_directories]

    def _check_processor_patch(self, patch: Patch, subdomain: int, boundary: Source) -> None:
        this, other = patch.entries["myProcNo"], patch.entries["neighbProcNo"]
        if not self.decomposed:
            raise FoamromError(f"{boundary}: is one part of a decomposed mesh. Give the whole case's folder.")
        if this != subdomain or other == this or other >= self.subdomains:
            raise FoamromError(
                f"{boundary}: patch {patch.name} joins processors {this} and {other}, but this is processor "
                f"{subdomain} of {self.subdomains}. A processor folder is missing or misplaced."
            )


def case_folder(path: str | os.PathLike[str]) -> Path:
    """The folder itself, or that of a .foam file."""
    root = Path(os.path.abspath(path))
    if os.path.isfile(root) and root.suffix.lower() in (".foam", ".openfoam"):
        root = root.parent
    if not os.path.isdir(root):
        cause = "is neither a folder nor a .foam file" if os.path.exists(root) else "does not exist"
        raise FoamromError(f"{root}: {cause}. Give the folder of an OpenFOAM case.")
    return root


def open_case(
    path: str | os.PathLike[str], comm: Communicator | None = None, wanted: Callable[[Time], bool] = lambda time: True
) -> Case:
    """Of several copies of the case, take the one with most `wanted` times. Collective, if given the ranks."""
    comm = comm or Communicator()
    root = on_root(comm, lambda: case_folder(path))
    cases: list[Case] = []
    broken: list[tuple[Copy, FoamromError]] = []
    for copy in on_root(comm, lambda: find_copies(root)):
        try:
            if case := _open_copy(copy, comm):
                cases.append(case)
        except FoamromError as error:
            broken.append((copy, error))
    best = max(cases, key=lambda case: (sum(map(wanted, case.times)), len(case.times)), default=None)
    for copy, fault in broken:
        if best is None or len(time_directories(copy.folders)) > len(best.times):
            raise fault
    if best is None:
        raise FoamromError(f"{root}: {_why_no_mesh(root)}")
    others = [f"{case.copy} has {_span(case)}" for case in cases if case is not best and _matters(case, best)]
    others += [f"{copy} is incomplete" for copy, _ in broken]
    if not others:
        return best
    note = f"Reading {best.copy}, which has {_span(best)}; {', and '.join(others)}."
    return replace(best, notes=(*best.notes, note))


def _span(case: Case) -> str:
    return f"{len(case.times)} times" + (f" ({case.times[0].name} to {case.times[-1].name})" if case.times else "")


def _matters(other: Case, chosen: Case) -> bool:
    """Every decomposed case keeps its initial conditions undecomposed, which needs no remark."""
    return other.decomposed or len(other.times) > 1 or not chosen.decomposed


def _open_copy(copy: Copy, comm: Communicator) -> Case | None:
    """None if the copy has no mesh."""
    times, warnings = snapshot_times(copy, comm)
    return on_root(comm, lambda: _with_mesh(*(_as_frozen(copy, times) or (copy, times, warnings))))


def _as_frozen(copy: Copy, flow_times: list[Time]) -> tuple[Copy, list[Time], list[str]] | None:
    """Where a solver carried scalars through a flow that it did not write again: the copy, its times, and warnings.

    A flow's own solver leaves times without U too, where a function object writes more often than it does.
    """
    if not flow_times or len(time_directories(copy.folders_of(0))) < len(flow_times) + 2:
        return None
    try:
        controls = read_dictionary(copy.root / "system/controlDict", copy.root)
    except FoamromError:
        return None
    solver = word_of(controls, "solver") or word_of(controls, "application")
    is_told = "subSolver" in controls or "scalarTransport" in solver
    if not is_told and (len(flow_times) > 1 or _FLOW_SOLVER.search(solver)):
        return None
    stated = [time for time in flow_times if time.value == controls.get("subSolverTime")]
    flow_time = (stated or flow_times)[-1]
    times, warnings = frozen_times(copy, flow_time, is_before_them=not stated)
    # Times with U among them show that the flow was solved.
    if len(times) < 2 or sum(times[0].value < time.value < times[-1].value for time in flow_times) > 1:
        return None
    return replace(copy, frozen_at=flow_time.name), times, warnings


def _with_mesh(copy: Copy, times: list[Time], warnings: list[str]) -> Case | None:
    meshes = mesh_times(copy)
    moved = []
    if meshes and _has_mover(copy.root):
        moved = [time for time in meshes if not copy.find(0, f"{time.name}/polyMesh/faces")]
        meshes = sorted(set(meshes) - set(moved), key=lambda time: time.value)
    case = Case(copy, tuple(times), tuple(meshes), warnings=tuple(warnings), moved_times=tuple(moved))
    if any(copy.find(0, *replace(case, times=()).mesh_places(name)) for name in MESH_FILES):
        return case
    if times and case.decomposed:
        raise FoamromError(f"{copy.folders[0].path}: has times but no constant/polyMesh. Restore the mesh.")
    return None


def mesh_movers(motion: Entries) -> list[str]:
    """What the entries of dynamicMeshDict select to move or change the mesh."""
    kinds = [word_of(motion.get(key), "type") or word_of(motion, key) for key in ("topoChanger", "mover")]
    kinds = kinds if any(kinds) else [word_of(motion, "dynamicFvMesh")]
    return [kind for kind in kinds if kind not in ("", "none", "staticFvMesh")]


def _has_mover(root: Path) -> bool:
    with suppress(FoamromError):
        return bool(locate(root / MOTION_FILE) and mesh_movers(read_dictionary(root / MOTION_FILE, root)))
    return True  # Whoever needs the motion says what is wrong with the file.


def _why_no_mesh(root: Path) -> str:
    regions = sorted(
        name for name in entry_names(root / "constant") if os.path.isdir(root / "constant" / name / "polyMesh")
    )
    if regions:
        return f"has only the mesh regions {', '.join(regions)}, and multi-region cases are not supported."
    if os.path.isdir(root / "system"):
        return "has no mesh in constant/polyMesh. Mesh and solve the case first."
    return "is not an OpenFOAM case: it has no constant/polyMesh. Give the case's folder with -case."
