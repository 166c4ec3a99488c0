"""Driving a scalar's conditions and sources: what the solver then does, and whether the signals suit heat."""

import json
from pathlib import Path

import numpy as np
import pytest
from support.flows import box_mesh, decompose, new_case, write_snapshot, write_text
from support.heated_duct import BOUSSINESQ, CARRIED, FROZEN, STEP, THERMAL, fixed, following, found_in, heated_duct
from support.results import field_of, time_names

import foamrom
from foamrom.discretisation.mesh.local_mesh import load_local_mesh
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.running.batch import solve
from foamrom.openfoam.running.restarted_functions import count_in_steps
from foamrom.openfoam.setup.scalar_sources import source_strengths
from foamrom.parallel.communicator import Communicator
from foamrom.workflow.excitation.design import design_runs
from foamrom.workflow.excitation.driven import Wish, driven_inputs, named_drive
from foamrom.workflow.excitation.response_time import response_time
from foamrom.workflow.excitation.runs import RunPlan, check_signal, prepare_run, write_drive_table
from foamrom.workflow.excitation.start import find_start
from foamrom.workflow.preparation.scalar_inputs import case_transport

pytestmark = pytest.mark.openfoam

WALL = "type externalWallHeatFluxTemperature; kappaMethod fluidThermo; value uniform 300; mode "
MIXED = "type mixed; refValue uniform 320; refGradient uniform 0; valueFraction uniform 0.3; value uniform 300;"
# The solver's own times, from the case's last one on.
TIMES = np.linspace(0.2, 1, 17)
SWING = np.sin(5 * (TIMES - 0.2))


def coil(rates, more=""):
    settings = f"selectionMode all; volumeMode absolute; {more} injectionRateSuSp {{ {rates}; }}"
    return f"coil {{ type scalarSemiImplicitSource; {settings} }}"


def driven(case, name, values, pieces=1):
    """The run, with a restart and a table of its own for each piece."""
    start = find_start(case, case, 32 * STEP)
    drive = named_drive(start, name)
    run = case.with_name(f"run{pieces}")
    prepare_run(start, RunPlan(run.name, TIMES[0], TIMES[-1], drives=[(drive, np.full(2, drive.centre))]), run)
    if pieces > 1:
        count_in_steps(run, np.ptp(TIMES), np.ptp(TIMES) / pieces)
    length = (len(TIMES) - 1) // pieces
    for first in range(0, len(TIMES) - 1, length):
        piece = slice(first, first + length + 1)
        write_drive_table(run, drive, TIMES[piece], values[piece])
        solve(run, start.solver, TIMES[piece][-1])
    write_drive_table(run, drive, TIMES, values)
    check_signal(start, run, drive, TIMES, values)
    return run


def mean_temperatures(run):
    return np.array([field_of(run, name, "T").internal.mean() for name in time_names(run)])


@pytest.mark.parametrize(
    ("solver", "settings", "name", "centre", "warming"),
    [
        (FROZEN, {"bottom": "type fixedGradient; gradient uniform 20;"}, "bottom_T", 20, 0.05),
        (FROZEN, {"options": coil("T (3 0)", "timeStart 0; duration 0.3;")}, "coil", 3, 0.5),
        (THERMAL, {"options": coil("h (4000 0)")}, "coil", 4000, 1 / 4000),
        (THERMAL, {"bottom": f"{WALL} flux; q uniform 900;"}, "bottom_T", 900, 2 / 4000),
        (THERMAL, {"bottom": f"{WALL} power; Q 900;"}, "bottom_T", 900, 1 / 4000),
    ],
)
def test_a_still_fluid_warms_by_what_the_signal_supplies(tmp_path, solver, settings, name, centre, warming):
    """`warming` is in K/s for a unit of the input: the box has 2 m³, a floor of 2 m², and holds 4000 J/K."""
    case = heated_duct(tmp_path / "case", solver, 0.2, speed=0, left="type zeroGradient;", **settings)
    values = centre * (1 + 2 * SWING)
    run = driven(case, name, values, pieces=2)
    np.testing.assert_allclose(
        np.diff(mean_temperatures(run)) / STEP, warming * values[1:], atol=0.01 * warming * centre
    )
    (signal,) = found_in(case, run)[2].signals
    assert signal.name == name
    np.testing.assert_allclose(signal.values[-16:], values[1:], atol=1e-6 * centre)


