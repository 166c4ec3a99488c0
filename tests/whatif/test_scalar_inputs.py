"""Which of a scalar's conditions and sources become inputs in a user's own run, and with which values."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.duct import table
from support.flows import decompose, write_text
from support.heated_duct import BOUSSINESQ, CARRIED, FROZEN, STEP, THERMAL, fixed, following, found_in, heated_duct
from support.processes import warm_python

from foamrom.errors import FoamromError
from foamrom.openfoam.case.field import PatchField
from foamrom.openfoam.setup.scalar_conditions import answers_to_flow, are_alike, given_values, held_at, quantities_of
from foamrom.openfoam.syntax.parser import parse_dictionary
from foamrom.workflow.preparation.scalar_inputs import scalar_input
from foamrom.workflow.preparation.waveforms import recorded_inputs

TIMES = np.linspace(0.1, 2, 20)
BETWEEN = np.linspace(0.2, 1.9, 171)
SINE = "{ type sine; frequency 0.7; amplitude 4; scale 1; level 20; }"


def warmth(time):
    return 310 + 2 * np.abs(np.sin(3 * time)) + time


def by_name(findings):
    return {signal.name: signal for signal in findings.signals}


def waveform_of(item, signal):
    return recorded_inputs(item.case, [signal], signal.values[:, None]).waveforms[0]


@pytest.fixture(scope="module")
def varied(tmp_path_factory):
    """The inlet's profile changes in two ways, the floor's gradient in one, and a source is switched off."""
    source = "type scalarSemiImplicitSource; selectionMode all; volumeMode specific; timeStart 0; duration 1.02;"
    return heated_duct(
        tmp_path_factory.mktemp("varied") / "case",
        FROZEN,
        end=2,
        options=f"coil {{ {source} injectionRateSuSp {{ T (3 0); }} }}",
        left='type exprFixedValue; valueExpr "300 + 9*time()*pos().y() + sin(4*time())"; value uniform 300;',
        bottom=f"type uniformFixedGradient; uniformGradient {SINE};",
        top=following(warmth),
        right="type inletOutlet; inletValue uniform 290; value uniform 300;",
    )


@pytest.mark.openfoam
def test_each_input_has_the_whole_value_that_the_user_gave(varied):
    item, mesh, findings = found_in(varied)
    signals = by_name(findings)
    units = {name: signal.unit for name, signal in signals.items()}
    assert units == {"left_T_1": "K", "left_T_2": "K", "bottom_T": "K/m", "top_T": "K", "coil": "K/s"}
    assert not findings.warnings
    np.testing.assert_allclose(signals["top_T"].values, warmth(TIMES), atol=6e-4)
    np.testing.assert_allclose(signals["bottom_T"].values, 20 + 4 * np.sin(1.4 * np.pi * TIMES), atol=1e-4)
    np.testing.assert_allclose(signals["coil"].values, 3.0 * (TIMES < 1.02))
    for signal in (signals["left_T_1"], signals["left_T_2"]):
        np.testing.assert_allclose(signal.values, 300 + 9 * TIMES * signal.place[1] + np.sin(4 * TIMES), atol=6e-4)
    for signal in signals.values():
        assert scalar_input(signal, mesh, item.case, item.transport, item.times[7]) == pytest.approx(signal.values[7])
    # Only the table tells the kink between two snapshots.
    np.testing.assert_allclose(waveform_of(item, signals["top_T"])(BETWEEN), warmth(BETWEEN), atol=1e-3)


@pytest.mark.openfoam
@pytest.mark.mpi
def test_ranks_and_subdomains_find_the_same(varied, tmp_path):
    case = decompose(shutil.copytree(varied, tmp_path / "case"), (2, 1, 1))
    found = json.loads(warm_python("-m", "support.heated_duct", case, ranks=3).stdout)
    expected = by_name(found_in(varied)[2])
    assert found.keys() == expected.keys()
    for name, (values, last) in found.items():
        np.testing.assert_allclose([*values, last], [*expected[name].values, expected[name].values[-1]], atol=1e-9)


@pytest.mark.openfoam
def test_a_function_objects_scalar_has_its_table_a_step_late(tmp_path):
    item, _, findings = found_in(heated_duct(tmp_path, CARRIED, end=2, top=following(warmth)))
    (signal,) = findings.signals
    np.testing.assert_allclose(signal.values, warmth(TIMES - STEP), atol=6e-4)
    np.testing.assert_allclose(waveform_of(item, signal)(BETWEEN), warmth(BETWEEN - STEP), atol=1e-3)


@pytest.mark.openfoam
def test_small_swings_count_and_rounding_hides_no_follower(tmp_path):
    """The inlet's speed goes with them too, but is of another field."""
    case = heated_duct(
        tmp_path,
        BOUSSINESQ,
        inlet=f"type uniformFixedValue; uniformValue {table(lambda t: 1 + 0.1 * np.sin(5 * t), 1, '({} 0 0)')};",
        left=following(lambda t: 300 + 0.004 * t),
        bottom=following(lambda t: 305 + 0.1 * np.sin(5 * t)),
        top=following(lambda t: 295 - 0.07 * np.sin(5 * t)),
    )
    signals = by_name(found_in(case)[2])
    assert list(signals) == ["left", "left_T", "bottom_T"]
    assert dict(signals["bottom_T"].followers) == {"top": pytest.approx(-0.7, abs=0.01)}


