import re
from types import SimpleNamespace

import numpy as np
import pytest

from foamrom.views.report.advice import advise, telling_outputs
from foamrom.views.terminal import model_table
from foamrom.workflow.summary import summarise

DEFAULT = "eapg-matrix"


def models(default, galerkin):
    """Each is (error, verdict)."""
    return {
        name: {
            "heldOutError": error,
            "romError": error,
            "totalError": error,
            "verdict": verdict,
            "detail": "It does so.",
        }
        for name, (error, verdict) in (("galerkin", galerkin), (DEFAULT, default))
    }


def summary(default=(1e-4, "attracting"), galerkin=(2.0, "drifting"), **changes):
    prediction = {"model": DEFAULT, "nu": 0.01, "atCaseNu": True, "blowUpTime": None, "times": [0, 4]}
    return {
        "models": models(default, galerkin),
        "with": [],
        "warnings": [],
        "nu": 0.01,
        "period": 1.0,
        "regime": "periodic",
        "truncationError": 1e-3,
        "times": {"fit": [0, 3], "heldOut": [3.1, 4]},
        "prediction": prediction,
    } | changes


@pytest.mark.parametrize(
    ("default", "galerkin", "advised", "tone", "said"),
    [
        (
            (1e-4, "attracting"),
            (2.0, "drifting"),
            DEFAULT,
            "good",
            "stable, and its RMS error on the held-out snapshots is 1%",
        ),
        ((1e-4, "attracting"), (0.9e-4, "attracting"), DEFAULT, "good", "it is stable"),
        ((1e-3, "attracting"), (1e-4, "attracting"), "galerkin", "good", "it is stable"),
        ((1e-5, "blowing up"), (1e-3, "attracting"), "galerkin", "good", "it is stable"),
        ((1e-5, "blowing up"), (0.5, "attracting"), DEFAULT, "careful", "it is not stable"),
        ((0.2, "attracting"), (None, "blowing up"), DEFAULT, "bad", "No model is accurate"),
        ((None, "blowing up"), (None, "blowing up"), None, "bad", "every one blows up"),
    ],
)
def test_which_model_is_advised(default, galerkin, advised, tone, said):
    advice = advise(summary(default, galerkin), DEFAULT)
    assert (advice.model, advice.tone) == (advised, tone) and said in advice.headline
    assert ("-model galerkin" in advice.points.get("Prediction", "")) == (advised == "galerkin")


def test_a_training_error_is_not_passed_off_as_held_out():
    untested = summary(times={"fit": [0, 3], "heldOut": None})
    for model in untested["models"].values():
        model["heldOutError"] = None
    advice = advise(untested, DEFAULT)
    assert advice.tone == "careful" and "untested" in advice.headline
    assert "no held-out error" in advice.points["Accuracy"]


def test_a_flow_that_does_not_repeat_is_not_vouched_for():
    advice = advise(summary((1e-3, "drifting"), period=None, regime="irregular"), DEFAULT)
    assert advice.tone == "careful" and "unconfirmed" in advice.headline
    assert advice.points["Flow"] == "Not periodic (irregular). Nothing tests the model beyond t = 4."


def test_the_worst_training_case_counts():
    other = {"nu": 0.02, "models": models((5e-3, "decaying"), (2.0, "drifting"))}
    advice = advise(summary(**{"with": [other]}), DEFAULT)
    assert "up to 7.07%, but it is not stable" in advice.headline
    assert "At ν = 0.02 it is decaying" in advice.points["Stability"]


def test_warnings_take_away_the_green():
    assert advise(summary(warnings=["The case has an MRF zone."]), DEFAULT).tone == "careful"


def summarised(fit, **later):
    stages = {"pod": {"ranks": 1, "modes": 8}, "fit": fit} | later
    return summarise({name: SimpleNamespace(summary=part) for name, part in stages.items()})


def figures_shown(result):
    """In percent: on the terminal, and in the report's first box with its warnings."""
    advice = advise(result, DEFAULT)
    text = " ".join([model_table(result), advice.headline, *advice.points.values(), *result["warnings"]])
    return set(re.findall(r"([\d.]+)%", text))


