"""A solved run as a stored model's basis sees it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.openfoam.case.directory import open_case
from foamrom.parallel.communicator import Communicator
from foamrom.workflow.cache.archives import FieldFolder
from foamrom.workflow.postprocessing.stored_basis import open_basis
from harness.trained import Trained


@dataclass(frozen=True, eq=False)
class Projected:
    times: Floats
    states: Floats  # On all the modes of the POD, which may be more than the model has.
    inputs: Floats
    #: For each time, what those modes miss, and the snapshot about the run's mean. Both are squared.
    missed: Floats
    fluctuation: Floats

    def rms_error(self, states: Floats, window: slice = slice(None)) -> float:
        """Of the field that `states` give, with as many modes as they have. Infinite after a blow-up."""
        padded = np.pad(states, ((0, 0), (0, self.states.shape[1] - states.shape[1])))
        squares = np.sum((padded - self.states) ** 2, axis=1) + self.missed
        return float(np.nan_to_num(np.sqrt(squares[window].sum() / self.fluctuation[window].sum()), nan=np.inf))


def projected(result: Trained, case: Path, times: slice = slice(None)) -> Projected:
    output, opened = result.output, open_case(case)
    basis = open_basis(output / "modes", FieldFolder(output / "work/pod"), result.training, Communicator())
    other, mesh, chosen = basis.other_case(opened), basis.mesh, opened.times[times]
    velocities = np.array([other.read(time, "U") for time in chosen])
    inputs = np.array([basis.inputs_of(other, time) for time in chosen])
    states = np.array([basis.state_of(other, *pair) for pair in zip(chosen, inputs, strict=True)])
    nearest = np.array([basis.field("U", *pair) for pair in zip(inputs, states, strict=True)])
    squares = (
        np.einsum("n,mnc,mnc->m", mesh.volumes, part[:, : mesh.size], part[:, : mesh.size])
        for part in (velocities - nearest, velocities - velocities.mean(axis=0))
    )
    return Projected(np.array([time.value for time in chosen]), states, inputs, *squares)