@pytest.mark.parametrize(
    ("solver", "patch", "condition", "fraction"),
    [
        (FROZEN, "bottom", MIXED, 0.3),
        (FROZEN, "left", "type inletOutlet; inletValue uniform 320; value uniform 320;", 1),
        # The wall's h is as large as the conductance to its cells.
        (THERMAL, "bottom", f"{WALL} coefficient; h uniform 1200; Ta constant 320;", 0.5),
    ],
)
def test_a_wall_lies_between_its_cells_and_the_signal(tmp_path, solver, patch, condition, fraction):
    values = 320 + 9 * SWING
    run = driven(heated_duct(tmp_path / "case", solver, 0.2, **{patch: condition}), f"{patch}_T", values, pieces=2)
    for time, value in zip(time_names(run)[1:], values[1:], strict=True):
        field = field_of(run, time, "T")
        cells = field.internal.reshape(10, 6)[:, 0] if patch == "bottom" else 0.0
        np.testing.assert_allclose(field.patches[patch].values[:, 0], cells + fraction * (value - cells), atol=0.01)


def test_a_function_objects_scalar_goes_on_through_restarts(tmp_path):
    controls = "resetOnStartUp true; writeControl runTime; writeInterval 50;"
    case = heated_duct(tmp_path / "case", CARRIED, 0.2, options=coil("T (3 0)"), speed=0, left="type zeroGradient;")
    path = case / "system/controlDict"
    path.write_text(path.read_text().replace("field T;", f"field T; {controls}"))
    values = 3 + 2 * SWING
    warmed = mean_temperatures(driven(case, "coil", values, pieces=4))
    # The last time holds the scalar of the step before, like any other.
    assert warmed[-1] - warmed[0] == pytest.approx(STEP * values[1:-1].sum() / 2, rel=1e-6)


@pytest.mark.mpi
def test_a_speed_and_temperatures_are_driven_together_in_a_decomposed_case(tmp_path):
    profile = 'type exprFixedValue; valueExpr "300 + 10*pos().y()"; value uniform 300;'
    walls = {"bottom": following(lambda t: 305 + 4 * t), "top": following(lambda t: 295 - 2 * t)}
    case = decompose(heated_duct(tmp_path / "case", BOUSSINESQ, 0.5, left=profile, **walls), (2, 1, 1))
    start = find_start(case, tmp_path, 1.0)
    wishes = [Wish("left", 0.2), Wish("left_T", 3), Wish("bottom_T", ends=(302, 312))]
    design = design_runs(start, driven_inputs(start, wishes, None), None, 0, 1.0)
    (recipe,) = design.standard_runs(2, count=1)
    plan = design.plan(recipe)
    prepare_run(start, plan, tmp_path / "run")
    solve(tmp_path / "run", start.solver, plan.end)
    signals = found_in(tmp_path / "run")[2].signals
    assert [signal.name for signal in signals] == ["left", "left_T", "bottom_T"]
    for signal, asked in zip(signals, design.signals(recipe), strict=True):
        at_snapshots = np.interp(np.linspace(0, 1, len(signal.values)), np.linspace(0, 1, len(asked)), asked)
        np.testing.assert_allclose(signal.values, at_snapshots, rtol=1e-5)
    assert dict(signals[2].followers) == {"top": pytest.approx(-0.5, abs=1e-3)}


@pytest.fixture(scope="module")
def warm_floor(tmp_path_factory):
    return heated_duct(tmp_path_factory.mktemp("floor") / "case", BOUSSINESQ, bottom=fixed(310))


def test_a_disturbed_start_has_no_temperature_that_the_case_has_not(warm_floor, tmp_path):
    start = find_start(warm_floor, tmp_path, 1.0)
    prepare_run(start, RunPlan("run", 1, 1.2, disturbance=(9, 0)), tmp_path / "run")
    own, disturbed = (field_of(case, "1", "T").internal for case in (warm_floor, tmp_path / "run"))
    assert 300 - 0.1 < own.min() <= disturbed.min() and disturbed.max() == 310 > own.max()
    solve(tmp_path / "run", start.solver, 1.2)
    assert field_of(tmp_path / "run", "1.2", "T").internal.max() < 310.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input": "top_T"}, "its condition, zeroGradient, is given nothing. Make it a fixedValue"),
        ({"input": "floor_T"}, r"has no input floor_T. Give a patch \(left, right, bottom, top\), or PATCH_FIELD"),
        ({"input": "bottom_T", "amplitude": ()}, "bottom_T does not vary in the case"),
    ],
)
def test_what_cannot_be_driven_is_refused(warm_floor, tmp_path, options, message):
    with pytest.raises(foamrom.FoamromError, match=message):
        foamrom.excite(warm_floor, tmp_path / "runs", **{"amplitude": 5} | options)
    assert not (tmp_path / "runs").exists()