@pytest.mark.openfoam
def test_values_that_answer_to_the_flow_are_no_inputs(tmp_path):
    case = heated_duct(
        tmp_path,
        FROZEN,
        left="type outletMappedUniformInlet; outletPatch right; value uniform 300;",
        bottom="type mixed; refValue uniform 330; refGradient uniform 0; valueFraction uniform 0.4; value uniform 300;",
        top='type exprFixedValue; valueExpr "160 + average(T)/2"; value uniform 300;',
    )
    findings = found_in(case)[2]
    assert not findings.signals and not findings.warnings
    assert [note.split(":")[0] for note in findings.notes if "answers to the flow" in note] == [
        "Patch left",
        "Patch top",
    ]


@pytest.mark.openfoam
def test_runs_that_each_hold_a_heat_flux_give_it_in_watts(tmp_path):
    wall = "type externalWallHeatFluxTemperature; kappaMethod fluidThermo; value uniform 300; mode "
    outlets = fixed(100000), fixed(100001)
    cases = [
        heated_duct(tmp_path / str(power), THERMAL, 0.2, outlet=outlet, bottom=f"{wall} power; Q {power};")
        for power, outlet in zip((400, 900), outlets, strict=True)
    ]
    item, mesh, findings = found_in(*cases)
    pressure, heat = findings.signals
    assert (pressure.name, pressure.field, pressure.unit) == ("right", "p_rgh", "Pa")
    assert (heat.name, heat.unit, heat.values.tolist()) == ("bottom_T", "W", pytest.approx([400, 400, 900, 900]))
    other = found_in(heated_duct(tmp_path / "other", THERMAL, 0.1, bottom=fixed(310)))[0]
    with pytest.raises(FoamromError, match=r"bottom_T is the power on patch bottom.* fixedValue, does not tell"):
        scalar_input(heat, mesh, other.case, item.transport, other.times[0])


@pytest.mark.openfoam
@pytest.mark.parametrize(
    ("condition", "unit", "warning"),
    [
        ("type externalTemperature; q {{ type table; values ((0 0) (4 40)); }}", "W/m²", ""),
        ("type externalTemperature; h 5; Ta {{ type coded; code #{{ f #}}; }} refValue uniform {};", "K", ""),
        ("type externalTemperature; Q {{ type coded; code #{{ f #}}; }} refGradient uniform {};", "K/m", ""),
        ("type atmTurbulentHeatFluxTemperature; heatSource power; q uniform {}; gradient uniform 1;", "W", ""),
        ("type uniformMixed; uniformValue table ((0 0) (4 40)); uniformValueFraction 0.5; uniformGradient 0;", "K", ""),
        ("type externalTemperature; h 1e-9; Ta table 2 ( ( 0 0 ) ( 4 4e10 ) );", "W/m²", ""),
        ("type externalTemperature; h 1e-9; Ta unknown; refGradient uniform 0;", "", "cannot be read"),
        ("type fixedMean; meanValue table ((0 0) (4 40));", "K", ""),
        ("type myHeater; gradient uniform {};", "K/m", "may answer to the flow"),
        ("type externalTemperature; Ta 300; h table ((0 1) (4 9));", "", "multiplies T itself"),
    ],
)
def test_the_conditions_of_other_releases_are_read(varied, tmp_path, condition, unit, warning):
    case = shutil.copytree(varied, tmp_path / "case", ignore=shutil.ignore_patterns("fvOptions", "1*", "2"))
    for time in TIMES[:9]:
        wall = f"{condition.format(10 * time)} value uniform {300 + time**2};"
        boundary = f'".*" {{ type zeroGradient; }} top {{ {wall} }}'
        text = f"dimensions [0 0 0 1 0 0 0]; internalField uniform 300; boundaryField {{ {boundary} }}"
        write_text(case / f"{time:g}/T", text, "volScalarField")
    findings = found_in(case)[2]
    assert [(signal.name, signal.unit) for signal in findings.signals] == [("top_T", unit)] * bool(unit)
    for signal in findings.signals:
        np.testing.assert_allclose(signal.values, 10 * TIMES[:9])
    assert [warning in text for text in findings.warnings] == [True] * bool(warning)


def condition(text):
    entries = parse_dictionary(text, Path("T"))
    return PatchField(entries["type"], None, entries)


@pytest.mark.parametrize(
    ("code", "answers"),
    [
        ("const scalar T = 2; operator==(300 + sin(db().time().value()/T));", False),
        ("operator==(600 - gAverage(patchInternalField()));", True),
        ('const auto& f = db().lookupObject<volScalarField>("T"); operator==(f[7] < 300 ? 320 : 300);', True),
    ],
)
def test_a_thermostat_in_code_is_told_from_a_signal(code, answers):
    assert answers_to_flow(condition(f"type codedFixedValue; name a; code #{{ {code} #}};"), "T") is answers


@pytest.mark.parametrize(
    ("text", "quantity"),
    [
        (f"type uniformFixedGradient; uniformGradient {SINE};", "gradient"),
        (f"type uniformInletOutlet; uniformInletValue {SINE};", "inlet value"),
        ('type exprMixed; valueExpr "3"; refValue uniform 3; valueFraction uniform 0.5;', "reference value"),
        (f"type externalTemperature; Q {SINE};", "power"),
        ("type externalWallHeatFluxTemperature; mode coefficient; h uniform 1e-9; Ta constant 3e9;", "power"),
    ],
)
def test_a_condition_that_is_held_gives_that_value_and_stays_of_its_kind(text, quantity):
    own = condition(text)
    entries = held_at(own, quantity, 7.0, area=4.0)
    held = PatchField(entries["type"], None, entries)
    assert given_values(held, quantity, 2, 4.0, None, 0.3) == pytest.approx([7, 7])
    assert quantities_of(held) == quantities_of(own) and are_alike(held, own)
    assert not are_alike(held, condition(fixed(7)))
