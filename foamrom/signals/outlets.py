"""Whether the pressure on a patch answers to the flow through it, as that of a resistance or a Windkessel does.

A pressure that drives the flow is tied to it just as closely, by the momentum of the fluid. The sign tells them apart:
more outflow goes with a higher pressure at a resistance, and with a lower one where the pressure drives.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from foamrom.arrays import Floats

# The flow explains the pressure if it leaves less than this share of its RMS swing.
_EXPLAINED = 0.1
# What a fit without a lag leaves below this share is not worth one.
_EXACT = 0.02
# A flow rate that varies by less than this share is steady but for the solver's tolerance.
_STEADY = 1e-5
_LAGS_TRIED = 60


@dataclass(frozen=True, eq=False)
class OutletRecord:
    """One run."""

    times: Floats
    outflows: Floats
    pressures: Floats


def response_lag(records: Sequence[OutletRecord]) -> float | None:
    """The time constant with which the pressure follows the flow: 0 for at once, and None if it does not follow."""
    records = [record for record in records if len(record.times) > 2]
    if not records:
        return None
    pressures = np.concatenate([record.pressures for record in records])
    flows = np.concatenate([record.outflows for record in records])
    rates = np.concatenate([np.gradient(record.outflows, record.times) for record in records])
    varies = float(np.ptp(flows) > _STEADY * np.abs(flows).max())
    at_once = varies * np.column_stack([flows, flows * np.abs(flows), rates])

    def miss(further: Floats) -> float:
        """The first of the `further` columns is the lagging flow. Infinite where the pressure drives."""
        design = np.column_stack([at_once, further, np.ones(len(flows))])
        sizes = np.abs(design).max(axis=0)
        scales = np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        factors = scales * np.linalg.lstsq(design * scales, pressures)[0]
        settled = at_once[:, :2] @ factors[:2] + factors[3] * at_once[:, 0]
        if settled @ (flows - flows.mean()) < 0:
            return np.inf
        return float(np.std(pressures - design @ factors) / np.std(pressures))

    miss_at_once = miss(np.zeros(len(flows)))
    if miss_at_once < _EXACT:
        return 0.0
    longest = max(np.ptp(record.times) for record in records)
    lags = np.geomspace(np.diff(records[0].times).min(), 3 * longest, _LAGS_TRIED)
    lagging = varies * np.vstack([_lagging(record, lags) for record in records])
    misses = []
    for lag, lagging_flow in zip(lags, lagging.T, strict=True):
        # Each run starts with a pressure of its own, which fades.
        fading = block_diag(*(np.exp((record.times[:1] - record.times) / lag)[:, None] for record in records))
        misses.append(miss(np.column_stack([lagging_flow, fading])))
    if min(misses) < min(_EXPLAINED, miss_at_once / 3):
        return float(lags[np.argmin(misses)])
    return 0.0 if miss_at_once < _EXPLAINED else None


def _lagging(record: OutletRecord, lags: Floats) -> Floats:
    """The solution of lag · dq/dt = outflow - q for each lag: (times, lags)."""
    solution = [np.full(len(lags), record.outflows[0])]
    for step, flow in zip(np.diff(record.times), (record.outflows[1:] + record.outflows[:-1]) / 2, strict=True):
        solution.append(flow + (solution[-1] - flow) * np.exp(-step / lags))
    return np.array(solution)
