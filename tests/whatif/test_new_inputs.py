"""A model with inputs, against pimpleFoam runs that it never saw."""

import shutil

import numpy as np
import pytest
from foamlib import FoamCase
from support import processes
from support.duct import duct, from_time, gust, table
from support.flows import decompose, wave_case
from support.results import field_of, read_table, summary_of, time_names

import foamrom
from foamrom.cli.main import main

pytestmark = [pytest.mark.openfoam, pytest.mark.xdist_group("whatif")]
TIMES = np.linspace(4, 10, 601)


def write_inputs(path, header="time,left", function=gust, times=TIMES, separator=","):
    path.write_text(header + "\n" + "".join(f"{time:.6g}{separator}{function(time):.9g}\n" for time in times))
    return path


def cell_values(case, name):
    return np.array([field_of(case, time, name).internal for time in time_names(case)[1:]])


def rms_error(ours, theirs):
    return np.sqrt(np.sum((ours - theirs) ** 2) / np.sum((theirs - theirs.mean(axis=0)) ** 2))


def errors_of(check):
    """Without those of outputs that do not swing."""
    return {name: error for name, error in check["rmsErrors"].items() if error is not None}


def test_a_new_signal_is_predicted_and_the_check_tells_the_error_of_the_written_fields(driven, output, tmp_path):
    case, inputs = driven / "case", write_inputs(tmp_path / "gust.csv")
    foamrom.run(case, "reconstruct", output=output, start=driven / "gusty/4", inputs=inputs, write_interval=0.05)
    errors = {name: rms_error(*(cell_values(c, name) for c in (output / "fields", driven / "gusty"))) for name in "Up"}
    assert errors["U"] < 0.03 and errors["p"] < 0.05
    np.testing.assert_allclose(field_of(output / "fields", "7.5", "U").patches["left"].values[:, 0], gust(7.5), 1e-6)

    # The drag is mostly added mass.
    ours, theirs = read_table(output / "forceCoeffs.dat"), read_table(next(driven.glob("gusty/postP*/forces/0/coef*")))
    assert rms_error(ours["Cd"][1:], np.interp(ours["Time"][1:], theirs["Time"], theirs["Cd"])) < 0.05

    checked = foamrom.check(case, FoamCase(driven / "gusty"), output=output)
    assert checked["rmsErrors"]["U"] == pytest.approx(errors["U"], rel=0.1) and not checked["warnings"]
    assert checked["rmsErrors"]["Cd"] < 0.05


def test_the_report_shows_each_checked_run(driven, output):
    for other in ("gusty", "runs/run1"):
        assert main(["check", str(driven / other), "-case", str(driven / "case"), "-output", str(output)]) == 0
    page = (output / "report.html").read_text()
    assert "Checked against gusty" in page and "Checked against run1" in page and 'id="check1"' in page
    assert page.count('<figure class="film">') == 3


@pytest.mark.filterwarnings("ignore:The state leaves")
def test_python_takes_a_function_a_number_or_values(driven):
    model, times = foamrom.load(driven / "case"), np.linspace(4, 7, 121)
    (item,) = model.inputs
    assert (item.name, item.unit) == ("left", "m/s") and 0.69 < item.low < 0.75 and 1.25 < item.high < 1.31
    states = model.predict(times, inputs={"left": gust}, start_time=4)
    sampled = model.predict(times, inputs={"left": gust(times)}, start_time=4)
    np.testing.assert_allclose(sampled, states, atol=1e-3 * np.abs(states).max())
    np.testing.assert_allclose(
        model.outputs(states)["Cd"], model.outputs(np.array(states), {"left": gust}, times)["Cd"]
    )
    held = model.predict(times, inputs={"left": 1.1}, start_time=4)
    np.testing.assert_allclose(held, model.predict(times, inputs={"left": lambda t: 1.1}, start_time=4))
    with pytest.warns(foamrom.ExtrapolationWarning, match=r"left leaves its trained range .* at t = 5\.[67]"):
        model.predict(times, inputs={"left": lambda t: 1 + 0.2 * min(t - 4, 2)}, start_time=4)
    with pytest.raises(foamrom.FoamromError, match="no input 'inlet': it has left"):
        model.predict(times, inputs={"inlet": 1}, start_time=4)


@pytest.mark.filterwarnings("ignore:.*The state leaves")
def test_many_signals_in_one_call_are_the_single_runs(driven):
    model, times = foamrom.load(driven / "case"), np.linspace(4, 6, 41)
    signals = [{"left": gust}, {"left": 0.9}, {"left": 2 - gust(times)}]
    together = model.predict(times, inputs=signals, start_time=4, rtol=1e-9)
    alone = [model.predict(times, inputs=one, start_time=4, rtol=1e-9) for one in signals]
    np.testing.assert_allclose(together, alone, atol=1e-8)
    np.testing.assert_allclose(model.outputs(together)["Cd"], [model.outputs(a)["Cd"] for a in alone], atol=1e-6)
    np.testing.assert_allclose(model.predict(times, inputs=signals, start_time=4), alone, atol=1e-3 * model.state_size)
    with pytest.raises(foamrom.FoamromError, match="2 initial states for 3 runs"):
        model.predict(times, together[:2, 0], inputs=signals, start_time=4)


