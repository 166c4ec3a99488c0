"""The Helmholtz decomposition: a field's divergence-free part is F - ∇q, where Δq = ∇·F."""

from dataclasses import replace

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.space import Space
from foamrom.lanes import WIDTH


class Helmholtz:
    """q is zero on the ghosts `fixed`, and has no gradient on the rest of the boundary. Collective."""

    def __init__(self, space: Space, mesh: LocalMesh, fixed: Ints) -> None:
        from foamrom.discretisation.poisson import Poisson  # pyamg takes a while to import.

        self._vectors, self._scalars = space, replace(space, ghosts=replace(space.ghosts, fixed=fixed))
        self._poisson = Poisson(self._scalars, mesh.boundary.sources)

    def gradient_part(self, fields: Floats) -> Floats:
        """∇q for vector fields (n, d, m)."""
        gradient = self._vectors.gradient
        divergence = gradient.contract(self._vectors.ghosts.extend(fields))
        batches = [divergence[:, start : start + WIDTH] for start in range(0, fields.shape[2], WIDTH)]
        potentials = np.concatenate([self._poisson.solve(batch) for batch in batches], axis=1)
        return gradient.apply(self._scalars.ghosts.extend(potentials))

    def harmonic_gradient(self, values: Floats) -> Floats:
        """∇q, (n, d, 1), for the q with Δq = 0 that has these values on the fixed ghosts."""
        space = self._scalars
        lift = np.zeros((space.gradient.width, 1))
        lift[space.size + space.ghosts.fixed, 0] = values
        correction = self._poisson.solve(space.apply(space.laplacian, lift))
        return space.gradient.apply(lift - space.ghosts.extend(correction))
