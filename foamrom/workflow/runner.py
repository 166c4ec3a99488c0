"""Running stages in order, skipping those that are up to date."""

import os
import time
import warnings
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from foamrom.basis.spectral import SHORTEST_BLOCK
from foamrom.errors import FoamromError, UsageError, explained
from foamrom.limits import MAX_MODES, MAX_PREDICTED_TIMES, MAX_SENSORS, MAX_SNAPSHOTS, MAX_WRITTEN_TIMES
from foamrom.model.model_file import ModelFamily
from foamrom.model.variables import VISCOSITY
from foamrom.openfoam.case.directory import case_folder
from foamrom.openfoam.case.value_tables import read_columns
from foamrom.openfoam.names import PRESSURE, VELOCITY
from foamrom.openfoam.setup.force_settings import match_patches
from foamrom.parallel.communicator import Communicator, failing_together, on_root, world
from foamrom.parallel.threads import single_threaded_blas
from foamrom.progress import listener
from foamrom.workflow import results
from foamrom.workflow.cache.archives import code_version, digest, save_result
from foamrom.workflow.cache.records import Record, Store, claim, release
from foamrom.workflow.postprocessing.derived_fields import FaceFields, require_fields
from foamrom.workflow.postprocessing.forces import require_patches
from foamrom.workflow.postprocessing.scenario import count_times
from foamrom.workflow.postprocessing.stored_basis import StoredBasis
from foamrom.workflow.preparation import case_spectra
from foamrom.workflow.preparation.cases import has_snapshots, open_training_case, read_viscosities
from foamrom.workflow.results import Checks, Outcome, Stage
from foamrom.workflow.settings import checks, layers
from foamrom.workflow.settings.checks import checked
from foamrom.workflow.settings.layers import dictionary_layer, of_stages, option_layer, overlaid, resolve
from foamrom.workflow.settings.options import (
    OPTIONS,
    STAGE_COMMANDS,
    TRAINING_STAGES,
    AnyPath,
    CheckSettings,
    EstimateSettings,
    RunSettings,
    SensorSettings,
    SpectraSettings,
    SweepSettings,
)
from foamrom.workflow.stages import (
    assemble_stage,
    check_stage,
    estimate_stage,
    fit_stage,
    misses_stage,
    outputs_stage,
    pod_stage,
    predict_stage,
    reconstruct_stage,
    report_stage,
    spectra_stage,
    statistics_stage,
    sweep_stage,
)
from foamrom.workflow.summary import summarise
from foamrom.workflow.twin.sensing import Observable, best_places, prescribed_patches
from foamrom.workflow.workspace import Workspace

_STAGES: dict[str, tuple[Stage, Any]] = {
    "pod": (results.POD, pod_stage),
    "assemble": (results.ASSEMBLE, assemble_stage),
    "fit": (results.FIT, fit_stage),
    "outputs": (results.OUTPUTS, outputs_stage),
    "predict": (results.PREDICT, predict_stage),
    "reconstruct": (results.RECONSTRUCT, reconstruct_stage),
}
_NAMES = (*_STAGES, "report")


def run(case: AnyPath = ".", stage: str | None = None, **options: Unpack[RunSettings]) -> dict[str, Any]:
    """Build a model of the case, and return the contents of summary.json.

    The options are those of the command line, in snake case: `modes=8`, `hold_out=0.3`, `with_cases=[...]`.
    With a `stage`, the run ends there, and its earlier stages keep the options that they were last given.
    Under mpirun every rank must call it.
    """
    if stage is not None and stage not in STAGE_COMMANDS:
        raise UsageError(f"There is no stage '{stage}'. Choose one of {', '.join(STAGE_COMMANDS)}.")
    last = ("fit", "outputs") if stage == "fit" else (stage or "report",)
    stages = _NAMES[: _NAMES.index(last[-1]) + 1]
    read = [option.name for option in OPTIONS if option.stage in stages]
    with _command(case, options, read, stages, inherits=stages[: -len(last)] if stage else ()) as work:
        published = _published(work)
        if stage == "report" and "predict" in published and "reconstruct" not in published:
            # The last prediction was for tables alone, and may have far too many times for fields.
            stages = tuple(name for name in stages if name != "reconstruct")
        _bring_up_to_date(work, stages, needs_snapshots=stage not in ("predict", "report"))
        if stage == "reconstruct":
            _renew_report(work)
        elif stage == "predict" and work.records["predict"].pending and "report" in _published(work):
            listener().say("report.html shows the earlier prediction. 'foamrom report' renews it.")
    return summarise(work.records) | {"output": work.settings.output}


