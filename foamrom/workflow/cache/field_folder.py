"""Fields that a stage keeps, in a file for each subdomain, so that any number of ranks can take them up."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import extend_rows, fill_coupled, subdomain_rows
from foamrom.discretisation.mesh.snapshot_files import Segment
from foamrom.parallel.failure import on_root
from foamrom.parallel.threads import over_rows
from foamrom.workflow.cache.archives import map_array


@dataclass(frozen=True)
class FieldFolder:
    path: Path

    def file(self, name: str, subdomain: int) -> Path:
        return self.path / f"{name}.{subdomain}.npy"

    def rows(self, name: str, subdomain: int) -> Floats:
        """Shape (rows, components, m), read on demand."""
        return np.asarray(map_array(self.file(name, subdomain)))

    def holds(self, mesh: LocalMesh, name: str) -> bool:
        return on_root(mesh.comm, lambda: self.file(name, 0).exists())

    def load(self, mesh: LocalMesh, name: str, count: int | None = None) -> Floats:
        """All its fields or the first `count`, extended. Collective."""
        parts = [map_array(self.file(name, piece.subdomain.index)) for piece in mesh.pieces]
        (rows, *_), is_whole = parts, len(parts) == mesh.group.size == 1
        if not (is_whole and count in (None, rows.shape[2]) and rows.dtype == float and rows.flags.c_contiguous):
            return extend_rows(mesh, [np.asarray(part)[..., :count] for part in parts])
        # The file is the extended field, and a copy from its mapped pages would hold it twice.
        stored, extended = Segment(Path(str(rows.filename)), rows.offset, rows.size), np.empty(rows.shape)
        over_rows(lambda a, b: stored.read(a, extended.reshape(-1)[a:b]), rows.size)
        return fill_coupled(mesh, extended)

    def save(self, mesh: LocalMesh, name: str, extended: Floats) -> None:
        """Collective."""
        for subdomain, rows in subdomain_rows(mesh, extended):
            np.save(self.file(name, subdomain.index), rows)
        mesh.comm.barrier()