def test_the_runs_of_a_slow_scalar_let_it_reach_both_ends_and_still_shake_it(tmp_path):
    """Nothing flows, so the box answers like one of first order, in 4 L² / (π² D)."""
    case = heated_duct(tmp_path / "case", FROZEN, 0.2, speed=0)
    start = find_start(case, tmp_path, None)
    design = design_runs(start, driven_inputs(start, [Wish("left_T", 10)], None), None, 0, None)
    lag = 4 * 2**2 / (np.pi**2 * 0.05)
    followed = []
    quick = []
    for recipe in design.standard_runs(design.usual_periods):
        (values,) = design.signals(recipe)
        step = design.duration(recipe.periods) / len(values)
        memory = np.exp(-np.arange(len(values)) * step / lag) * step / lag
        followed.append(np.convolve(values - 300, memory)[: len(values)])
        quick.append(np.abs(np.diff(values)).max() / step)
    assert np.min(followed) < -6 and np.max(followed) > 6
    assert min(quick) > 5 * 10 / lag


@pytest.mark.parametrize(
    ("counts", "speed", "patches", "exact"),
    [
        ((40, 4, 1), 0, ["left"], 4 / np.pi**2),
        ((120, 120, 1), 0, ["left"], 4 / np.pi**2),
        ((20, 20, 1), 0, [], 1 / np.pi**2),
        # The ages are x/U, and their mean weighted by themselves is two thirds of the oldest.
        ((80, 2, 1), 500, ["left"], 2 / 3 / 500),
    ],
)
def test_the_response_time_is_that_of_conduction_or_of_passing_through(tmp_path, counts, speed, patches, exact):
    new_case(tmp_path, box := box_mesh(counts))
    write_snapshot(tmp_path, box, 1, "U", np.zeros_like)
    mesh = load_local_mesh(open_case(tmp_path), Communicator())
    held = np.isin(range(mesh.halo.size), mesh.ghosts_on(patches)).astype(float)
    velocity = np.tile((speed, 0.0, 0.0), (len(mesh.centres), 1))
    assert response_time(mesh, [velocity], np.ones(len(mesh.centres)), held) == pytest.approx(exact, rel=0.05)


def test_an_accuracy_is_that_of_the_scalar_as_a_check_finds_it(tmp_path):
    case = heated_duct(tmp_path / "case", FROZEN, 4, bottom="type fixedGradient; gradient uniform 20;")
    runs = tmp_path / "runs"
    foamrom.excite(case, runs, input="bottom_T", range="10:40", accuracy=0.05, periods=12)
    outcome = json.loads((runs / "excite.json").read_text())["accuracy"]
    foamrom.run(case, "fit", with_cases=[runs], output=runs / ".model")
    checks = [foamrom.check(case, run, output=runs / ".model") for run in (runs / "unseen").iterdir()]
    assert outcome["isMet"] and len(checks) == 3
    assert outcome["error"] == pytest.approx(max(check["rmsErrors"]["T"] for check in checks), rel=1e-5)


def test_a_source_that_takes_functions_of_time_gets_the_table_in_place_of_its_own(tmp_path):
    """This OpenFOAM cannot solve it, so its run is only read."""
    case = heated_duct(tmp_path / "case", FROZEN, 0.5)
    rates = "explicit { type table; values ((0 0) (0.33 6) (9 6)); outOfBounds repeat; } implicit -2;"
    settings = f"selectionMode all; volumeMode specific; sources {{ T {{ {rates} }} }}"
    write_text(case / "constant/fvOptions", f"coil {{ type scalarSemiImplicitSource; {settings} }}")
    start = find_start(case, tmp_path, 1.0)
    (item,) = driven_inputs(start, [], None)
    assert item.drive.name == "coil" and item.record(np.array([0.22, 0.33])) == pytest.approx([4, 6])
    prepare_run(start, RunPlan("run", 0.5, 1.5, drives=[(item.drive, np.array([6.0, 2.0]))]), run := tmp_path / "run")
    (source,) = case_transport(open_case(run)).scalars[0].sources
    assert source.growth == -2
    assert source_strengths(open_case(run), source, [1, 7]) == pytest.approx([4, 2])


def test_runs_that_were_begun_without_regard_to_a_scalar_keep_their_length(tmp_path):
    case = heated_duct(tmp_path / "case", CARRIED, 0.2)
    controls = case / "system/controlDict"
    with_scalar = controls.read_text()
    controls.write_text(with_scalar.replace("field T;", "field T; enabled false;"))
    runs = foamrom.excite(case, tmp_path / "runs", "left", 0.1, period=0.05)
    before = [time_names(Path(run)) for run in runs]
    controls.write_text(with_scalar)
    assert foamrom.excite(case, tmp_path / "runs", "left", 0.1, period=0.05) == runs
    assert [time_names(Path(run)) for run in runs] == before
    start = find_start(case, tmp_path, 0.05)
    assert design_runs(start, driven_inputs(start, [Wish("left", 0.1)], None), None, 0, 0.05).usual_periods > 100
