"""Flows under a pulse: Womersley's exact solution, and the cycle that goes on past the record."""

import shutil

import fmpy
import numpy as np
import pytest
from scipy.io import loadmat
from support.duct import duct, from_time, table
from support.flows import box_mesh, new_case, write_text
from support.processes import execute
from support.results import field_of, read_table

import foamrom
from foamrom.openfoam.case.condition_values import tables_on
from foamrom.openfoam.case.directory import open_case

pytestmark = [pytest.mark.openfoam, pytest.mark.xdist_group("pulsing")]

NU = 0.05
CELLS = 40
#: The pressure at the inlet of a channel of length and height 1. Its period is no whole number of write intervals.
BEAT = np.array([(0, 0.2), (0.15, 2), (0.35, -0.6), (0.5, 0.5), (1.013, 0.2)])
ROWS = "(" + " ".join(f"({time} {value})" for time, value in BEAT) + ")"


def rms_error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true - true.mean(axis=0))


@pytest.fixture(scope="module")
def channel(tmp_path_factory):
    """Ten beats from rest, and the model of the first five, in which the flow is still speeding up."""
    case = tmp_path_factory.mktemp("channel")
    new_case(case, box_mesh((3, CELLS, 1), bottom="wall", top="wall"))
    write_text(
        case / "system/controlDict",
        "application pimpleFoam; startFrom latestTime; stopAt endTime; endTime 10; deltaT 0.005;"
        "writeControl runTime; writeInterval 0.025; writeFormat binary; writePrecision 10;",
    )
    schemes = case / "system/fvSchemes"
    schemes.write_text(schemes.read_text().replace("Euler", "backward"))
    write_text(
        case / "system/fvSolution",
        'solvers { "p.*" { solver PCG; preconditioner DIC; tolerance 1e-12; relTol 0; }'
        '"U.*" { solver PBiCGStab; preconditioner DILU; tolerance 1e-12; relTol 0; } } PIMPLE { nCorrectors 2; }',
    )
    write_text(case / "constant/transportProperties", f"transportModel Newtonian; nu {NU};")
    write_text(case / "constant/turbulenceProperties", "simulationType laminar;")
    empty = '"(back|front)" { type empty; } }'
    write_text(
        case / "0/U",
        "dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0);"
        f'boundaryField {{ ".*" {{ type zeroGradient; }} "(bottom|top)" {{ type noSlip; }} {empty}',
        "volVectorField",
    )
    write_text(
        case / "0/p",
        'dimensions [0 2 -2 0 0 0 0]; internalField uniform 0; boundaryField { ".*" { type zeroGradient; }'
        f"left {{ type uniformFixedValue; uniformValue table {ROWS}; outOfBounds repeat; }}"
        f"right {{ type fixedValue; value uniform 0; }} {empty}",
        "volScalarField",
    )
    execute("pimpleFoam", cwd=case)
    foamrom.run(case, "predict", time="0:5")
    return case


@pytest.mark.filterwarnings("error::foamrom.model.experience.ExtrapolationWarning")
def test_further_beats_follow_the_solver_with_no_warning(channel):
    model = foamrom.load(channel / "rom")
    times = np.arange(7, 10, 0.1).round(6)
    fields = foamrom.load_basis(channel).fields(model.predict(times))
    for name, found in fields.items():
        true = np.array([field_of(channel, f"{time:g}", name).internal for time in times])
        assert rms_error(found, true.reshape(found.shape)) < 0.01
    assert model.inputs[0].period == pytest.approx(1.013, rel=1e-12)
    late = model.outputs(model.predict(500 * 1.013 + BEAT[:, 0]))["left_p"]
    assert late == pytest.approx(BEAT[:, 1], abs=1e-3)


def test_womersleys_solution_at_a_frequency_that_the_model_never_saw(channel, tmp_path):
    """The Womersley number is 4.5, where that of the beat is 5.6."""
    omega = 4.0
    rows = np.arange(0, 30.01, 0.01)
    np.savetxt(tmp_path / "sine.csv", np.column_stack([rows, 0.4 + 0.9 * np.cos(omega * rows)]), header="time left")
    output = shutil.copytree(channel / "rom", tmp_path / "rom")
    options = {"inputs": tmp_path / "sine.csv", "end_time": 30, "write_interval": 0.25, "fields": ["wallShearStress"]}
    summary = foamrom.run(channel, "reconstruct", output=output, time="0:5", **options)
    assert any("only one cycle of left" in text for text in summary["warnings"])

    times = np.arange(27, 30, 0.25)
    waves = 0.9 * np.exp(1j * omega * times)[:, None]
    root = np.sqrt(1j * omega / NU)
    heights = np.tile((np.arange(CELLS) + 0.5) / CELLS - 0.5, 3)
    swing = (1 - np.cosh(root * heights) / np.cosh(root / 2)) / (1j * omega)
    profiles = 0.4 * (0.25 - heights**2) / (2 * NU) + (waves * swing).real
    # OpenFOAM's wallShearStress is the stress on the fluid.
    stresses = -(0.4 / 2 + (waves * np.tanh(root / 2) / root).real)
    speeds = [field_of(output / "fields", f"{time:g}", "U").internal[:, 0] for time in times]
    assert rms_error(np.array(speeds), profiles) < 0.015
    on_wall = [field_of(output / "fields", f"{time:g}", "wallShearStress").patches["top"].values for time in times]
    assert rms_error(np.array(on_wall)[:, :, 0], np.repeat(stresses, 3, axis=1)) < 0.03


