"""A flow's right-hand side, followed by those of the passive scalars that it carries.

Each part is a polynomial in its own variables, which are some of the whole model's. A scalar's has the flow's states as
its carriers, and the flow's knows nothing of the scalar. So a prediction follows the flow by itself, exactly as without
the scalars, and then each scalar on that flow.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.limits import MAX_CUBIC_MODES
from foamrom.model.cubic import CubicSlope, Operators
from foamrom.model.experience import Calibration
from foamrom.model.factors import FactoredOperators, FactoredSlope
from foamrom.model.polynomial import Polynomial
from foamrom.model.steppers import FreeRun, Stepping, System, between_steps, integrate, until_blow_up
from foamrom.model.trajectory import Trajectory
from foamrom.model.variables import Parameters, Variables


@dataclass(frozen=True, eq=False)
class Cascade:
    flow: Operators | FactoredOperators
    #: With their calibrations inside, so that da/dt = G + J F whatever the flow's model is.
    scalars: tuple[FactoredOperators, ...]

    @cached_property
    def variables(self) -> Variables:
        blocks = tuple(block for part in (self.flow, *self.scalars) for block in part.variables.blocks)
        modes = sum(part.modes for part in (self.flow, *self.scalars))
        return Variables(modes, self.scalars[0].variables.inputs, blocks, shafts=self.flow.variables.shafts)

    @property
    def modes(self) -> int:
        return self.variables.modes

    def terms(self) -> dict[str, Polynomial]:
        """By their names in the model's file."""
        of_scalars = enumerate(part.terms() for part in self.scalars)
        return self.flow.terms() | {f"{key}_{k}": term for k, terms in of_scalars for key, term in terms.items()}

    def slope(self, parameters: Parameters, memory_length: Floats, correction: Floats | None = None) -> "CascadeSlope":
        """The memory length and the correction are the flow's."""
        flow = self.flow.slope(
            parameters, memory_length, correction if isinstance(self.flow, FactoredOperators) else None
        )
        return CascadeSlope(self, flow, [part.slope(parameters, np.eye(part.modes)) for part in self.scalars])

    def flow_run(self, run: Trajectory) -> Trajectory:
        count = len(self.flow.variables.inputs)
        inputs = run.inputs[:, :count] if count and run.inputs is not None else None
        return replace(run, states=run.states[:, : self.flow.modes], inputs=inputs, waveforms=run.waveforms[:count])

    def flow_calibration(self, calibration: Calibration | None) -> Calibration | None:
        """A small flow has none, even if a scalar has inputs."""
        if calibration is None or isinstance(self.flow, Operators):
            return None
        count = len(self.flow.variables.inputs)
        recorded = calibration.recorded_inputs[:, :count]
        return replace(calibration, inputs=calibration.inputs[:count], recorded_inputs=recorded)


@dataclass(frozen=True, eq=False)
class _Part:
    slope: CubicSlope | FactoredSlope
    name: str
    #: Where its variables stand in z without its 1, and its equations among the states.
    places: Ints
    rows: slice


class CascadeSlope:
    """Its methods are those of `CubicSlope`."""

    def __init__(self, cascade: Cascade, flow: CubicSlope | FactoredSlope, scalars: Sequence[FactoredSlope]) -> None:
        self._variables = cascade.variables
        self._scalars = scalars
        self._parts = []
        for slope, operators in zip((flow, *scalars), (cascade.flow, *cascade.scalars), strict=True):
            name = operators.variables.blocks[0].name
            places = operators.variables.places_in(self._variables)[1:] - 1
            self._parts.append(_Part(slope, name, places, self._variables.states_of(name)))
        self.default_rtol = scalars[0].default_rtol

    def __call__(self, values: Floats) -> Floats:
        return np.concatenate([part.slope(values[..., part.places]) for part in self._parts], axis=-1)

    def jacobians(self, values: Floats) -> Floats:
        r = self._variables.modes
        result = np.zeros((*values.shape[:-1], r, r))
        for part in self._parts:
            result[..., part.rows, self._states(part)] = part.slope.jacobians(values[..., part.places])
        return result

    def system(self, rtol: float, runs: int) -> System:
        slopes = [(part.slope.system(rtol, runs).slope, part.places) for part in self._parts]
        return System(lambda rows: np.hstack([slope(rows[:, places]) for slope, places in slopes]))

    def carried(
        self,
        driving: System,
        flow: Floats,
        times: Floats,
        starts: Floats,
        start_time: float,
        bounds: Floats,
        stepping: Stepping,
    ) -> Iterator[FreeRun]:
        """Each scalar's runs. `driving` has the inputs, and `flow` (runs, n, r) is evenly spread from start to end."""

        def given(moments: Floats, runs: Ints) -> Floats:
            places = (moments - start_time) / (times[-1] - start_time) * (flow.shape[1] - 1)
            return np.concatenate([driving.given(moments, runs), between_steps(flow, places, runs)], axis=2)

        def follow(part: _Part) -> FreeRun:
            system = replace(driving, slope=part.slope.system(stepping.rtol, len(starts)).slope, given=given)
            return until_blow_up(lambda: integrate(system, times, starts[:, part.rows], start_time, bounds, stepping))

        return map(follow, self._parts[1:])

    def tensors(self) -> list[Floats]:
        r = self._variables.modes
        if r > MAX_CUBIC_MODES:
            raise FoamromError(f"K of {r} modes is too large to form: `foamrom export -format mat` gives its factors")
        tensors = [np.zeros((r,) * (1 + power)) for power in range(4)]
        for part in self._parts:
            states = self._states(part)
            for power, own in enumerate(part.slope.tensors()):
                at = np.ix_(np.arange(r)[part.rows], *[states] * power)
                tensors[power][at] = own.reshape(len(own), *[len(states)] * power)
        return [tensors[0], *(tensor.reshape(r, -1) for tensor in tensors[1:])]

    def differentiable(self) -> NoReturn:
        raise NotImplementedError("Newton's method is for the flow alone")

    def c_parts(self) -> list[dict[str, Any]]:
        return [
            part.slope.c_parts()[0] | {"places": np.append(0, 1 + part.places), "first": part.rows.start}
            for part in self._parts
        ]

    def matlab_tensors(self) -> dict[str, Any]:
        """The flow's, and a struct of them for each scalar. Each has the `places` of its own z in the whole."""
        flow, *scalars = (part.slope.matlab_tensors() | {"places": 1.0 + part.places} for part in self._parts)
        named = (own | {"name": part.name} for own, part in zip(scalars, self._parts[1:], strict=True))
        return flow | {"scalars": np.array(list(named), dtype=object)}

    def _states(self, part: _Part) -> Ints:
        """Those among the whole model's that a part depends on."""
        first = self._variables.state_places.start
        return part.places[part.places >= first] - first
