"""Forces and probe values of a solved run, from its snapshots: the only figures that a control is judged by."""

import re
from collections.abc import Sequence

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.times import Time
from foamrom.workflow.postprocessing.checking import snapshot_forces
from foamrom.workflow.postprocessing.probes import probe_rows
from foamrom.workflow.twin.sensing import Observable


def solver_outputs(seen: Observable, probes: list[Ints], case: Case, times: Sequence[Time]) -> dict[str, Floats]:
    """With the inputs, by name."""
    basis, model, rows = seen.basis, seen.model, []
    other, probed = basis.other_case(case), any(re.match(r"probe\d", name) for name in model.output_map.names)
    for time in times:
        wanted = dict.fromkeys([*(seen.names if probed else ("U", "p")), "nut"])
        stored = {name: other.read(time, name) for name in wanted if case.has_field(time, name)}
        row = snapshot_forces(basis.mesh, seen.maps.forces, stored, model.nu)
        for name, values in stored.items():
            row |= {
                key: float(value[0]) for key, value in probe_rows(basis.mesh, probes, name, values[..., None]).items()
            }
        rows.append(
            row | dict(zip(model.operators.variables.inputs, basis.inputs_of(other, time, stored["U"]), strict=True))
        )
    return {name: np.array([row.get(name, np.nan) for row in rows]) for name in rows[-1]}
