"""Windows, mean, modes and singular values."""

from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.parallel.failure import on_root
from foamrom.pipeline.budget import require_disk
from foamrom.pipeline.discretisation import boundary_conditions, refuse_unsupported_patches
from foamrom.pipeline.inputs import Input, fingerprint
from foamrom.pipeline.matching import check_matching
from foamrom.pipeline.result_case import VELOCITY_DIMENSIONS, start_result_case
from foamrom.pipeline.training import Series, Training, save_training
from foamrom.pipeline.workspace import Snapshot, Workspace
from foamrom.progress import listener
from foamrom.reduction.measures import Reference
from foamrom.reduction.pod import DEFAULT_MODES, Combination, decompose, orthonormalise
from foamrom.reduction.snapshots import Gram, combine, gram_matrices
from foamrom.reduction.windows import Windows, choose_windows, training_count
from foamrom.space.finite_volume import unit_normals
from foamrom.space.image_file import write_image
from foamrom.space.local_mesh import LocalMesh, cell_count
from foamrom.space.mesh_fields import read_extended, subdomain_rows
from foamrom.space.sampling import GridSampling, flow_components

NEEDS = ()
# Modes that miss more of the energy than this leave out much of the flow.
_LARGE_TRUNCATION = 0.02


def depends_on(work: Workspace) -> Any:
    return fingerprint(work.inputs, ["U"], work.comm), [item.warnings for item in work.inputs]


def compute(work: Workspace) -> dict[str, Any]:
    inputs, comm, settings = work.inputs, work.comm, work.settings
    snapshots = [(item.case, time) for item in inputs for time in item.times]
    last_training = snapshots[max(training_count(len(inputs[0].times), settings.hold_out) - 1, 0)]
    refuse_unsupported_patches(work, last_training)
    check_matching(inputs, work.mesh)
    gram = _correlate(work, snapshots, last_training)

    ends = np.cumsum([0] + [len(item.times) for item in inputs]).tolist()
    spans = [slice(*ends[k : k + 2]) for k in range(len(inputs))]
    windows = on_root(comm, lambda: [_windows(work, item, gram, at) for item, at in zip(inputs, spans, strict=True)])
    shares = np.zeros(len(snapshots))
    for number, (chosen, span) in enumerate(zip(windows, spans, strict=True)):
        # Every case weighs the same, however many snapshots it has.
        shares[span][chosen.basis] = chosen.weights * len(windows[0].weights) / len(chosen.weights)
        for note in chosen.notes:
            listener().say(_about(inputs, number, note))
    combination = on_root(comm, lambda: decompose(gram.weighted, shares, settings.modes, settings.truncation))

    used = np.flatnonzero(shares)
    stream = work.stream("U", [snapshots[k] for k in used], "Building the modes")
    basis = combine(stream, combination.weights[used])
    sampled = flow_components(work.mesh, work.sampling.sample(basis))
    combination = orthonormalise(combination, basis, sampled, work.sampling.volumes, comm)
    del sampled
    reference = _reference(combination, gram)
    training = Training(
        tuple(Series(item.times, w, reference[at]) for item, w, at in zip(inputs, windows, spans, strict=True)),
        combination.singular_values,
        points=comm.sum(len(work.sampling.volumes)),
        dimensions=len(work.mesh.axes),
        volume=comm.sum(work.sampling.volumes.sum()),
        speed=_reference_speed(work.mesh, basis[:, :, 0]),
    )
    on_root(comm, lambda: save_training(work.work("pod"), training))
    _write_basis(work, basis)
    listener().say(f"{combination.modes} modes, with a truncation error of {combination.truncation_error:.3%}.")
    warnings = _warnings(work, training, basis, combination)
    return _summary(work, training, combination) | {"warnings": warnings}


def _correlate(work: Workspace, snapshots: list[Snapshot], reference: Snapshot) -> Gram:
    mesh, sampling = work.mesh, work.sampling
    scratch = len(sampling.volumes) * len(mesh.axes) * len(snapshots)
    results = (2 * len(mesh.centres) + len(sampling.volumes)) * 3 * (1 + (work.settings.modes or DEFAULT_MODES[0]))
    require_disk(work.comm, work.store.folder, 8 * max(scratch, results), "Give a shorter -time")

    def sampled(extended: Floats) -> Floats:
        return flow_components(mesh, sampling.sample(extended))

    stream = map(sampled, work.stream("U", snapshots, "Reading snapshots"))
    field = sampled(read_extended(mesh, *reference, "U"))
    return gram_matrices(stream, field, sampling.volumes, work.comm, work.work("pod"))


