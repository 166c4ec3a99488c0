"""Running stages in order, skipping those that are up to date."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, cast

from foamrom.errors import FoamromError, UsageError, explained
from foamrom.limits import MAX_PREDICTED_TIMES, MAX_SENSORS, MAX_WRITTEN_TIMES
from foamrom.openfoam.case.directory import case_folder
from foamrom.openfoam.case.value_tables import read_value_table
from foamrom.openfoam.setup.force_settings import match_patches
from foamrom.parallel.communicator import Communicator, world
from foamrom.parallel.failure import failing_together, on_root
from foamrom.parallel.threads import single_threaded_blas
from foamrom.progress import listener
from foamrom.workflow.cache import output_folder
from foamrom.workflow.cache.keys import code_version, digest
from foamrom.workflow.cache.records import Store
from foamrom.workflow.cache.result_files import save_result
from foamrom.workflow.postprocessing.forces import require_patches
from foamrom.workflow.postprocessing.schedule import count_times
from foamrom.workflow.preparation.cases import has_snapshots, open_training_case, read_viscosities
from foamrom.workflow.results import (
    ASSEMBLE,
    CHECK,
    CONTROL,
    ESTIMATE,
    FIT,
    OUTPUTS,
    POD,
    PREDICT,
    RECONSTRUCT,
    REPORT,
    SWEEP,
    Checks,
    Outcome,
    Stage,
)
from foamrom.workflow.settings import checks
from foamrom.workflow.settings.checks import checked
from foamrom.workflow.settings.layers import (
    dictionary_layer,
    of_stages,
    option_layer,
    overlaid,
    remembered_layer,
    resolve,
)
from foamrom.workflow.settings.options import STAGE_COMMANDS, TRAINING_STAGES
from foamrom.workflow.stages import (
    assemble_stage,
    check_stage,
    estimate_stage,
    fit_stage,
    outputs_stage,
    pod_stage,
    predict_stage,
    reconstruct_stage,
    report_stage,
    sweep_stage,
)
from foamrom.workflow.summary import summarise
from foamrom.workflow.twin.placement import best_places
from foamrom.workflow.twin.sensing import Observable
from foamrom.workflow.workspace import Workspace

_STAGES = {
    stage.name: (stage, module)
    for stage, module in (
        (POD, pod_stage),
        (ASSEMBLE, assemble_stage),
        (FIT, fit_stage),
        (OUTPUTS, outputs_stage),
        (PREDICT, predict_stage),
        (RECONSTRUCT, reconstruct_stage),
        (REPORT, report_stage),
    )
}
_NAMES = tuple(_STAGES)
#: The stored results that a command can build on alone, once the snapshots have been deleted.
_WITHOUT_SNAPSHOTS = {"predict": TRAINING_STAGES, "report": _NAMES[:-1]}


def run(case: str | os.PathLike[str] = ".", stage: str | None = None, **options: Any) -> dict[str, Any]:
    """Build a model of the case, and return the contents of summary.json.

    The options are those of the command line, in snake case: `modes=8`, `hold_out=0.3`, `with_cases=[...]`.
    With a `stage`, the run ends there, and its earlier stages keep the options that they were last given.
    Under mpirun every rank must call it.
    """
    if stage is not None and stage not in STAGE_COMMANDS:
        raise UsageError(f"There is no stage '{stage}'. Choose one of {', '.join(STAGE_COMMANDS)}.")
    last = ("fit", "outputs") if stage == "fit" else (stage or "report",)
    stages = _NAMES[: _NAMES.index(last[-1]) + 1]
    with _command(case, options, stages, inherits=stages[: -len(last)] if stage else ()) as work:
        _bring_up_to_date(work, stages, _WITHOUT_SNAPSHOTS.get(stage or "", ()))
    return summarise(work.records) | {"output": work.settings.output}


def sweep(case: str | os.PathLike[str], nu: Any, **options: Any) -> dict[str, Any]:
    """Find the limit cycle at each viscosity of `nu` (a list, or "a:b:n"), and return the summary."""
    try:
        viscosities = checks.viscosities(nu)
    except ValueError as expected:
        raise UsageError(f"-nu is '{nu}', but a sweep needs {expected}.") from None

    with _command(case, options, TRAINING_STAGES, inherits=TRAINING_STAGES) as work:
        _bring_up_to_date(work, TRAINING_STAGES, TRAINING_STAGES)
        _ensure(work, SWEEP, [viscosities, work.settings.model], partial(sweep_stage.run, viscosities=viscosities))
        _renew_report(work)
    return summarise(work.records) | {"output": work.settings.output}


def check(
    case: str | os.PathLike[str], other: str | os.PathLike[str], time: Any = None, **options: Any
) -> dict[str, Any]:
    """Run the case's model against the solved case `other`, from its first snapshot and with its inputs and viscosity.

    `time` selects among the snapshots of `other`. Returns the RMS errors of fields and forces, under "rmsErrors".
    """
    with _command(case, options, TRAINING_STAGES, inherits=TRAINING_STAGES) as work:
        own = on_root(work.comm, lambda: dictionary_layer(case_folder(other)))
        item = open_training_case(
            Path(other), {"case_nu": own.get("case_nu")} | option_layer({"time": time}), work.comm
        )
        _bring_up_to_date(work, TRAINING_STAGES, TRAINING_STAGES)
        _adopt_published(work)
        earlier = work.result(CHECK) if "check" in work.records else Checks([])
        _ensure(
            work,
            CHECK,
            check_stage.depends_on(work, item, earlier),
            partial(check_stage.run, item=item, earlier=earlier),
        )
        _renew_report(work)
    return summarise(work.records)["checks"][-1]


def estimate(
    case: str | os.PathLike[str],
    signals: Any,
    noise: float = 0.05,
    truth: str | os.PathLike[str] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Estimate the whole flow from the file or files of `signals`, and write it as estimate/ in the output folder.

    `noise` is a share of each signal's RMS fluctuation. With the solved case `truth`, the result has its errors.
    """
    paths = [os.path.abspath(path) for path in checked("signals", checks.paths, signals)]
    share = checked("noise", checks.within(lambda value: value >= 0, "a share such as 0.05"), noise)
    request = estimate_stage.Request(paths, share, os.path.abspath(truth) if truth else None)
    with _command(case, options, TRAINING_STAGES, inherits=TRAINING_STAGES) as work:
        _bring_up_to_date(work, TRAINING_STAGES, TRAINING_STAGES)
        _ensure(work, ESTIMATE, estimate_stage.depends_on(work, request), partial(estimate_stage.run, request=request))
        _renew_report(work)
    return summarise(work.records)["estimate"] | {"output": work.settings.output}


