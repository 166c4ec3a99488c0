"""Pressure and forces of models with inputs, against pimpleFoam runs that they never saw."""

import shutil

import numpy as np
import pytest
from support.duct import duct, from_time, table
from support.flows import wave_case

import foamrom
from foamrom.model.steppers import FreeRun
from foamrom.workflow.preparation import case_pressure

pytestmark = [
    pytest.mark.openfoam,
    pytest.mark.xdist_group("whatif"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


def test_pressure_and_forces_are_as_accurate_as_the_velocity(driven, unreported):
    errors = foamrom.check(driven / "case", driven / "gusty", output=unreported)["rmsErrors"]
    assert max(errors[name] for name in ("p", "left_p", "pressureRise")) < 1.3 * errors["U"] < 0.01
    assert errors["Cd"] < 2 * errors["U"]


def test_the_pressure_holds_for_a_signal_far_beyond_the_training(driven, output, tmp_path):
    signal = table(lambda time: 1 + 0.6 * np.sin(5 * max(time - 3, 0)) ** 3, 5, "({} 0 0)")
    wild = from_time(duct(tmp_path / "wild", 5, f"type uniformFixedValue; uniformValue {signal};"), 3)
    errors = foamrom.check(driven / "case", wild, output=output)["rmsErrors"]
    assert errors["p"] < 0.02 and errors["Cd"] < 2 * errors["U"]


def test_a_flow_that_a_total_pressure_drives(tmp_path):
    def solved(name, signal, end):
        inlet_pressure = f"type uniformTotalPressure; p0 {table(signal, end)}; value uniform 1;"
        inlet = "type pressureInletOutletVelocity; value uniform (1 0 0);"
        return from_time(duct(tmp_path / name, end, inlet, inlet_pressure=inlet_pressure), 2)

    case = solved("case", lambda time: 2 + 0.5 * np.sin(1.1 * time) + 0.5 * np.sin(0.2 * time**2), 12)
    other = solved("other", lambda time: 2 + 0.6 * np.sin(2 * time), 5)
    foamrom.run(case, "fit", modes=8)
    errors = foamrom.check(case, other)["rmsErrors"]
    assert errors["p"] < 0.02 and errors["left_p"] < 0.02


def test_a_model_that_blows_up_still_gets_its_pressure(driven, output, monkeypatch):
    def blown_up(model, times, start, **options):
        return FreeRun(np.full((len(times), len(start)), np.nan), times[0])

    monkeypatch.setattr(case_pressure, "run_freely", blown_up)
    foamrom.run(driven / "case", "fit", output=output, probes=[(1.2, 0.35, 0.5)])
    assert foamrom.check(driven / "case", driven / "gusty", output=output)["rmsErrors"]["p"] < 0.02


def test_a_pressure_that_never_changes_is_predicted_as_it_is(tmp_path):
    case = wave_case(tmp_path / "case")
    for folder in case.glob("[0-9]*"):
        if folder.name != "0.055":
            shutil.copy(case / "0.055/p", folder / "p")
    summary = foamrom.run(case, "fit", start_up="keep", modes=4)
    states = foamrom.load(case).training[0].states
    pressures = foamrom.load_basis(case).fields(states)["p"]
    assert summary["form"] == "factored" and pressures.any() and not np.ptp(pressures, axis=0).any()
