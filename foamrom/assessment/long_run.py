"""Where a factored model goes in the long run. It has too many modes for Newton's method, so it is simply run."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.stability import Stability
from foamrom.assessment.tuning import HELD_PERIODS, LONG_RUN, MEASURED_PERIODS, SAMPLES, SETTLED, SETTLING_PERIODS
from foamrom.model.factored.batches import between_steps, run_batch, stable_step
from foamrom.model.factored.factored_model import FactoredModel
from foamrom.model.factored.factors import Factors
from foamrom.model.factored.input_signals import Signals
from foamrom.model.rom import blow_up_bound
from foamrom.model.trajectory import Trajectory, fluctuation_energy
from foamrom.model.tuning import STATE_SLACK
from foamrom.progress import listener

# So many periods are run between two looks at the states, and two reports of progress.
_LAP = 20


def assess_long_run(model: FactoredModel, runs: Sequence[Trajectory]) -> Stability:
    """A thousand periods under the training runs' own signals, forwards and backwards, and their extremes held."""
    period, farthest = model.flow_period, 0.0
    under = " under inputs within their range" * bool(model.inputs)
    with listener().task("Following the model for a thousand periods", LONG_RUN) as advance:
        for times, states in _laps(model, _replayed(model, runs), LONG_RUN):
            if len(lost := times[np.isnan(states[:, 0])]):
                return Stability("blowing up", f"It blows up after {lost[0] / period:.0f} periods{under}.")
            farthest = max(farthest, float(model.coverage.distances(states).max()))
            advance(_LAP)
    bounded = f"It stays bounded for {LONG_RUN:,} periods{under}"
    if farthest > 2 * STATE_SLACK:
        return Stability("drifting", f"{bounded}, but goes {farthest:.1f} times as far out as the training data.")
    cycle = None if model.inputs else _measured_cycle(times, states)
    found = Stability("attracting", f"{bounded}, and stays with the training data.")
    if cycle is None or runs[0].period is None:
        return found
    return replace(found, period=cycle[0], energy_ratio=fluctuation_energy(cycle[1]) / runs[0].energy, orbit=cycle[1])


def settled_cycle(model: FactoredModel) -> tuple[tuple[float, Floats] | None, Floats]:
    """With the inputs held as they begin: the cycle's period and states, if there is one, and the last state."""
    held = Signals.through(np.zeros(1), model.recorded.at(np.array([model.start_time]))[0])
    *_, (times, states) = _laps(model, held, SETTLING_PERIODS)
    return _measured_cycle(times, states) if np.isfinite(states).all() else None, states[-1]


def _laps(model: FactoredModel, signals: Signals, periods: int) -> Iterator[tuple[Floats, Floats]]:
    """Times from 0 and states."""
    factors, state = Factors(model.operators, model.parameters, np.float32), model.initial_state
    first = np.concatenate([signals.given(np.zeros(1), model.references)[0], state])
    step = stable_step(factors, [model.closure], first, model.flow_period) / (1 if periods == LONG_RUN else 2)
    count, bound = round(_LAP * model.flow_period / step), blow_up_bound(model, state)
    for lap in range(periods // _LAP):
        times = step * (lap * count + np.arange(2 * count + 1) / 2)
        given = signals.given(times, model.references)[:, None]
        states = run_batch(factors, [model.closure], state[None], given, step, bound)[:, 0, 0]
        yield times[::2], states
        state = states[-1]


def _replayed(model: FactoredModel, runs: Sequence[Trajectory]) -> Signals:
    if not model.inputs:
        return model.recorded
    period, pieces = model.flow_period, []
    for run in runs:
        own = cast(Floats, run.inputs)
        pieces += [(np.diff(run.times), own[1:]), (np.diff(run.times)[::-1], own[-2::-1])]
    for ends in ([item.low for item in model.inputs], [item.high for item in model.inputs]):
        pieces.append((np.array([period, HELD_PERIODS * period]), np.array([ends, ends])))
    # From one piece to the next, the inputs take a period.
    steps = np.concatenate([np.append(period, gaps[1:]) for gaps, _ in pieces])
    rounds = int(LONG_RUN * period / steps.sum()) + 1
    values = np.vstack([cast(Floats, runs[0].inputs)[:1], *[values for _, values in pieces] * rounds])
    return Signals.through(np.append(0.0, np.cumsum(np.tile(steps, rounds))), values, smooth=False)


def _measured_cycle(times: Floats, states: Floats) -> tuple[float, Floats] | None:
    """From the upward crossings of the mode that swings most."""
    late = states[-len(states) * MEASURED_PERIODS // _LAP :]
    swing = (late - late.mean(axis=0))[:, late.var(axis=0).argmax()]
    below = np.flatnonzero((swing[:-1] < 0) & (swing[1:] >= 0))
    amplitude = np.sqrt(2 * fluctuation_energy(late))
    if len(below) < 3 or amplitude < 1e-3 * np.abs(late).max():
        return None
    places = below + swing[below] / (swing[below] - swing[below + 1])
    if np.linalg.norm(np.diff(between_steps(late, places), axis=0), axis=1).max() > SETTLED * amplitude:
        return None
    length = float(np.diff(places).mean())
    return length * float(times[1] - times[0]), between_steps(late, places[-2] + length * np.arange(SAMPLES) / SAMPLES)
