"""What follows the fit where the flow carries heat: heat flows, written fields and checks, against OpenFOAM's own."""

import re
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import processes
from support.flows import box_mesh, decompose, new_case, warp_plane, write_text
from support.heated_duct import CARRIED, FROZEN, STEP, THERMAL, fixed, heated_duct
from support.results import field_of, read_table, summary_of, time_names
from support.spaces import box_case, local_mesh, orders

import foamrom
from foamrom.discretisation.mesh.mesh_fields import read_at_patches, read_extended
from foamrom.equations.functionals import Diffusivity, Functional, carried_in, diffused_in, measure
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.folders import Time
from foamrom.workflow.runner import stored_observable

pytestmark = [pytest.mark.xdist_group("heat_outputs"), pytest.mark.filterwarnings("ignore:The (model|input|state)")]

END = 8
PATCHES = ("left", "right", "bottom", "top")
HEAT_CAPACITY = 2000


def wander(time):
    return np.sin(2.3 * time) + 0.7 * np.sin(4.1 * time + 1) + 0.5 * np.sin(0.9 * time)


def table(function, row="{}"):
    """With a row for each of the solver's steps. Each snapshot repeats it, so a finer one is slow to read."""
    rows = (f"({time:.6g} {row.format(function(time))})" for time in np.arange(0, END + 2 * STEP, STEP))
    return f"table ({' '.join(rows)})"


def following(function, row="{}"):
    return f"type uniformFixedValue; uniformValue {table(function, row)};"


def measured(output, case):
    stored = stored_observable(output)
    other = stored.basis.other_case(open_case(case))
    rows = [other.outputs(stored.maps, time, stored.model.parameters) for time in other.case.times]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def test_heat_flows_converge_to_those_of_an_exact_solution(tmp_path):
    """T = 300 + exp(x) sin(πy) is steady under u = D (1 - π²), and is straight across the bottom."""
    diffusivity = Diffusivity(0.1, 2.0, 0.5, "nut")
    speed = 0.5 * (1 - np.pi**2)
    through_left = speed * (300 + 2 / np.pi) - 0.5 * 2 / np.pi
    through_right = -speed * (300 + 2 * np.e / np.pi) + 0.5 * 2 * np.e / np.pi
    exact = np.array([through_left, through_right, *[-0.5 * np.pi * (np.e - 1)] * 2])
    errors = []
    for count in (64, 128):
        case = box_case(tmp_path / str(count), (count, count, 1))
        mesh = local_mesh(case)
        x, y = mesh.centres[:, :1], mesh.centres[:, 1:2]
        fields = {"T": 300 + np.exp(x) * np.sin(np.pi * y), "U": 0 * x + [speed, 0, 0], "nut": 0 * x + 0.4}
        functionals = [
            Functional([name], diffused_in(mesh, name, "T", diffusivity) + carried_in(mesh, name, "T", 301, ["right"]))
            for name in PATCHES
        ]
        errors.append(np.abs(list(measure(functionals, fields, {"nu": 0.1}, mesh.comm).values()) - exact))
    assert abs(exact.sum()) < 1e-12
    # The solver's gradient on a patch is one-sided, and so of the second order only where the profile is straight.
    left, right, bottom, top = np.transpose(errors)
    assert min(orders(bottom)[-1], orders(top)[-1]) > 1.95 and bottom[-1] < 1e-4
    assert orders(left + right)[-1] > 0.9 and max(left[-1], right[-1]) < 0.01


