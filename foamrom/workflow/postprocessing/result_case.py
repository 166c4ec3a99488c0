"""The frame of an OpenFOAM case that holds results on the input's mesh."""

from pathlib import Path

from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.writing import copy_mesh, write_case_skeleton
from foamrom.parallel.failure import on_root

VELOCITY_DIMENSIONS: tuple[float, ...] = (0.0, 1.0, -1.0, 0.0, 0.0, 0.0, 0.0)


def start_result_case(case: Case, mesh: LocalMesh, folder: Path) -> dict[int, Path]:
    """Write the mesh and the system files. Returns where the times of the rank's subdomains go."""
    on_root(mesh.comm, lambda: write_case_skeleton(case, folder, f"{folder.name}.foam"))
    indices = [piece.subdomain.index for piece in mesh.pieces]
    folders = {index: folder / f"processor{index}" if case.decomposed else folder for index in indices}
    if mesh.group.is_root:
        for index, target in folders.items():
            copy_mesh(case, index, target / "constant" / "polyMesh")
    return folders