def sweep(
    case: AnyPath,
    nu: str | float | Iterable[float] | None = None,
    input: str | None = None,
    values: str | Iterable[float] | None = None,
    inputs: AnyPath | Mapping[str, float] | None = None,
    **options: Unpack[SweepSettings],
) -> dict[str, Any]:
    """Find the limit cycle at each viscosity of `nu` (a list, or "a:b:n"), and return the summary.

    Or hold an `input` at each of its `values`, and find the mean and swing of every output. `nu` is then one number.
    The other `inputs` are held at their values by name, at their means in a table, or else at their trained means.
    """
    request: list[float] | sweep_stage.OverInput
    if input is not None:
        request = sweep_stage.OverInput(
            input,
            checked(f"input {input}", checks.spaced_values, "" if values is None else values),
            option_layer({VISCOSITY: nu}).get(VISCOSITY),
            checked("inputs", checks.values_or_table, inputs),
        )
    elif nu is None or values is not None or inputs is not None:
        raise UsageError("Give -nu a:b:n, or -input NAME a:b:n. Only the second takes -inputs.")
    else:
        request = checked("nu", checks.viscosities, nu)
    with _trained(case, options, SweepSettings) as work:
        _ensure(work, results.SWEEP, sweep_stage.depends_on(work, request), partial(sweep_stage.run, request=request))
    return summarise(work.records) | {"output": work.settings.output}


def statistics(
    case: AnyPath = ".", end_time: float | None = None, **options: Unpack[EstimateSettings]
) -> dict[str, Any]:
    """The means, Reynolds stresses and spectra of a run up to `end_time`, as statistics/ in the output folder.

    Unasked, the run is ten times as long as the record. Returns its "errors" by field, and the "outputs".
    """
    end = option_layer({"end_time": end_time}).get("end_time")
    with _trained(case, options, EstimateSettings) as work:
        inputs = statistics_stage.depends_on(work, end)
        _ensure(work, results.STATISTICS, inputs, partial(statistics_stage.run, end_time=end))
    return summarise(work.records)["statistics"] | {"output": work.settings.output}


def check(case: AnyPath, other: AnyPath, time: Any = None, **options: Unpack[CheckSettings]) -> dict[str, Any]:
    """Run the case's model against the solved case `other`, from its first snapshot and with its inputs and viscosity.

    `time` selects among the snapshots of `other`. Returns the RMS errors of fields and forces, under "rmsErrors".
    """
    comm = world()
    with failing_together(comm), explained():
        ours, theirs = on_root(comm, lambda: [dictionary_layer(case_folder(one)) for one in (case, other)])
        transport = theirs.get("transport") or option_layer(options).get("transport") or ours.get("transport")
        stated = {"case_nu": theirs.get("case_nu"), "transport": transport}
        item = open_training_case(Path(other), stated | option_layer({"time": time}), comm)
    with _trained(case, options, CheckSettings) as work:
        earlier = work.result(results.CHECK) if "check" in work.records else Checks([])
        inputs = check_stage.depends_on(work, item, earlier)
        _ensure(work, results.CHECK, inputs, partial(check_stage.run, item=item, earlier=earlier))
    return summarise(work.records)["checks"][-1]


def estimate(
    case: AnyPath,
    signals: AnyPath | Sequence[AnyPath],
    noise: float = 0.05,
    truth: AnyPath | None = None,
    **options: Unpack[EstimateSettings],
) -> dict[str, Any]:
    """Estimate the whole flow from the file or files of `signals`, and write it as estimate/ in the output folder.

    `noise` is a share of each signal's RMS fluctuation. With the solved case `truth`, the result has its errors.
    """
    paths = [os.path.abspath(path) for path in checked("signals", checks.paths, signals)]
    share = checked("noise", checks.within(lambda value: value >= 0, "a share such as 0.05"), noise)
    request = estimate_stage.Request(paths, share, os.path.abspath(truth) if truth else None)
    with _trained(case, options, EstimateSettings) as work:
        if truth:
            open_training_case(Path(truth), {}, work.comm)  # It refuses what is no unsteady flow.
        inputs = estimate_stage.depends_on(work, request)
        _ensure(work, results.ESTIMATE, inputs, partial(estimate_stage.run, request=request))
    return summarise(work.records)["estimate"] | {"output": work.settings.output}


def sensors(
    case: AnyPath,
    count: int,
    patch: str | Sequence[str] = (),
    field: str | None = None,
    within: str | Iterable[Iterable[float]] | None = None,
    **options: Unpack[SensorSettings],
) -> dict[str, Any]:
    """The best "places" for `count` probes of the "field": U, or p in the cells along each `patch`.

    They keep `within` the box between two corners.
    """
    corners = checked("within", checks.measured("m", checks.box), within)
    count = checked("count", checks.count(MAX_SENSORS), count)
    patterns = [patch] if isinstance(patch, str) else patch
    field = field or (PRESSURE if patterns else VELOCITY)
    with _trained(case, options, SensorSettings) as work:
        observable = estimate_stage.observable(work)
        mesh = observable.basis.mesh
        require_patches(observable.basis.case, mesh, patterns, "to put sensors on")
        patches = list(match_patches(patterns, mesh.patches))
        places = best_places(observable, count, field, patches, corners)
        doubts = list(prescribed_patches(observable, field, patches))
    return {"field": field, "places": places} | ({"warnings": doubts} if doubts else {})