def _windows(work: Workspace, item: Input, gram: Gram, span: slice) -> Windows:
    times = np.array([time.value for time in item.times])
    try:
        return choose_windows(times, gram.weighted[span, span], work.settings.hold_out, gram.reference_square)
    except FoamromError as error:
        raise FoamromError(f"{item.case.path}: {error}") from error


def _about(inputs: list[Input], number: int, text: str) -> str:
    return f"{inputs[number].case.path.name}: {text}" if len(inputs) > 1 else text


def _reference(combination: Combination, gram: Gram) -> Reference:
    modes = combination.weights[:, 1:]
    return Reference(
        combination.coefficients(gram.weighted),
        combination.squared_fluctuations(gram.weighted),
        combination.coefficients(gram.plain),
        combination.squared_fluctuations(gram.plain),
        modes.T @ gram.plain @ modes,
    )


def _reference_speed(mesh: LocalMesh, mean: Floats) -> float:
    """The largest mean speed on an inlet or a moving wall; without either, the largest anywhere."""
    on_rim = mean[mesh.size :]
    speeds = np.linalg.norm(on_rim, axis=1)
    driving = (mesh.rim.patches >= 0) & (np.sum(on_rim * unit_normals(mesh), axis=1) < -0.1 * speeds)
    driving[mesh.ghosts_on([patch.name for patch in mesh.patches if patch.type == "wall"])] = True
    own = speeds[driving].max(initial=0.0), np.einsum("nc,nc->n", mean, mean).max(initial=0.0) ** 0.5
    driven, anywhere = np.max(mesh.comm.all_gather(own), axis=0).tolist()
    return driven if driven > 0.01 * anywhere else anywhere or 1.0


def _write_basis(work: Workspace, basis: Floats) -> None:
    mesh, sampling, folder = work.mesh, work.sampling, work.path("pod", "modes")
    names = ["UMean", *(f"UMode{k}" for k in range(1, basis.shape[2]))]
    targets = start_result_case(work, folder)
    for subdomain, rows in subdomain_rows(mesh, basis):
        np.save(work.rows_file("pod", "U", subdomain.index), rows)
        # ParaView skips time 0 by default.
        time = targets[subdomain.index] / "1"
        time.mkdir()
        for k, name in enumerate(names):
            subdomain.write(time / name, VELOCITY_DIMENSIONS, rows[:, :, k])
    if isinstance(sampling, GridSampling):
        sampled = sampling.sample(basis)
        fields = {name: sampled[:, :, k] for k, name in enumerate(names)}
        write_image(folder / "modes.vti", work.comm, sampling.grid, sampling.indices, fields)


def _warnings(work: Workspace, training: Training, basis: Floats, combination: Combination) -> list[str]:
    inputs, conditions = work.inputs, boundary_conditions(work, basis, training.main)
    for note in conditions.notes if work.settings.space == "mesh" else ():
        listener().say(note)
    warnings = [
        _about(inputs, number, warning)
        for number, (item, series) in enumerate(zip(inputs, training.series, strict=True))
        for warning in (*item.warnings, *series.windows.warnings)
    ]
    if conditions.unsteady:
        warnings.append(
            f"The boundary values of U vary in time on patch {', '.join(conditions.unsteady)}. The model has no "
            "input for them: it can only repeat the variation that it saw."
        )
    if combination.truncation_error > _LARGE_TRUNCATION:
        warnings.append(
            f"The {combination.modes} modes miss {combination.truncation_error:.1%} of the fluctuation energy. "
            "Give more -modes."
        )
    return warnings


def _summary(work: Workspace, training: Training, combination: Combination) -> dict[str, Any]:
    main, sampling = training.main, work.sampling
    spans = {"basis": main.windows.basis, "fit": main.windows.fit, "heldOut": main.windows.held_out}
    grid = sampling.grid if isinstance(sampling, GridSampling) else None
    return {
        "case": str(work.case.path),
        "space": work.settings.space,
        "cells": cell_count(work.mesh),
        "points": training.points,
        "dimensions": training.dimensions,
        "grid": grid and {name: getattr(grid, name).tolist() for name in ("origin", "spacing", "counts")},
        "modes": combination.modes,
        "regime": main.windows.regime,
        "period": main.windows.period,
        "times": {
            name: main.seconds[span][[0, -1]].tolist() if main.times[span] else None for name, span in spans.items()
        },
        "truncationError": combination.truncation_error,
        "referenceSpeed": training.speed,
    }