@pytest.mark.openfoam
def test_the_boundary_values_of_a_typed_scalar_are_those_that_openfoam_works_out(tmp_path):
    case = new_case(tmp_path, box_mesh((5, 4, 3), move=warp_plane, solid=lambda at: at.max(axis=1) < 0.3))
    cells = np.random.default_rng(0).uniform(290, 310, 59)
    rising = "table ((0 10) (4 50))"
    conditions = {
        "left": "type fixedGradient; gradient uniform 40; value uniform 0;",
        "right": "type mixed; refValue uniform 9; refGradient uniform 2; valueFraction uniform 0.3; value uniform 0;",
        "bottom": f"type uniformFixedGradient; uniformGradient {rising};",
        "top": f"type uniformFixedValue; uniformValue {rising};",
        "back": "type uniformFixedGradient; uniformGradient constant -7;",
        "front": "type slip;",
        "body": "type fixedGradient; gradient uniform -3;",
    }
    boundary = "".join(f"{patch} {{ {text} }}" for patch, text in conditions.items())
    internal = f"nonuniform List<scalar> {len(cells)}({' '.join(map(str, cells))})"
    text = f"dimensions [0 0 0 1 0 0 0]; internalField {internal}; boundaryField {{ {boundary} }}"
    write_text(case / "1/T", text, "volScalarField")
    processes.execute("postProcess", "-func", "mag(T)", cwd=case)
    mesh = local_mesh(case)
    snapshot = open_case(case), Time("1", 1.0)
    ours, theirs = (read_extended(mesh, *snapshot, name) for name in ("T", "mag(T)"))
    assert_allclose(ours, theirs, rtol=1e-13)
    near = read_at_patches(mesh, *snapshot, "mag(T)")
    assert np.count_nonzero(near != theirs) == 3 * 2 * 1 and not near[near != theirs].any()


@pytest.fixture(scope="module")
def buoyant(tmp_path_factory):
    """In Pa and kg/s, with a wall whose temperature varies and one whose heat flux does."""
    flux = table(lambda t: 1e9 * (900 + 300 * wander(1.3 * t + 2)))
    case = heated_duct(
        tmp_path_factory.mktemp("buoyant") / "case",
        THERMAL,
        END,
        bottom=following(lambda t: 310 + 3 * wander(t)),
        top="type externalWallHeatFluxTemperature; mode coefficient; kappaMethod fluidThermo; h uniform 1e-9;"
        f"Ta {flux}; value uniform 300;",
    )
    foamrom.run(case, "reconstruct", probes=[(1.1, 0.3, 0.5)], modes=12)
    return case