def spectra(
    case: AnyPath = ".",
    field: str = VELOCITY,
    block: int | None = None,
    rank: int | None = None,
    frequencies: str | float | Iterable[float] | None = None,
    **options: Unpack[SpectraSettings],
) -> dict[str, Any]:
    """SPOD and DMD of a `field`, from the snapshots alone. Their modes go to spectra/ in the output folder.

    SPOD averages over blocks of `block` snapshots, and DMD works in `rank` POD modes. Modes are written at the
    `frequencies`, or else at the strongest peaks. Returns the spectra, under "spod" and "dmd", and the "modes" written.
    """
    asked = case_spectra.Request(
        field,
        block=checked("block", checks.count(MAX_SNAPSHOTS, SHORTEST_BLOCK), block),
        rank=checked("rank", checks.count(MAX_MODES), rank),
        frequencies=checked("frequencies", checks.frequencies, frequencies),
    )
    # Its choice of snapshots is its own, and must not reach the model whose report it renews.
    chosen = option_layer({name: options.get(name) for name in ("time", "with_cases", "start_up")})
    others = {name: value for name, value in options.items() if name not in chosen}
    with _command(case, others, ("output",), stages=(), inherits=tuple(_STAGES)) as work:
        request = replace(
            asked,
            time=(on_root(work.comm, lambda: dictionary_layer(work.case_path)) | chosen).get("time"),
            with_cases=chosen.get("with_cases", ()),
            keeps_start_up=chosen.get("start_up") == "keep",
        )
        cases = case_spectra.open_runs(work.case_path, request, work.comm)
        inputs = spectra_stage.depends_on(work, cases, request)
        _ensure(work, results.SPECTRA, inputs, partial(spectra_stage.run, cases=cases, request=request))
        _renew_report(work)
    return work.records["spectra"].summary["spectra"] | {"output": work.settings.output}


def record_control(case: Path, outcome: Outcome, **options: Unpack[CheckSettings]) -> None:
    """Add a finished control to the summary and the report of the case's model."""
    with _trained(case, options, CheckSettings, inherits=(*TRAINING_STAGES, "predict")) as work:
        _ensure(work, results.CONTROL, outcome.summary, lambda _: outcome)
        # The model had to be built anew, and its report needs a prediction.
        if _has_report(work) and "predict" not in work.records:
            try:
                _ensure(work, results.PREDICT, predict_stage.depends_on(work), predict_stage.run)
            except FoamromError as error:
                listener().warn(f"The last prediction cannot be repeated for the report. {error}")


def current_output(case: Path, **options: Unpack[CheckSettings]) -> Path:
    """The folder of the case's model, once that is up to date."""
    with _trained(case, options, CheckSettings) as work:
        return Path(work.settings.output)


def fit_dynamics(case: Path, **options: Any) -> tuple[StoredBasis, ModelFamily]:
    """The basis and the model that `run` would make, without the model's outputs."""
    stages = ("pod", "assemble", "fit")
    with _command(case, options, options, stages, inherits=()) as work:
        _bring_up_to_date(work, stages, needs_snapshots=True)
    stored = Workspace(case, work.settings, work.comm)
    stored.records = _published(stored)
    return stored.load_basis(), stored.result(results.FIT).family(stored.result(results.ASSEMBLE))


def stored_observable(output: Path) -> Observable:
    """The result in an output folder, as it is."""
    return estimate_stage.observable(_stored(output))


def stored_fields(output: Path) -> tuple[Observable, FaceFields]:
    work = _stored(output)
    return estimate_stage.observable(work), work.load_face_fields()


def _stored(output: Path) -> Workspace:
    work = Workspace(output, resolve(output, {}, {"output": str(output)}), Communicator())
    work.records = _published(work)
    if "outputs" not in work.records:
        raise FoamromError(f"{output}: its folder work/ is missing or incomplete. Make it again with 'foamrom run'.")
    return work


@contextmanager
def _trained(
    case: AnyPath, options: Mapping[str, Any], accepted: type, inherits: tuple[str, ...] = TRAINING_STAGES
) -> Iterator[Workspace]:
    """For a command that uses the model as it was last built, and may add to its report."""
    with _command(case, options, accepted.__annotations__, TRAINING_STAGES, inherits) as work:
        _bring_up_to_date(work, TRAINING_STAGES, needs_snapshots=False)
        work.records = _published(work)
        yield work
        _renew_report(work)


