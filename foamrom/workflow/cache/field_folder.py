"""Fields that a stage keeps, in a file for each subdomain, so that any number of ranks can take them up."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import extend_rows, subdomain_rows
from foamrom.parallel.failure import on_root
from foamrom.workflow.cache.archives import map_array


@dataclass(frozen=True)
class FieldFolder:
    path: Path

    def file(self, name: str, subdomain: int) -> Path:
        return self.path / f"{name}.{subdomain}.npy"

    def rows(self, name: str, subdomain: int) -> Floats:
        """Shape (rows, components, m), read on demand."""
        return map_array(self.file(name, subdomain))

    def holds(self, mesh: LocalMesh, name: str) -> bool:
        return on_root(mesh.comm, lambda: self.file(name, 0).exists())

    def load(self, mesh: LocalMesh, name: str, count: int | None = None) -> Floats:
        """All its fields or the first `count`, extended. A change to them leaves the files alone. Collective."""
        parts = [map_array(self.file(name, piece.subdomain.index), "c")[..., :count] for piece in mesh.pieces]
        return extend_rows(mesh, parts)

    def save(self, mesh: LocalMesh, name: str, extended: Floats) -> None:
        """Collective."""
        for subdomain, rows in subdomain_rows(mesh, extended):
            np.save(self.file(name, subdomain.index), rows)
        mesh.comm.barrier()
