"""Dynamic mode decomposition with PyDMD, of states (M, r) at even times that start at 0."""

from collections.abc import Callable

from pydmd import BOPDMD, DMD

from foamrom.arrays import Floats


def exact(times: Floats, states: Floats) -> Callable[[Floats], Floats]:
    """The forecast, with amplitudes that are fitted to all snapshots."""
    dmd = DMD(svd_rank=-1, exact=True, opt=True).fit(states.T)
    return lambda later: ((dmd.amplitudes * dmd.eigs ** (later[:, None] / times[1])) @ dmd.modes.T).real


def optimised(times: Floats, states: Floats) -> Callable[[Floats], Floats]:
    """The forecast of optimised DMD, told that the flow neither grows nor decays."""
    dmd = BOPDMD(svd_rank=states.shape[1], eig_constraints={"imag", "conjugate_pairs"})
    dmd.fit(states.T, times)
    return lambda later: dmd.forecast(later).T.real