@pytest.mark.compiler
def test_an_exported_model_follows_the_cycle_until_it_is_given_an_input(channel, tmp_path):
    with pytest.warns(UserWarning, match="only one cycle of left"):
        model = foamrom.export(channel, tmp_path / "model.fmu")
        foamrom.export(channel, tmp_path / "model.mat")
    span = {"start_time": model.start_time, "stop_time": 8, "output_interval": 0.1, "output": ["right_flowRate"]}
    for given, starts in ((None, {}), ({"left": 0.3}, {"left": 0.3})):
        result = fmpy.simulate_fmu(str(tmp_path / "model.fmu"), start_values=starts, **span)
        with pytest.warns(foamrom.ExtrapolationWarning) if given else np.errstate():
            expected = model.outputs(model.predict(result["time"], inputs=given))["right_flowRate"]
        assert rms_error(result["right_flowRate"], expected) < 0.003
    times, values, _ = loadmat(tmp_path / "model.mat")["cycles"][0, 0].T
    assert values == pytest.approx(np.interp(times % 1.013, *BEAT.T), abs=1e-6)


def test_a_sweep_is_made_under_the_cycle(channel, tmp_path):
    output = shutil.copytree(channel / "rom", tmp_path / "rom")
    foamrom.sweep(channel, [NU], output=output, time="0:5")
    assert read_table(output / "sweep.dat")["frequency"] == pytest.approx(1 / 1.013)


def expression(vector):
    return f'type exprFixedValue; valueExpr "vector({vector}, 0, 0)"; value uniform (1 0 0);'


SHAPES = "+".join(f"0.1*sin({k}*5.3*time()+{k})*pow(2*pos().y()-1,{2 * k})" for k in range(1, 5))
FLOW_RATE = "type flowRateInletVelocity; extrapolateProfile yes; value uniform (1 0 0); volumetricFlowRate"


@pytest.mark.parametrize(
    ("options", "periods"),
    [
        ({"inlet": expression(f"1+{SHAPES}")}, {f"left_{k}": 2 * np.pi / 5.3 for k in range(1, 5)}),
        (
            {
                "inlet": f"{FLOW_RATE} {table(lambda t: 1 + 0.2 * np.sin(2 * np.pi * t / 0.93), 3)};",
                "lid": expression("sin(3.7*time())"),
            },
            {"left": 0.93, "top": 2 * np.pi / 3.7},
        ),
        ({"inlet": f"{FLOW_RATE} 1;"}, {}),
    ],
)
def test_each_input_has_its_own_period(tmp_path, options, periods):
    case = from_time(duct(tmp_path, 3, **options), 0.05)
    assert {item["name"]: item["period"] for item in foamrom.info(case)["inputs"]} == pytest.approx(periods, rel=1e-6)


@pytest.mark.parametrize(
    "entry",
    [
        f"uniformValue table {ROWS}; outOfBounds repeat;",
        f"uniformValue table {ROWS}; uniformValueCoeffs {{ outOfBounds repeat; }}",
        f"uniformValue table; uniformValueCoeffs {{ outOfBounds repeat; values {ROWS}; }}",
        f"uniformValue {{ type table; outOfBounds repeat; values 5{ROWS}; }}",
        f"uniformValue {{ type scale; value 2; scale {{ type table; outOfBounds repeat; values {ROWS}; }} }}",
    ],
)
def test_a_table_is_found_as_either_fork_writes_it(tmp_path, entry):
    new_case(tmp_path, box_mesh((2, 2, 1)))
    for name, kind, value in (("U", "volVectorField", "(0 0 0)"), ("p", "volScalarField", "0")):
        left = f"left {{ type uniformFixedValue; {entry} value uniform 0; }}" if name == "p" else ""
        text = f'dimensions [0 0 0 0 0 0 0]; internalField uniform {value}; boundaryField {{ ".*" {{ type slip; }}'
        write_text(tmp_path / "1" / name, f"{text} {left} }}", kind)
    (found,) = tables_on(open_case(tmp_path), "left", "p")
    assert found.at(3 * 1.013 + BEAT[:, 0])[:, 0] == pytest.approx(BEAT[:, 1])
