"""Making the small model of a flow that settles end where its snapshots are heading.

The projected equation is not quite the solver's. Above all, a solver's cell velocities are not free of divergence, so
the pressure does some work on the modes. On a cycle the memory length makes up for that. A steady state it can hardly
move, and the more modes there are, the further off that lies: by a quarter of the fluctuation in a coarse cavity.
"""

from collections.abc import Sequence

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.operators import Assembled
from foamrom.model.polynomial import Polynomial, monomials
from foamrom.model.trajectory import Trajectory

#: The share of the training snapshots, at their end, over which the equation is balanced. It averages out rounding.
_LATE_SHARE = 1 / 8


def anchored(assembled: Assembled, runs: Sequence[Trajectory]) -> Assembled:
    """With a constant in each term, such that any memory length gives the snapshots' mean rate at their end.

    Any other model than the small one of a lone flow that settles stays as it is.
    """
    if assembled.memory_term is None or len(runs) > 1 or runs[0].regime != "settling":
        return assembled
    late = runs[0].part(slice(-max(int(_LATE_SHARE * len(runs[0].times)), 3), None))
    rate = (late.states[-1] - late.states[0]) / late.duration
    galerkin = _with_mean(assembled.galerkin_term, late, rate)
    return Assembled(galerkin, _with_mean(assembled.memory_term, late, 0 * rate), assembled.passive)


def _with_mean(term: Polynomial, run: Trajectory, wanted: Floats) -> Polynomial:
    from scipy.interpolate import CubicSpline

    values = monomials(run.states, term.degree) @ term.at(run.parameters).T
    lacking = wanted - CubicSpline(run.times, values).integrate(*run.times[[0, -1]]) / run.duration
    constant = (), np.zeros((1, 1), int), lacking[:, None]
    return Polynomial.collect(term.variables, term.degree, term.rows, [*term.parts(), constant])
