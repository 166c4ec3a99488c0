"""From a model's variables to its fields, and from a field back to the variables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.model.monomials import monomial_count, quadratic_values
from foamrom.model.variables import Variables
from foamrom.parallel.communicator import Communicator


@dataclass(frozen=True, eq=False)
class PredictedField:
    """Stored fields, each times a quadratic function of z. The first is the mean."""

    load: Callable[[], Floats]
    features: Floats  # (monomials, m)
    dimensions: tuple[float, ...]
    #: Whether the state holds it, so that its stored fields are a basis and its features single variables.
    is_linear: bool

    @cached_property
    def stored(self) -> Floats:
        """Extended, (n + ghosts, components, m). Collective."""
        return self.load()

    def factors(self, values: Floats) -> Floats:
        """Of the stored fields, (times, m), for rows of z without its 1."""
        return quadratic_values(values, self.features)


def basis_features(variables: Variables, block: str) -> Floats:
    """Those of a block's field. The entries of z lead the monomials."""
    places = variables.of_block(block)
    features = np.zeros((monomial_count(variables.count, 2), len(places)))
    features[places, np.arange(len(places))] = 1.0
    return features


@dataclass(frozen=True, eq=False)
class Projector:
    """Finds the inputs and the state whose field is nearest to an extended one. Collective."""

    basis: Floats  # Extended: the mean, a lifting field for each input, and the modes.
    input_count: int
    #: The boundary rows whose values the inputs set.
    driven_rows: Ints
    volumes: Floats
    comm: Communicator

    def inputs(self, field: Floats) -> Floats:
        """Counted from their references. One that has no lifting field is left at 0."""
        on_boundary = self.basis[self.driven_rows]
        change = (field[self.driven_rows] - on_boundary[..., 0]).ravel()
        lifting = on_boundary[..., 1 : 1 + self.input_count].reshape(len(change), self.input_count)
        products = self.comm.sum(lifting.T @ np.column_stack([lifting, change]))
        sizes = np.sqrt(np.maximum(np.diag(products), 1e-300))
        return np.linalg.lstsq(products[:, :-1] / np.outer(sizes, sizes), products[:, -1] / sizes)[0] / sizes

    def state(self, field: Floats) -> Floats:
        in_cells = self.basis[: len(self.volumes)]
        factors = np.append(1.0, self.inputs(field))
        rest = field[: len(in_cells)] - in_cells[..., : len(factors)] @ factors
        products = np.tensordot(self.volumes[:, None] * rest, in_cells, 2)[len(factors) :]
        return np.linalg.solve(self._overlaps, self.comm.sum(products))

    @cached_property
    def _overlaps(self) -> Floats:
        """The modes are orthonormal on the mesh only if that is the model's space."""
        modes = self.basis[: len(self.volumes), :, 1 + self.input_count :]
        return self.comm.sum(np.einsum("n,nci,ncj->ij", self.volumes, modes, modes, optimize=True))