@pytest.mark.parametrize(("error", "shown", "tone"), [(0.048, "4.8", "good"), (0.123, "12.3", "bad")])
def test_a_driven_model_shows_its_error_under_a_new_signal_and_no_other(error, shown, tone):
    quiet_end = {"case": "run1", "nu": 0.01, "models": models((0.196**2, "attracting"), (2.0, "drifting"))}
    fit = summary(remedy="more runs", validationError=0.05, **{"with": [quiet_end]})
    fit["models"][DEFAULT]["newSignalError"] = error
    fit["models"]["galerkin"]["newSignalError"] = None
    result = summarised(fit)
    assert result["headline"] == {"model": DEFAULT, "rmsError": error, "of": "newSignal"}
    assert figures_shown(result) == {shown}
    assert advise(result, DEFAULT).tone == tone and len(result["warnings"]) == (tone == "bad")
    assert model_table(result).startswith(advise(result, DEFAULT).headline)


def test_the_error_of_the_written_field_replaces_the_fit_s_in_the_warning_too():
    fit = summary((0.04, "attracting"), remedy="other -modes", truncationError=0.0)
    fit["models"][DEFAULT]["heldOutRmsError"] = 0.21
    result = summarised(fit, reconstruct={"models": {DEFAULT: {"heldOutRmsError": 0.234}}})
    assert result["headline"] == {"model": DEFAULT, "rmsError": 0.234, "of": "heldOut"}
    assert "23.4%" in result["warnings"][0] and figures_shown(result) == {"23.4", "0"}


def test_a_warning_names_the_worst_case_and_a_stored_one_is_not_repeated():
    other = {"case": "/runs/thin", "nu": 0.002, "models": models((0.04, "attracting"), (2.0, "drifting"))}
    (warning,) = summarised(summary(remedy="other -modes", **{"with": [other]}))["warnings"]
    assert "up to 20%, on thin" in warning
    assert summarised(summary(warnings=["Stored."], **{"with": [other]}))["warnings"] == ["Stored."]


def carrying(by_field, key="byField", **more):
    heated = summary(scalars=["T"], modes=8, **more)
    for model in heated["models"].values():
        first = next(iter(by_field.values()))
        model |= {key: by_field, "heldOutRmsError" if key == "byField" else "newSignalError": first}
    return heated | {"headline": {"model": DEFAULT}}


@pytest.mark.parametrize(
    ("by_field", "key", "tone", "said"),
    [
        ({"U": 0.01, "T": 0.03}, "byField", "good", "snapshots is 1% for U and 3% for T."),
        ({"U": 0.02, "T": 0.05, "s": 0.06}, "newSignalByField", "good", "about 2% for U, 5% for T and 6% for s."),
        ({"U": 0.01, "T": 0.4}, "byField", "careful", "with care for T: it is stable, but"),
        ({"U": 0.01, "T": None}, "byField", "careful", "with care for T"),
        ({"T": 0.02}, "byField", "good", "snapshots is 2% for T."),
    ],
)
def test_the_headline_gives_the_error_of_each_field(by_field, key, tone, said):
    advice = advise(carrying(by_field, key), DEFAULT)
    assert advice.tone == tone and said in advice.headline


def test_the_table_has_a_column_for_a_scalar_unless_it_alone_moves():
    table = model_table(carrying({"U": 0.01, "T": 0.03}, passiveModes={"T": 12}))
    assert "8 modes, 12 of T" in table and re.search(r"RMS held out +RMS of T", table)
    assert re.search(rf"{DEFAULT} +1 +3 ", table)
    frozen = model_table(carrying({"T": 0.02}))
    assert "RMS is the error of T over" in frozen and "RMS of T" not in frozen


def test_heat_flows_are_drawn_first_and_rounding_noise_not_at_all():
    wave = np.array([0.0, 1.0, -1.0])
    outputs = {
        "inlet_flowRate": -2e-4 + 0 * wave,
        "sides_flowRate": 1e-25 * wave,
        "Fx": 2e-6 + 1e-8 * wave,
        "Fz": 1e-25 * wave,
        "outlet_T": 300 + 0.1 * wave,
        "body_heatFlow": 1e-4 + 1e-5 * wave,
    }
    assert telling_outputs(outputs, ["T"]) == ["body_heatFlow", "outlet_T", "Fx"]
