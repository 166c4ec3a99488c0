"""From the snapshots of all training cases to their windows and one basis."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.pod import Combination, decompose, orthonormalise
from foamrom.basis.streaming import Extent, Products, combine, gram_matrix
from foamrom.basis.training import Reference, Series
from foamrom.discretisation.cartesian.sampling import GridSampling, Sampling
from foamrom.discretisation.mesh.mesh_fields import fill_coupled
from foamrom.errors import FoamromError
from foamrom.parallel.failure import on_root
from foamrom.progress import listener
from foamrom.signals.windows import Windows, choose_windows, training_count
from foamrom.workflow.preparation.cases import TrainingCase, about_case
from foamrom.workflow.preparation.snapshots import SnapshotReader
from foamrom.workflow.settings.layers import Settings

_LABEL = "Building the modes"


@dataclass(frozen=True, eq=False)
class CasePod:
    basis: Floats  # On the mesh: (n + ghosts, 3, r + 1).
    combination: Combination
    series: tuple[Series, ...]


def pod_of_cases(
    cases: Sequence[TrainingCase], reader: SnapshotReader, sampling: Sampling, settings: Settings
) -> CasePod:
    """Collective."""
    # Any snapshot keeps the digits. With this one, not even rounding depends on the last ones of a whole record.
    reference = max(training_count(len(cases[0].times), settings.hold_out) - 1, 0)
    mesh, comm = reader.mesh, reader.mesh.comm
    ends = np.cumsum([0] + [len(item.times) for item in cases]).tolist()
    spans = [slice(*ends[k : k + 2]) for k in range(len(cases))]
    gridded = isinstance(sampling, GridSampling)
    on_cells = Extent(mesh.volumes, np.isin(range(3), mesh.axes).astype(float), comm)
    extent = Extent(sampling.volumes, np.ones(len(mesh.axes)), comm) if gridded else on_cells
    with (
        reader.on_mesh("U", [(item.case, time) for item in cases for time in item.times]) as files,
        reader.on_grid(sampling, files) if isinstance(sampling, GridSampling) else nullcontext(files) as sampled_files,
    ):
        gram, square = gram_matrix(sampled_files, reference, extent)
        windows = on_root(
            comm, lambda: [_windows(cases, k, gram[at, at], settings.hold_out, square) for k, at in enumerate(spans)]
        )
        shares = np.zeros(len(gram))
        for chosen, span in zip(windows, spans, strict=True):
            # Every case weighs the same, however many snapshots it has.
            shares[span][chosen.basis] = chosen.weights * len(windows[0].weights) / len(chosen.weights)
        modes, truncation = settings.modes, settings.truncation
        combination = on_root(comm, lambda: decompose(gram, shares, modes, truncation, len(cases)))
        used = np.flatnonzero(shares).tolist()
        sampled, plain = combine(sampled_files.select(used), combination.weights[used], _LABEL, extent)
        basis = combine(files.select(used), combination.weights[used], _LABEL, on_cells)[0] if gridded else sampled
    repair = orthonormalise(fill_coupled(mesh, basis), sampled, extent)
    combination = replace(combination, weights=combination.weights @ repair)
    known = _reference(combination, gram, used, Products(plain.combinations @ repair, plain.squares))
    series = (Series(item.times, w, known[at]) for item, w, at in zip(cases, windows, spans, strict=True))
    return CasePod(basis, combination, tuple(series))


def _windows(cases: Sequence[TrainingCase], number: int, gram: Floats, hold_out: float, mean_square: float) -> Windows:
    item = cases[number]
    try:
        windows = choose_windows(np.array([t.value for t in item.times]), gram, hold_out, mean_square)
    except FoamromError as error:
        raise FoamromError(f"{item.case.path}: {error}") from error
    for note in windows.notes:
        listener().say(about_case(cases, number, note))
    return windows


def _reference(combination: Combination, gram: Floats, used: list[int], plain: Products) -> Reference:
    states, squares = combination.about_mean(combination.products(gram))
    plain_states, plain_squares = np.full_like(states, np.nan), np.full_like(squares, np.nan)
    of_basis = replace(combination, weights=combination.weights[used])
    plain_states[used], plain_squares[used] = of_basis.about_mean(plain)
    overlaps = of_basis.weights[:, 1:].T @ plain.combinations[:, 1:]
    return Reference(states, squares, plain_states, plain_squares, overlaps)
