"""Fluxes through the faces of a rank's mesh: from velocities, free of divergence, and in the order of the files."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.finite_volume.gauss import finite_volume_space
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.subdomain import Subdomain
from foamrom.discretisation.space import Operator
from foamrom.lanes import WIDTH
from foamrom.openfoam.case.directory import Case


@dataclass(frozen=True, eq=False)
class FaceLabels:
    """Where the faces of a rank's mesh stand among those of its subdomains, when these follow each other."""

    mesh: LocalMesh
    labels: Ints
    #: -1 where the rank has the face's neighbour cell alone, and so has turned the face round. 0 for an overlap.
    signs: Floats

    @classmethod
    def of(cls, mesh: LocalMesh, case: Case) -> "FaceLabels":
        inner, outer, signs = [], [], []
        first = 0
        for piece in mesh.pieces:
            subdomain = piece.subdomain
            whole = case.read_mesh(subdomain.index)
            sides = np.array([whole.owner[: len(whole.neighbour)], whole.neighbour])
            has_owner, has_neighbour = (sides >= piece.cells.start) & (sides < piece.cells.stop)
            cut = np.flatnonzero(has_owner != has_neighbour)
            on_boundary = subdomain.boundary_labels()[piece.ghost_rows[len(cut) :] - subdomain.cell_count]
            inner.append(first + np.flatnonzero(has_owner & has_neighbour))
            outer += [first + cut, first + on_boundary]
            signs += [np.where(has_owner[cut], 1.0, -1.0), np.ones(len(on_boundary))]
            first += subdomain.face_count
        # A split face holds the whole of its stored flux, and its overlaps none.
        labels = np.concatenate([*inner, *outer, np.concatenate(outer)[mesh.interfaces.parents]])
        return cls(mesh, labels, np.concatenate([np.ones(sum(map(len, inner))), *signs, np.zeros(mesh.overlap_count)]))

    def on_mesh(self, fluxes: Floats) -> Floats:
        """From (the subdomains' faces, m)."""
        return self.signs[:, None] * fluxes[self.labels]

    def by_subdomain(self, fluxes: Floats) -> Iterator[tuple[Subdomain, Floats]]:
        """The inverse, with zeros on empty faces. Collective."""
        subdomains = [piece.subdomain for piece in self.mesh.pieces]
        ends = np.cumsum([subdomain.face_count for subdomain in subdomains])
        whole = np.zeros((ends[-1], fluxes.shape[1]))
        whole[self.labels[self.signs > 0]] = fluxes[self.signs > 0]
        np.add.at(whole, self.labels[self.signs == 0], fluxes[self.signs == 0])
        return zip(subdomains, np.split(self.mesh.group.sum(whole), ends[:-1]), strict=True)


def interpolated_fluxes(mesh: LocalMesh, velocities: Floats) -> Floats:
    """Of extended velocities, linearly as in OpenFOAM: (faces, m)."""
    near = np.abs(np.vecdot(mesh.areas, mesh.face_centres - mesh.centres[mesh.owners]))
    far = np.abs(np.vecdot(mesh.areas, mesh.centres[mesh.neighbours] - mesh.face_centres))
    shares = (far / (near + far + 1e-300))[:, None]
    fluxes = np.empty((len(shares), velocities.shape[2]))
    for k in range(velocities.shape[2]):
        field = np.ascontiguousarray(velocities[..., k])
        fluxes[:, k] = np.vecdot(mesh.areas, shares * field[mesh.owners] + (1 - shares) * field[mesh.neighbours])
    return fluxes


class Continuity:
    """A solver's pressure correction, with p fixed on the `free` ghosts. Collective.

    It changes fluxes as little as makes each cell's sum 0. On the boundary, only the free ghosts' may change.
    """

    def __init__(self, mesh: LocalMesh, free: Ints) -> None:
        from foamrom.discretisation.poisson import Poisson  # pyamg takes a while to import.

        self._mesh = mesh
        space = finite_volume_space(mesh, free, np.empty(0, int))
        # Any balanced flux will do, so the correction for non-orthogonal faces is not needed.
        self._space = replace(space, laplacian=Operator(space.laplacian.on_values))
        self._poisson = Poisson(self._space, mesh.boundary.sources)
        #: A face's flux loses this times the rise of the potential across it.
        self.conductances = _conductances(mesh)

    def potentials(self, fluxes: Floats) -> Floats:
        """Extended, for at most `WIDTH` fluxes (faces, m)."""
        divergence = np.column_stack([_outflows(self._mesh, flux) / self._mesh.volumes for flux in fluxes.T])
        return self._space.ghosts.extend(np.ascontiguousarray(self._poisson.solve(divergence)))

    def potentials_of(self, velocities: Floats) -> Floats:
        """Those of the interpolated fluxes of any number of extended velocities, with the flow's components."""
        potentials = np.empty((len(velocities), velocities.shape[2]))
        for first in range(0, velocities.shape[2], WIDTH):
            batch = np.zeros((len(velocities), 3, min(WIDTH, velocities.shape[2] - first)))
            batch[:, list(self._mesh.axes)] = velocities[..., first : first + WIDTH]
            potentials[:, first : first + WIDTH] = self.potentials(interpolated_fluxes(self._mesh, batch))
        return potentials


def make_conservative(mesh: LocalMesh, fluxes: Floats, free: Ints) -> None:
    """Apply a `Continuity` to (faces, m). Collective."""
    continuity = Continuity(mesh, free)
    for first in range(0, fluxes.shape[1], WIDTH):
        batch = fluxes[:, first : first + WIDTH]
        potentials = continuity.potentials(batch)
        batch -= continuity.conductances[:, None] * (potentials[mesh.neighbours] - potentials[mesh.owners])


def _outflows(mesh: LocalMesh, flux: Floats) -> Floats:
    leaving, entering = (np.bincount(cells, flux, mesh.size)[: mesh.size] for cells in (mesh.owners, mesh.neighbours))
    return np.subtract(leaving, entering, dtype=float)


def _conductances(mesh: LocalMesh) -> Floats:
    """Area over distance, as the space's compact Laplacian has it."""
    sizes = np.linalg.norm(mesh.areas, axis=1)
    steps = mesh.centres[mesh.neighbours] - mesh.centres[mesh.owners]
    across = np.vecdot(mesh.areas, steps) / np.maximum(sizes, 1e-300)
    distances = np.maximum(across, 0.05 * np.linalg.norm(steps, axis=1))
    on_patch = mesh.boundary_faces.start + np.flatnonzero(mesh.boundary.patches >= 0)
    distances[on_patch] = np.abs(across[on_patch])
    return sizes / np.maximum(distances, 1e-300)