@contextmanager
def _command(
    case: AnyPath, options: Mapping[str, Any], read: Container[str], stages: tuple[str, ...], inherits: tuple[str, ...]
) -> Iterator[Workspace]:
    """Holds the output folder, and publishes the results at the end.

    `read` names the options that it reads. The stages that it `inherits` keep those that they were last given.
    """
    comm = world()
    with failing_together(comm), explained(), single_threaded_blas():
        folder = on_root(comm, lambda: case_folder(case))
        typed = on_root(comm, lambda: option_layer(options, folder))
        dictionary = on_root(comm, lambda: dictionary_layer(folder))
        store = Store(Path(overlaid(dictionary, typed).get("output", folder / "rom")))
        with _claimed(store.folder, comm):
            earlier = layers.remembered_layer(on_root(comm, store.last_command), dictionary)
            in_force = overlaid(of_stages(earlier, inherits), typed)
            work = Workspace(folder, resolve(folder, dictionary, in_force), comm)
            yield work
            work.records = _published(work)
            if "report" not in work.records and _has_report(work):
                listener().say("report.html was of the earlier model, and is gone. 'foamrom report' makes a new one.")
            of_other_stages = of_stages(earlier, work.records.keys() - set(stages))
            command = {"dictionary": dictionary, "options": of_other_stages | of_stages(in_force, stages)}
            on_root(comm, lambda: store.publish(work.records, summarise(work.records), command))
        stage_summary = summarise({name: work.records[name] for name in stages if name in work.records})
        idle = layers.idle_settings(dictionary, typed, stage_summary) if stages else ()
        for text in (*layers.unread_options(typed, read), *idle):
            warnings.warn(text, stacklevel=4)


@contextmanager
def _claimed(folder: Path, comm: Communicator) -> Iterator[None]:
    locks = []
    on_root(comm, lambda: locks.append(claim(folder)))
    try:
        yield
    finally:
        for lock in locks:
            with suppress(OSError):
                release(folder, lock)


def _bring_up_to_date(work: Workspace, stages: tuple[str, ...], needs_snapshots: bool) -> None:
    """A command that needs no snapshots builds on the stored results alone, once the snapshots have been deleted."""
    stored = _published(work)
    built_on = stages if stages[-1] == "outputs" else stages[:-1]
    if needs_snapshots or not stored.keys() >= set(built_on) or has_snapshots(work.case_path, work.comm):
        _check_early(work, stages)
    else:
        listener().say(f"{work.case_path} has no snapshots to train on, so the stored model is used as it is.")
        work.records = {name: stored[name] for name in built_on}
    for name in stages:
        if name == "predict" and name not in work.records and work.settings.ensemble:
            _ensure(work, results.MISSES, misses_stage.depends_on(work), misses_stage.run)
        if name == "report":
            _make_report(work)
        elif name not in work.records:
            stage, module = _STAGES[name]
            _ensure(work, stage, module.depends_on(work), module.run)


def _check_early(work: Workspace, stages: tuple[str, ...]) -> None:
    """What would stop a late stage should not wait for the long ones."""
    times = work.open_cases()[0].times
    if "fit" in stages:
        read_viscosities(work.open_cases(), work.comm)
    if "outputs" in stages and (names := [*(work.settings.fields or ()), *work.settings.face_fields]):
        require_fields(work.snapshot_reader(), work.open_cases(), names)
    if "predict" in stages and (inputs := work.settings.inputs):
        on_root(work.comm, lambda: len(read_columns(Path(inputs))))
    if "predict" in stages and not work.settings.start:
        writes_all = "reconstruct" in stages and work.settings.writes_all_times
        count_times(times, work.settings, MAX_WRITTEN_TIMES if writes_all else MAX_PREDICTED_TIMES)


def _published(work: Workspace) -> dict[str, Record]:
    """This command's results, and the earlier ones that they leave valid."""
    return on_root(work.comm, lambda: work.store.current(work.records))


def _has_report(work: Workspace) -> bool:
    return on_root(work.comm, (work.store.folder / "report.html").is_file)


def _renew_report(work: Workspace) -> None:
    if _has_report(work) and "predict" in _published(work):
        _make_report(work)


def _make_report(work: Workspace) -> None:
    work.records = _published(work)
    _ensure(work, results.REPORT, report_stage.depends_on(work), report_stage.run)


def _ensure(work: Workspace, stage: Stage, inputs: Any, compute: Callable[[Workspace], Outcome]) -> None:
    comm = work.comm
    store = work.store
    name = stage.name
    settings = work.settings.of_stage(name)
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