def sensors(
    case: str | os.PathLike[str], count: int, patch: str | Sequence[str] = (), field: str | None = None, **options: Any
) -> dict[str, Any]:
    """The best "places" for `count` probes of the "field": U, or p in the cells along each `patch`."""
    number, patterns = checked("count", checks.count(MAX_SENSORS), count), [patch] if isinstance(patch, str) else patch
    with _command(case, options, TRAINING_STAGES, inherits=TRAINING_STAGES) as work:
        _bring_up_to_date(work, TRAINING_STAGES, TRAINING_STAGES)
        seen, name = estimate_stage.observable(work), field or ("p" if patterns else "U")
        require_patches(seen.basis.case, seen.basis.mesh, patterns, "to put sensors on")
        places = best_places(seen, number, name, list(match_patches(patterns, seen.basis.mesh.patches)))
    return {"field": name, "places": places}


def stored_observable(output: Path) -> Observable:
    """The result in an output folder, as it is."""
    work = Workspace(output, resolve(output, {}, {"output": str(output)}), Communicator())
    _adopt_published(work)
    if "outputs" not in work.records:
        raise FoamromError(f"{output}: its folder work/ is missing or incomplete. Make it again with 'foamrom run'.")
    return estimate_stage.observable(work)


def record_control(case: Path, outcome: Outcome, **options: Any) -> None:
    """Add a finished control to the summary and the report of the case's model."""
    with _command(case, options, TRAINING_STAGES, inherits=TRAINING_STAGES) as work:
        _bring_up_to_date(work, TRAINING_STAGES, TRAINING_STAGES)
        _ensure(work, CONTROL, outcome.summary, lambda _: outcome)
        _renew_report(work)


def _renew_report(work: Workspace) -> None:
    _adopt_published(work)
    if "report" in work.records:
        _ensure(work, REPORT, report_stage.depends_on(work), report_stage.run)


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
            stage, module = _STAGES[name]
            _ensure(work, stage, module.depends_on(work), module.run)


def _adopted_without_snapshots(work: Workspace, enough: tuple[str, ...]) -> bool:
    stored = on_root(work.comm, lambda: work.store.current({}))
    if not enough or not stored.keys() >= set(enough) or has_snapshots(work.case_path, work.comm):
        return False
    listener().say(f"{work.case_path} has no snapshots to train on, so the stored model is used as it is.")
    work.records.update({name: stored[name] for name in enough})
    return True


def _check_early(work: Workspace, stages: tuple[str, ...]) -> None:
    """What would stop a late stage should not wait for the long ones."""
    times = work.open_cases()[0].times
    if "fit" in stages:
        read_viscosities(work.open_cases(), work.comm)
    if "predict" in stages and work.settings.inputs:
        on_root(work.comm, lambda: read_value_table(Path(cast(str, work.settings.inputs))).path)
    if "predict" in stages and not work.settings.start:
        count_times(times, work.settings, MAX_WRITTEN_TIMES if "reconstruct" in stages else MAX_PREDICTED_TIMES)


def _adopt_published(work: Workspace) -> None:
    work.records = on_root(work.comm, lambda: work.store.current(work.records))


def _ensure(work: Workspace, stage: Stage, inputs: Any, compute: Callable[[Workspace], Outcome]) -> None:
    comm, store, name, settings = work.comm, work.store, stage.name, work.settings.of_stage(stage.name)
    keys = {need: work.records[need].key for need in stage.needs}
    key = digest([on_root(comm, code_version), keys, settings, inputs])
    work.records.pop(name, None)
    if record := on_root(comm, lambda: store.find(name, key)):
        listener().say(f"{name}: up to date")
        work.records[name] = record
        return
    if not keys and on_root(comm, lambda: (earlier := store.read(name)) and earlier.code != code_version()):
        listener().say("Another version of foamrom made the stored results, so they are computed again.")
    started = time.perf_counter()
    on_root(comm, lambda: store.begin(name))
    try:
        outcome = compute(work)
        if outcome.result is not None:
            on_root(comm, lambda: save_result(work.fields(stage).path, outcome.result))
        comm.barrier()
    except BaseException:
        if comm.is_root:
            with suppress(OSError):
                store.abandon(name)
        raise
    seconds = time.perf_counter() - started
    chosen = settings | outcome.summary.get("settings", {})
    summary = outcome.summary | {"settings": chosen, "seconds": {name: seconds}, "ranks": comm.size}
    work.records[name] = on_root(comm, lambda: store.finish(name, key, keys, summary))
    listener().say(f"{name}: done in {seconds:.1f} s")
