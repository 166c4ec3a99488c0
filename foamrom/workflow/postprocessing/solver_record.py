"""The solver's side of the report: the outputs of some snapshots, and the terms that the model leaves out."""

from dataclasses import replace
from typing import Literal

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.basis.training import Series, Training
from foamrom.discretisation.mesh.local_mesh import LocalMesh, cell_count
from foamrom.discretisation.mesh.mesh_fields import read_extended
from foamrom.discretisation.mesh.regions import SnapshotFields, over_snapshots
from foamrom.model.variables import VISCOSITY
from foamrom.openfoam.names import VELOCITY
from foamrom.openfoam.setup.physics import inspect_physics
from foamrom.parallel.communicator import on_root
from foamrom.views.report.content import SolverRecord
from foamrom.workflow.commands.described_equations import describe
from foamrom.workflow.postprocessing.output_maps import OutputMeter, as_curves
from foamrom.workflow.preparation.case_equation import wants_eddy_viscosity
from foamrom.workflow.preparation.cases import TrainingCase
from foamrom.workflow.results import OutputMaps
from foamrom.workflow.settings.layers import Settings

# Each snapshot is read once more, so a large mesh gets fewer. The least still resolve a cycle and its double.
_CELLS_READ = 2_000_000
_LEAST_SNAPSHOTS = 9
_MOST_SNAPSHOTS = 200

#: What a quantity is taken over: the last cycle, the end of a flow that settles, the held-out snapshots, or the whole
#: record of a flow that wanders, of which only the statistics count.
Kind = Literal["cycle", "end", "heldOut", "record"]


class _WithWholeVelocity(SnapshotFields):
    """The stress on a wall reaches beyond the cells next to it."""

    def __getitem__(self, name: str) -> Floats:
        if name == VELOCITY and name not in self._fields:
            self._fields[name] = read_extended(self.mesh, self.case, self.time, name)
        return super().__getitem__(name)


def solver_record(
    mesh: LocalMesh, item: TrainingCase, training: Training, maps: OutputMaps, settings: Settings
) -> SolverRecord:
    """Collective."""
    series = training.own
    # Statistics need many, whatever they cost.
    least = _MOST_SNAPSHOTS if comparison_kind(series) == "record" else _LEAST_SNAPSHOTS
    numbers = compared_snapshots(series, min(max(_CELLS_READ // cell_count(mesh), least), _MOST_SNAPSHOTS))
    plan = replace(maps.plan, probes=[])
    meter = OutputMeter(mesh, item.case, maps.forces, plan)
    patches_only = all(value.region == "patch" for value in plan.field_values)
    nu = on_root(mesh.comm, lambda: item.nu)
    times = series.times[series.used]

    def at(number: int) -> dict[str, float]:
        return meter.at(_WithWholeVelocity(mesh, item.case, times[number], patches_only), {VISCOSITY: nu})

    rows = over_snapshots(mesh, at, numbers.tolist())

    def left_out() -> list[str]:
        physics = replace(inspect_physics(item.case, settings.transport), transport=item.transport)
        taken = replace(settings, eddy_viscosity=wants_eddy_viscosity(training.decisions, settings))
        return describe(item.case, physics, nu, taken)["leftOut"]

    return SolverRecord(numbers, as_curves(rows), on_root(mesh.comm, left_out))


def cycle_of(series: Series) -> float:
    """The period of the flow, or else of its inputs; or 0."""
    return series.windows.period or max((waveform.period or 0.0 for waveform in series.waveforms), default=0.0)


def comparison_kind(series: Series) -> Kind:
    if cycle_of(series):
        return "cycle"
    if series.windows.regime == "settling":
        return "end"
    return (
        "record"
        if series.windows.regime == "irregular" or len(series.seconds[series.windows.held_out]) < 2
        else "heldOut"
    )


def compared_snapshots(series: Series, most: int) -> Ints:
    """Counted from the first of the basis, which is left out: its pressure may be only the solver's first guess."""
    times = series.seconds[series.used]
    first = 1
    if cycle := cycle_of(series):
        first = max(int(np.searchsorted(times, times[-1] - cycle * (1 - 1e-9), "right")) - 1, 1)
    elif comparison_kind(series) == "heldOut":
        first = series.windows.held_out.start - series.used.start
    return np.unique(np.linspace(first, len(times) - 1, most).round().astype(int))
