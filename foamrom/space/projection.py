"""The pressure projection: a field's divergence-free part is F - ∇q, where Δq = ∇·F."""

from dataclasses import replace

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.space.lanes import WIDTH
from foamrom.space.local_mesh import LocalMesh
from foamrom.space.poisson import Poisson
from foamrom.space.space import Space


def with_projection(space: Space, mesh: LocalMesh, fixed_pressure: Ints, pressures: Floats | None = None) -> Space:
    """q is zero on the ghosts `fixed_pressure`, and has no gradient on the rest of the boundary.

    If the `pressures` on those ghosts differ, they drive the flow: by -∇p, where Δp = 0 between them.
    """
    scalars = replace(space, ghosts=replace(space.ghosts, fixed=fixed_pressure))
    poisson = Poisson(scalars, mesh.rim.sources)

    def pressure_part(fields: Floats) -> Floats:
        divergence = space.gradient.contract(space.ghosts.extend(fields))
        batches = [divergence[:, start : start + WIDTH] for start in range(0, fields.shape[2], WIDTH)]
        potentials = np.concatenate([poisson.solve(batch) for batch in batches], axis=1)
        return space.gradient.apply(scalars.ghosts.extend(potentials))

    if pressures is None:
        return replace(space, pressure_part=pressure_part)
    lift = np.zeros((space.gradient.width, 1))
    lift[space.size + fixed_pressure, 0] = pressures
    harmonic = lift - scalars.ghosts.extend(poisson.solve(scalars.apply(space.laplacian, lift)))
    return replace(space, pressure_part=pressure_part, push=-space.gradient.apply(harmonic))