@pytest.mark.openfoam
def test_threads_measure_the_same_outputs_as_they_would_on_a_large_mesh(buoyant, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.setattr("foamrom.discretisation.mesh.regions.LARGE_MESH", 0)
    output = shutil.copytree(buoyant / "rom", tmp_path / "rom")
    shutil.rmtree(output / "work/outputs")
    foamrom.run(buoyant, "fit", output=output, probes=[(1.1, 0.3, 0.5)])
    models = [foamrom.load(folder) for folder in (output, buoyant / "rom")]
    times = np.linspace(models[0].start_time, END, 9)
    ours, theirs = (model.outputs(model.predict(times)) for model in models)
    assert_allclose(ours["bottom_heatFlow"], theirs["bottom_heatFlow"], rtol=1e-7)


def wall_heat_flows(case, time):
    """From OpenFOAM, in W."""
    processes.execute(THERMAL, "-postProcess", "-func", "wallHeatFlux", "-time", time, cwd=case)
    (path,) = case.glob("postProcessing/wallHeatFlux/*/*.dat")
    rows = [line.split() for line in path.read_text().splitlines() if not line.startswith("#")]
    shutil.rmtree(case / "postProcessing")
    return {row[1]: float(row[-1]) for row in rows}


@pytest.mark.openfoam
def test_the_heat_flows_of_snapshots_are_openfoams_and_balance(buoyant, tmp_path):
    case = shutil.copytree(buoyant, tmp_path / "case", ignore=shutil.ignore_patterns("rom"))
    ours = measured(buoyant / "rom", case)
    for number in (3, 50):
        theirs = wall_heat_flows(case, time_names(case)[number])["bottom"]
        assert HEAT_CAPACITY * ours["bottom_heatFlow"][number] == pytest.approx(theirs, rel=1e-5)
    times = np.array(time_names(case), float)
    assert_allclose(HEAT_CAPACITY * ours["top_heatFlow"], 2 * (900 + 300 * wander(1.3 * times + 2)), rtol=1e-4)
    assert_allclose(ours["left_flowRate"], -1)
    content = [2 * field_of(case, name, "T").internal.mean() for name in time_names(case)]
    entering = sum(ours[f"{patch}_heatFlow"] for patch in PATCHES)
    # Euler's step takes the flows at its end.
    stored = np.interp(times - STEP / 2, times, np.gradient(content, times))
    assert np.abs(entering - stored)[3:-1].max() < 0.05 * np.ptp(stored)


@pytest.mark.openfoam
def test_a_check_has_the_scalar_and_its_outputs(buoyant):
    checked = foamrom.check(buoyant, buoyant, time="3:")
    errors = checked["rmsErrors"]
    assert not checked["warnings"]
    assert max(errors[name] for name in ("T", "bottom_heatFlow", "right_T", "top_TMean")) < 0.04
    assert errors["top_heatFlow"] < 1e-3 and "bottom_T" not in errors and errors.keys() >= {"U", "p", "p_rgh"}
    assert summary_of(buoyant / "rom")["fields"]["T"]["heldOutRmsError"] < 0.04
    basis = foamrom.load_basis(buoyant)
    assert basis.modes["T"].shape == basis.modes["U"].shape[:2]
    true = field_of(buoyant, "5", "T").internal[:, 0]
    given = {"bottom_T": 310 + 3 * wander(5), "top_T": 900 + 300 * wander(8.5)}
    assert_allclose(basis.fields(basis.project(5), given)["T"], true, atol=0.02)
    probes = read_table(buoyant / "rom/probes.dat")
    assert probes["probe0_T"][probes["Time"] == 5] == pytest.approx(true[5 * 6 + 1], abs=0.05)


@pytest.mark.openfoam
def test_the_solver_goes_on_from_a_prediction_and_holds_its_inputs(buoyant, tmp_path):
    output = shutil.copytree(buoyant / "rom", tmp_path / "rom")
    (tmp_path / "inputs.dat").write_text("time bottom_T top_T\n4 310 900\n5 313 1200\n6 313 1200\n")
    foamrom.run(buoyant, "reconstruct", output=output, start=buoyant / "4", inputs=tmp_path / "inputs.dat")
    fields = output / "fields"
    written = field_of(fields, "4.5", "T")
    assert written.dimensions == (0, 0, 0, 1, 0, 0, 0)
    assert_allclose(written.patches["bottom"].values, 311.5, rtol=1e-12)
    assert_allclose(written.patches["left"].values, 300, rtol=1e-12)
    assert_allclose(wall_heat_flows(fields, "4.5")["top"], 2 * 1050, rtol=1e-4)

    predicted = {name: field_of(fields, "6", name).internal for name in ("T", "U")}
    for name in time_names(fields)[-5:]:
        shutil.rmtree(fields / name)
    controls = fields / "system/controlDict"
    controls.write_text(re.sub(r"endTime \d+;", "endTime 6;", controls.read_text()))
    processes.execute(THERMAL, cwd=fields)
    assert_allclose(field_of(fields, "6", "T").internal, predicted["T"], atol=0.1)
    assert_allclose(field_of(fields, "6", "U").internal, predicted["U"], atol=0.002)


@pytest.mark.openfoam
def test_a_check_names_a_temperature_that_no_input_gives(buoyant, tmp_path):
    other = heated_duct(tmp_path / "other", THERMAL, 0.4, left=fixed(302), bottom=fixed(310))
    output = shutil.copytree(buoyant / "rom", tmp_path / "rom")
    warnings = foamrom.check(buoyant, other, output=output)["warnings"]
    assert "The values of T on patch left are not ones that the model's inputs can give." in warnings


@pytest.mark.openfoam
def test_a_start_without_the_scalar_is_refused(buoyant, tmp_path):
    case = shutil.copytree(buoyant, tmp_path / "case", ignore=shutil.ignore_patterns("rom", "T"))
    with pytest.raises(FoamromError, match="time 4 has no T, which is part of the model's state"):
        foamrom.load_basis(buoyant).project(case / "4")


@pytest.mark.openfoam
@pytest.mark.mpi
def test_ranks_and_decompositions_agree(buoyant, tmp_path):
    """Three ranks share two subdomains, and check a run that is not decomposed."""
    parts = decompose(shutil.copytree(buoyant, tmp_path / "parts", ignore=shutil.ignore_patterns("rom")), (2, 1, 1))
    run = f"foamrom.run({str(parts)!r}, 'reconstruct', probes=[(1.1, 0.3, 0.5)], modes=12)"
    processes.warm_python(
        "-c", f"import foamrom; {run}; foamrom.check({str(parts)!r}, {str(buoyant)!r}, time='3:')", ranks=3
    )
    serial, parallel = (read_table(case / "rom/outputs.dat") for case in (buoyant, parts))
    for name in ("bottom_heatFlow", "top_heatFlow", "right_heatFlow", "right_T", "top_TMean"):
        assert_allclose(parallel[name], serial[name], atol=1e-3 * np.ptp(serial[name]))
    expected = foamrom.check(buoyant, buoyant, time="3:")["rmsErrors"]
    errors = summary_of(parts / "rom")["checks"][0]["rmsErrors"]
    assert [errors["T"], errors["U"]] == pytest.approx([expected["T"], expected["U"]], abs=1e-3)


@pytest.mark.openfoam
def test_a_passive_scalar_leaves_the_flows_fields_and_outputs_as_they_are(tmp_path):
    inlet = following(lambda t: 1 + 0.2 * wander(t), "({} 0 0)")
    heater = following(lambda t: 310 + 3 * wander(1.3 * t + 2))
    case = heated_duct(tmp_path / "case", CARRIED, END, inlet=inlet, bottom=heater)
    foamrom.run(case, "reconstruct", modes=6)
    foamrom.run(case, "reconstruct", modes=6, transport={"T": False}, output=tmp_path / "bare")
    for file in ("forceCoeffs.dat", "outputs.dat"):
        ours, bare = (read_table(output / file) for output in (case / "rom", tmp_path / "bare"))
        for name, values in bare.items():
            assert_allclose(ours[name], values, rtol=1e-9, atol=1e-11)
    ours, bare = (field_of(output / "fields", "7", "p").internal for output in (case / "rom", tmp_path / "bare"))
    assert_allclose(ours, bare, atol=1e-11)
    errors = foamrom.check(case, case, time="3:")["rmsErrors"]
    assert max(errors[name] for name in ("T", "bottom_heatFlow", "right_heatFlow", "right_T")) < 0.04


@pytest.mark.openfoam
def test_a_frozen_flow_has_the_errors_of_its_scalar_and_writes_each_times_gradient(tmp_path):
    gradient = table(lambda t: 10 + 3 * wander(t))
    heater = f"type uniformFixedGradient; uniformGradient {gradient};"
    case = heated_duct(tmp_path / "case", FROZEN, END, bottom=heater, top=fixed(295))
    foamrom.run(case, "reconstruct", modes=8, start=case / "4", end_time=5)
    errors = foamrom.check(case, case, time="3:")["rmsErrors"]
    assert errors["U"] is None and max(errors["T"], errors["bottom_TMean"]) < 0.02
    written = field_of(case / "rom/fields", "4.5", "T").patches["bottom"]
    assert written.type == "fixedGradient"
    assert_allclose(written.entries["gradient"][-1], 10 + 3 * wander(4.5), rtol=1e-5)
    assert_allclose(field_of(case / "rom/fields", "4.5", "U").internal - [1, 0, 0], 0, atol=1e-12)
