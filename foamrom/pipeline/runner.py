"""Running stages in order, skipping those that are up to date."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from foamrom.errors import UsageError, explained
from foamrom.limits import MAX_PREDICTED_TIMES, MAX_WRITTEN_TIMES
from foamrom.openfoam.case import case_folder
from foamrom.parallel.communicator import Communicator, world
from foamrom.parallel.failure import failing_together, on_root
from foamrom.parallel.threads import single_threaded_blas
from foamrom.pipeline import output_folder, values
from foamrom.pipeline.inputs import digest, has_snapshots
from foamrom.pipeline.options import STAGES
from foamrom.pipeline.schedule import count_times
from foamrom.pipeline.settings import (
    dictionary_layer,
    of_stages,
    option_layer,
    overlaid,
    remembered_layer,
    resolve,
)
from foamrom.pipeline.stages import assemble, fit, pod, predict, reconstruct, report
from foamrom.pipeline.stages import sweep as sweep_stage
from foamrom.pipeline.store import Store
from foamrom.pipeline.summary import summarise
from foamrom.pipeline.workspace import Workspace
from foamrom.progress import listener

_MODULES = dict(zip(STAGES, (pod, assemble, fit, predict, reconstruct, report), strict=True))
_TRAINING = STAGES[:3]
#: The stored results that a command can build on alone, once the snapshots have been deleted.
_WITHOUT_SNAPSHOTS = {"predict": _TRAINING, "report": STAGES[:5]}


def run(case: str | os.PathLike[str] = ".", stage: str | None = None, **options: Any) -> dict[str, Any]:
    """Build a model of the case, and return the contents of summary.json.

    The options are those of the command line, in snake case: `modes=8`, `hold_out=0.3`, `with_cases=[...]`.
    With a `stage`, the run ends there, and its earlier stages keep the options that they were last given.
    Under mpirun every rank must call it.
    """
    if stage is not None and stage not in STAGES:
        raise UsageError(f"There is no stage '{stage}'. Choose one of {', '.join(STAGES)}.")
    stages = STAGES[: STAGES.index(stage or STAGES[-1]) + 1]
    with _command(case, options, stages, inherits=stages[:-1] if stage else ()) as work:
        _bring_up_to_date(work, stages, _WITHOUT_SNAPSHOTS.get(stage or "", ()))
    return summarise(work.records) | {"output": work.settings.output}


def sweep(case: str | os.PathLike[str], nu: Any, **options: Any) -> dict[str, Any]:
    """Find the limit cycle at each viscosity of `nu` (a list, or "a:b:n"), and return the summary."""
    try:
        viscosities = values.viscosities(nu)
    except ValueError as expected:
        raise UsageError(f"-nu is '{nu}', but a sweep needs {expected}.") from None

    def compute(work: Workspace) -> dict[str, Any]:
        return on_root(work.comm, lambda: sweep_stage.compute(work, viscosities))

    with _command(case, options, _TRAINING, inherits=_TRAINING) as work:
        _bring_up_to_date(work, _TRAINING, _TRAINING)
        _ensure(work, "sweep", sweep_stage.NEEDS, [viscosities, work.settings.model], compute)
        _adopt_published(work)
        if "report" in work.records:
            _ensure(work, "report", report.NEEDS, report.depends_on(work), report.compute)
    return summarise(work.records) | {"output": work.settings.output}


@contextmanager
def _command(
    case: str | os.PathLike[str],
    options: Mapping[str, Any],
    stages: tuple[str, ...],
    inherits: tuple[str, ...],
) -> Iterator[Workspace]:
    """Holds the output folder, and publishes the results at the end.

    The stages that it `inherits` keep the options that they were last given.
    """
    comm = world()
    with failing_together(comm), explained(), single_threaded_blas():
        given = option_layer(options)
        folder = on_root(comm, lambda: case_folder(case))
        dictionary = on_root(comm, lambda: dictionary_layer(folder))
        store = Store(Path(overlaid(dictionary, given).get("output", folder / "rom")))
        with _claimed(store.folder, comm):
            earlier = remembered_layer(on_root(comm, store.last_command), dictionary)
            given = overlaid(of_stages(earlier, inherits), given)
            work = Workspace(folder, resolve(folder, dictionary, given), comm)
            yield work
            _adopt_published(work)
            kept = of_stages(earlier, work.records.keys() - set(stages))
            command = {"dictionary": dictionary, "options": kept | of_stages(given, stages)}
            on_root(comm, lambda: store.publish(work.records, summarise(work.records), command))


@contextmanager
def _claimed(folder: Path, comm: Communicator) -> Iterator[None]:
    locks = []
    on_root(comm, lambda: locks.append(output_folder.claim(folder)))
    try:
        yield
    finally:
        for lock in locks:
            with suppress(OSError):
                output_folder.release(folder, lock)


def _bring_up_to_date(work: Workspace, stages: tuple[str, ...], enough: tuple[str, ...]) -> None:
    """`enough` names the stored stages that will do if the case has no snapshots any more."""
    if not _adopted_without_snapshots(work, enough):
        _check_early(work, stages)
    for name in stages:
        if name == "report":
            _adopt_published(work)
        if name not in work.records or name == "report":
            module = _MODULES[name]
            _ensure(work, name, module.NEEDS, module.depends_on(work), module.compute)


def _adopted_without_snapshots(work: Workspace, enough: tuple[str, ...]) -> bool:
    stored = on_root(work.comm, lambda: work.store.current({}))
    if not enough or not stored.keys() >= set(enough) or has_snapshots(work.case_path, work.comm):
        return False
    listener().say(f"{work.case_path} has no snapshots to train on, so the stored model is used as it is.")
    work.records.update({name: stored[name] for name in enough})
    return True


def _check_early(work: Workspace, stages: tuple[str, ...]) -> None:
    """What would stop a late stage should not wait for the long ones."""
    times = work.inputs[0].times
    if "fit" in stages:
        work.viscosities  # noqa: B018
    if "predict" in stages:
        count_times(times, work.settings, MAX_WRITTEN_TIMES if "reconstruct" in stages else MAX_PREDICTED_TIMES)


def _adopt_published(work: Workspace) -> None:
    work.records = on_root(work.comm, lambda: work.store.current(work.records))


def _ensure(
    work: Workspace,
    stage: str,
    needs: tuple[str, ...],
    inputs: Any,
    compute: Callable[[Workspace], dict[str, Any]],
) -> None:
    comm, store, settings = work.comm, work.store, work.settings.of_stage(stage)
    keys = {name: work.records[name].key for name in needs}
    key = digest([keys, settings, inputs])
    work.records.pop(stage, None)
    if record := on_root(comm, lambda: store.find(stage, key)):
        listener().say(f"{stage}: up to date")
        work.records[stage] = record
        return
    started = time.perf_counter()
    on_root(comm, lambda: store.begin(stage))
    try:
        summary = compute(work)
        comm.barrier()
    except BaseException:
        if comm.is_root:
            with suppress(OSError):
                store.abandon(stage)
        raise
    seconds = time.perf_counter() - started
    summary |= {"settings": settings, "seconds": {stage: seconds}, "ranks": comm.size}
    work.records[stage] = on_root(comm, lambda: store.finish(stage, key, keys, summary))
    listener().say(f"{stage}: done in {seconds:.1f} s")