def test_the_jacobian_and_the_tensors_are_those_of_the_right_hand_side(driven):
    model = foamrom.load(driven / "case")
    a, given, steps = model.training[1].states[50], {"left": model.inputs[0].reference}, 1e-6 * np.eye(model.modes)
    differences = (model.rhs(a + steps, given) - model.rhs(a - steps, given)).T / 2e-6
    np.testing.assert_allclose(model.jacobian(a, given), differences, atol=1e-6)
    C, L, Q, K = model.tensors()
    np.testing.assert_allclose(
        C + L @ a + Q @ np.kron(a, a) + K @ np.kron(a, np.kron(a, a)), model.rhs(a, given), atol=1e-10
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"header": "time,inlet"}, "no column 'left'"),
        ({"header": "n/a,1.0"}, "neither a row of numbers nor a header"),
        ({"times": TIMES[::-1]}, "must rise"),
        ({"times": TIMES[100:]}, "its times run from 5 to 10"),
        ({"separator": "|"}, "gust.csv"),
        ({"separator": ";"}, "gust.csv"),
    ],
)
def test_a_bad_table_is_refused_by_name(driven, output, tmp_path, options, message):
    inputs = write_inputs(tmp_path / "gust.csv", **options)
    with pytest.raises(foamrom.FoamromError, match=message):
        foamrom.run(driven / "case", "predict", output=output, start=driven / "case/4", inputs=inputs)
    assert summary_of(output) == summary_of(driven / "case/rom")


def test_a_start_from_another_mesh_is_refused(driven, output, tmp_path):
    with pytest.raises(foamrom.FoamromError, match="another mesh"):
        foamrom.run(
            driven / "case", "predict", output=output, start=wave_case(tmp_path / "other", snapshots=2) / "0.11"
        )


def signal(time):
    return 1 + 0.2 * np.sin(3 * time)


SIGNAL, OUTLET = table(signal, 2), "type pressureInletOutletVelocity; value uniform (1 0 0);"
FLOW_RATE = f"type flowRateInletVelocity; volumetricFlowRate {SIGNAL}; value uniform (1 0 0);"
LID = f"type uniformFixedValue; uniformValue {table(np.cos, 2, '({} 0 0)')};"


@pytest.mark.parametrize(
    ("conditions", "expected"),
    [
        ({"inlet": FLOW_RATE, "lid": LID}, {"left": "m³/s", "top": "m/s"}),
        ({"inlet": OUTLET, "inlet_pressure": f"type uniformTotalPressure; p0 {SIGNAL};"}, {"left": "m²/s²"}),
        ({"inlet": OUTLET, "inlet_pressure": f"type uniformFixedValue; uniformValue {SIGNAL};"}, {"left": "m²/s²"}),
    ],
)  # fmt: skip
def test_inputs_are_found_with_their_units_and_ranges(tmp_path, conditions, expected):
    found = foamrom.info(from_time(duct(tmp_path, 2, **conditions), 0.05))["inputs"]
    assert {item["name"]: item["unit"] for item in found} == expected
    assert (found[0]["low"], found[0]["high"]) == pytest.approx((0.8, 1.2), abs=0.015)


@pytest.mark.mpi
@pytest.mark.parametrize("space", [[], ["-spacing", "0.1"]], ids=["mesh", "cartesian"])
def test_one_to_four_ranks_agree(driven, tmp_path, space):
    errors = []
    for ranks in (1, 2, 3, 4) if not space else (1, 3):
        common = ["-case", driven / "case", "-output", tmp_path / str(ranks)]
        processes.foamrom("pod", *common, "-with", driven / "runs/run1", "-modes", 8, *space, ranks=ranks)
        processes.foamrom("check", driven / "gusty", *common, ranks=ranks)
        errors.append(list(errors_of(summary_of(tmp_path / str(ranks))["checks"][0]).values()))
    # The forces are corrected at the states of a free run, and so feel its choice of steps.
    np.testing.assert_allclose(errors, [errors[0]] * len(errors), rtol=3e-3, atol=1e-12)
    assert errors[0][0] < 0.15


def test_a_run_that_is_decomposed_otherwise_checks_alike(driven, unreported, tmp_path):
    parts = decompose(shutil.copytree(driven / "gusty", tmp_path / "parts"), (2, 1, 1))
    whole, cut = (errors_of(foamrom.check(driven / "case", c, output=unreported)) for c in (driven / "gusty", parts))
    assert cut == pytest.approx(whole, rel=1e-6)
