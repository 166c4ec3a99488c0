"""What each setting does, and when a stage runs again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support.flows import PERIOD, wave_case, waves, write_snapshot, write_text
from support.processes import python
from support.results import field_of, operator_gap, read_table, summary_of, time_names

import foamrom
from foamrom import FoamromError
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.field import PatchField
from foamrom.openfoam.case.writing import write_field
from foamrom.progress import Listener, listening
from foamrom.workflow.cache.archives import load_result
from foamrom.workflow.preparation import case_equation
from foamrom.workflow.preparation.snapshots import SnapshotReader
from foamrom.workflow.results import Assembled

pytestmark = pytest.mark.filterwarnings("ignore:The model eapg-matrix is")
# The waves solve no equation, so the undamped Galerkin model is the one that is sure to stay finite.
QUICK = {"modes": 4, "model": "galerkin"}


class Recorder(Listener):
    def __init__(self):
        self.lines = []

    def say(self, message):
        self.lines.append(message)


def stages_run(case, stage=None, **options):
    with listening(recorder := Recorder()):
        foamrom.run(case, stage, **options)
    return [line.split(":")[0] for line in recorder.lines if ": done in" in line]


def change(case, name, time="0.55"):
    """In the cells alone: other values on a patch would be an input."""
    values = field_of(case, time, name)
    patches = {patch: PatchField(entry.type, entry.values) for patch, entry in values.patches.items()}
    write_field(case / time / name, name, values.dimensions, values.internal * (1 + 1e-6), patches)


def test_only_stale_stages_run_again(case):
    assert stages_run(case, "reconstruct", **QUICK) == ["pod", "assemble", "fit", "outputs", "predict", "reconstruct"]
    assert stages_run(case, **QUICK) == ["report"]
    assert stages_run(case, **QUICK) == []
    assert stages_run(case, "predict", model="galerkin", end_time=3) == ["predict"]
    assert not (case / "rom/fields").exists()
    write_text(case / "constant/transportProperties", "nu 0.02;")
    assert stages_run(case, "fit") == ["fit", "outputs"] and foamrom.load(case).nu == 0.02
    change(case, "p")
    assert stages_run(case, "fit") == ["assemble", "fit", "outputs"]
    change(case, "U")
    assert stages_run(case, "fit") == ["pod", "assemble", "fit", "outputs"]
    (case / "rom/model.npz").unlink()
    assert stages_run(case, "fit") == ["outputs"]
    assert stages_run(case, "fit", probes=[(0.8, 0.3, 0)]) == ["outputs"]


def test_the_report_outlives_a_prediction_and_then_needs_neither_fields_nor_snapshots(case):
    report = case / "rom/report.html"
    foamrom.run(case, **QUICK)
    earlier = report.read_text()
    assert stages_run(case, "predict", model="galerkin", end_time=1) == ["predict"] and report.read_text() == earlier
    for name in time_names(case):
        shutil.rmtree(case / name)
    assert stages_run(case, "report") == ["report"]
    assert "tables come from galerkin at ν = 0.01, from t = 0.055 to 0.99." in report.read_text()
    assert "no pictures of the flow" in report.read_text() and "no pictures of the flow" not in earlier


@pytest.mark.parametrize(
    ("stage", "options", "entries", "reason"),
    [
        ("pod", {"end_time": 3}, "", "-endTime has no effect on this command.*'predict'"),
        ("pod", {}, "space mesh; spacing 0.1;", "they describe a Cartesian grid"),
        ("assemble", {"space": "cartesian"}, "convectionScheme LUST;", "central differences"),
        ("predict", {"write_interval": 0.01}, "model galerkin;", "Give a later -endTime"),
    ],
)
def test_a_setting_without_effect_says_why(case, stage, options, entries, reason):
    write_text(case / "system/foamromDict", entries)
    with pytest.warns(UserWarning, match=reason) as caught:
        foamrom.run(case, stage, modes=2, **options)
    assert len(caught) == 1


def test_results_of_another_version_of_the_code_are_not_up_to_date(case, tmp_path):
    package = shutil.copytree(Path(foamrom.__file__).parent, tmp_path / "release/foamrom")

    def output_of_pod():
        return python("-m", "foamrom", "pod", "-case", case, cwd=package.parent).stdout

    foamrom.run(case, "pod")
    assert "pod: up to date" in output_of_pod()
    with open(package / "basis/tuning.py", "a") as file:
        file.write("DEFAULT_TRUNCATION = 0.1\n")
    assert "Another version of foamrom" in output_of_pod() and summary_of(case / "rom")["modes"] == 4


def test_no_other_field_is_read_twice(case, monkeypatch):
    mesh, read = open_case(case).read_mesh(0), []
    for name in time_names(case):
        write_snapshot(case, mesh, name, "nut", lambda x: 0.01 + 0 * x[:, 0])
        write_snapshot(case, mesh, name, "p", lambda x, t=float(name): x[:, 1] + np.sin(t) * (1 - x[:, 0]))
    combined = SnapshotReader.combined
    monkeypatch.setattr(SnapshotReader, "combined", lambda *given: read.append(given[1]) or combined(*given))
    foamrom.run(case, eddy_viscosity=True, **QUICK)
    assert sorted(read) == ["nut", "p"]


def test_a_single_stage_keeps_the_options_of_earlier_ones_and_run_does_not(case):
    foamrom.run(case, "pod", modes=2, spacing=0.1)
    summary = foamrom.run(case, "predict", model="galerkin", end_time=1)
    assert (summary["modes"], summary["space"]) == (2, "cartesian")
    foamrom.run(case, "assemble")
    assert stages_run(case, "reconstruct") == ["reconstruct"] and time_names(case / "rom/fields")[-1] == "0.99"
    write_text(case / "system/foamromDict", "modes 4;")
    assert foamrom.run(case, "fit")["modes"] == 4
    assert foamrom.run(case, model="galerkin")["space"] == "mesh"


def test_times_go_on_past_the_last_snapshot_and_stale_ones_do_not_linger(case):
    fields = case / "rom/fields"
    foamrom.run(case, "reconstruct", end_time=2.45, write_interval=0.1, **QUICK)
    assert time_names(fields) == [*time_names(case), "2.3", "2.4", "2.45"]
    assert sorted(path.name for path in (fields / "2.2").iterdir()) == ["U", "UError", "p", "phi"]
    assert sorted(path.name for path in (fields / "2.4").iterdir()) == ["U", "p", "phi"]
    model = foamrom.load(case / "rom", "galerkin")
    basis = [field_of(case / "rom/modes", "1", name).internal for name in ("UMean", *(f"UMode{k}" for k in "1234"))]
    expected = np.tensordot(np.r_[1, model.predict([2.4])[0]], basis, 1)
    np.testing.assert_allclose(field_of(fields, "2.4", "U").internal, expected, atol=1e-7)
    foamrom.run(case, "reconstruct", time="0.1:", end_time=0.3)
    assert time_names(fields) == ["0.11", "0.165", "0.22", "0.275"]


def test_held_out_snapshots_touch_neither_basis_nor_fit(case, tmp_path):
    foamrom.run(case, "fit", modes=4, output=tmp_path / "before")
    for name in time_names(case)[30:]:
        for field in "Up":
            change(case, field, name)
    foamrom.run(case, "fit", modes=4)
    before, after = foamrom.load(tmp_path / "before"), foamrom.load(case)
    for ours, theirs in zip(before.tensors(), after.tensors(), strict=True):
        assert np.array_equal(ours, theirs)
    assert np.array_equal(before.output_map.coefficients, after.output_map.coefficients)


def test_the_period_is_found_and_an_unstable_default_is_never_silent(case):
    summary = foamrom.run(case, "fit", modes=4)
    assert summary["period"] == pytest.approx(PERIOD, rel=1e-4)
    verdict = summary["models"]["eapg-matrix"]["verdict"]
    assert verdict != "attracting" and any(f"eapg-matrix is {verdict}" in text for text in summary["warnings"])
    with pytest.warns(UserWarning, match=verdict):
        foamrom.load(case)


@pytest.mark.parametrize("space", ["mesh", "cartesian"])
def test_a_2d_case_gives_the_same_model_in_any_plane(tmp_path, space):
    for name, counts in {"xy": (12, 8, 1), "xz": (12, 1, 8), "yz": (1, 12, 8)}.items():
        foamrom.run(wave_case(tmp_path / name, counts), "fit", modes=4, space=space)
    assert max(operator_gap(tmp_path / "xy/rom", tmp_path / name / "rom") for name in ("xz", "yz")) < 1e-6


def test_other_fields_are_predicted_on_request(case):
    mesh = open_case(case).read_mesh(0)
    for name in time_names(case):
        phase = 2 * np.pi * float(name) / PERIOD
        write_snapshot(case, mesh, name, "nut", lambda x, phase=phase: 0.01 * (2 + np.sin(phase + x[:, 0])))
    write_text(case / "system/foamromDict", "fields (nut); probes ((0.8 0.3 0)); eddyViscosity on;")
    foamrom.run(case, "reconstruct", modes=6, model="galerkin")
    first = time_names(case)[0]
    predicted = field_of(case / "rom/fields", first, "nut")
    np.testing.assert_allclose(predicted.internal, field_of(case, first, "nut").internal, rtol=1e-4)
    assert predicted.dimensions[:3] == (0, 2, -1)
    assert list(read_table(case / "rom/probes.dat"))[1:] == [f"probe0_{n}" for n in ("Ux", "Uy", "Uz", "p", "nut")]


def test_a_case_without_pressure_still_gives_a_model(case):
    for file in case.glob("*/p"):
        file.unlink()
    assert foamrom.run(case, **QUICK)["forces"] is None
    assert (case / "rom/fields/2.2/U").exists() and not (case / "rom/forceCoeffs.dat").exists()


def test_explicit_euler_converges_to_the_adaptive_solution(case):
    def last_state(**options):
        foamrom.run(case, "predict", end_time=0.5, **QUICK, **options)
        return read_table(case / "rom/coefficients.dat")["a1"][-1]

    exact = last_state()
    assert (last_state(euler_step=1e-3) - exact) / (last_state(euler_step=5e-4) - exact) == pytest.approx(2, rel=0.05)


def test_the_stored_model_serves_after_the_snapshots_are_deleted(case):
    foamrom.run(case, "fit", modes=4)
    for name in time_names(case):
        shutil.rmtree(case / name)
    assert foamrom.run(case, "predict", model="galerkin", end_time=5)["prediction"]["times"][1] == 5
    with pytest.raises(FoamromError, match="no time directory"):
        foamrom.run(case)


def test_physics_that_the_model_lacks_is_named(tmp_path):
    case = wave_case(tmp_path)
    mesh = open_case(case).read_mesh(0)
    random = np.random.default_rng(0)
    conditions = {"top": "turbulentInlet", "right": "zeroGradient", "bottom": "slip", "body": "noSlip"}
    for name in time_names(case):

        def gusty(x, t=float(name)):
            return waves(x, t, (0, 1)) + (x[:, 1:2] > 1 - 1e-9) * random.normal(0, 0.01, x.shape)

        write_snapshot(case, mesh, name, "U", gusty, conditions)
    write_text(case / "constant/fvOptions", "push { type meanVelocityForce; }")
    warnings = " ".join(foamrom.run(case, "pod")["warnings"])
    assert "vary in time on patch top" in warnings and "meanVelocityForce" in warnings
    assert " ".join(summary_of(case / "rom")["warnings"]) == warnings


def test_a_pressure_that_varies_on_the_boundary_is_an_input(case):
    mesh = open_case(case).read_mesh(0)
    for name in time_names(case):
        write_snapshot(case, mesh, name, "p", lambda x, t=float(name): t * x[:, 0], {"right": "uniformFixedValue"})
    (item,) = foamrom.run(case, "pod")["inputs"]
    assert (item["name"], item["field"], item["period"]) == ("right", "p", None)


@pytest.mark.parametrize("guess", ["uniform (0 0 0)", "#codeStream { code #{ abort(); #}; }"])
def test_a_typed_initial_condition_is_left_out(case, guess):
    write_text(
        case / "0/U", f"dimensions [0 1 -1 0 0 0 0]; internalField {guess}; boundaryField {{}}", "volVectorField"
    )
    assert foamrom.run(case, "pod")["times"]["basis"][0] == 0.055


def test_empty_patches_that_leave_no_axis_stop_a_model_but_not_info(tmp_path):
    case = wave_case(tmp_path, left="empty", right="empty", top="empty", bottom="empty")
    assert "no coordinate axis" in foamrom.info(case)["problems"][0]
    with pytest.raises(FoamromError, match="no coordinate axis"):
        foamrom.run(case)


def test_a_cyclic_ami_without_a_neighbour_is_refused_by_name_and_works_on_the_grid(tmp_path):
    case = wave_case(tmp_path, top="cyclicAMI", bottom="cyclicAMI")
    with pytest.raises(FoamromError, match=r"bottom \(cyclicAMI\).*-space cartesian"):
        foamrom.run(case)
    assert "cyclicAMI" in foamrom.info(case)["problems"][0] and not (case / "rom").exists()
    assert foamrom.run(case, "fit", space="cartesian")["modes"] == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": 20}, "only 6 above rounding noise"),
        ({"time": "50:"}, "run from 0.055 to 2.2"),
        ({"time": ":0.2"}, "Too few snapshots"),
        ({"end_time": 1e9}, "output times, and the limit is"),
        ({"end_time": 0}, "before the first snapshot"),
        ({"spacing": 2e-5}, "GiB of memory"),
        ({"fields": ["T"]}, "no field 'T'"),
        ({"forces": ["bod"]}, "no patch 'bod'.*'body'"),
        ({"probes": [(0.3, 0.5, 0)]}, "not in the fluid"),
        ({"eddy_viscosity": True}, "no nut"),
        ({"space": "cartesian", "pressure_projection": True}, "needs the case's mesh"),
    ],
)
def test_a_setting_that_does_not_fit_the_case_is_explained(case, options, message):
    with pytest.raises(FoamromError, match=message):
        foamrom.run(case, **options)


def test_a_steady_case_is_told_so(case):
    for name in time_names(case)[1:]:
        shutil.copy(case / "0.055/U", case / name)
    with pytest.raises(FoamromError, match="steady"):
        foamrom.run(case)


def test_output_that_cannot_fit_on_disk_is_refused(case, monkeypatch):
    foamrom.run(case, "fit", modes=4)
    usage = shutil.disk_usage(case)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=10**6))
    with pytest.raises(FoamromError, match=r"MiB of disk space, and 1\.0 MiB is free"):
        foamrom.run(case, "reconstruct", model="galerkin", end_time=20)


def other_inlet(case):
    wave_case(case, nu=0.02)
    conditions = {name: patch.type for name, patch in field_of(case, "2.2", "U").patches.items()}
    write_snapshot(case, open_case(case).read_mesh(0), "2.2", "U", lambda x: 0 * x + (2, 0, 0), conditions)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda case: wave_case(case, (10, 8, 1), nu=0.02), "cells where"),
        (lambda case: wave_case(case, nu=0.02, move=lambda points: points), "lie elsewhere"),
        (lambda case: wave_case(case, nu=0.02, conditions={"top": "noSlip"}), "patch top is noSlip, not slip"),
        (other_inlet, "left varies only in the held-out snapshots"),
    ],
)
def test_a_further_case_that_does_not_match_is_refused_with_the_difference(case, tmp_path, make, message):
    make(tmp_path / "other")
    with pytest.raises(FoamromError, match=message):
        foamrom.run(case, with_cases=[tmp_path / "other"])


def test_another_viscosity_needs_no_snapshot_and_warns_outside_the_trained_range(case, tmp_path):
    other = wave_case(tmp_path / "other", nu=0.02)
    foamrom.run(case, "fit", modes=2, with_cases=[other])
    assert stages_run(case, "reconstruct", model="galerkin", nu=0.015) == ["predict", "reconstruct"]
    assert sorted(path.name for path in (case / "rom/fields/2.2").iterdir()) == ["U", "p", "phi"]
    model, table = foamrom.load(case, "galerkin", nu=0.015), read_table(case / "rom/coefficients.dat")
    np.testing.assert_allclose(table["a1"], model.predict(table["Time"])[:, 0], atol=1e-9)
    assert not any("trained range" in text for text in summary_of(case / "rom")["warnings"])
    summary = foamrom.sweep(case, "0.01:0.03:3", model="galerkin")
    assert any("nu = 0.03 is outside the trained range (0.01 to 0.02)" in text for text in summary["warnings"])
    assert read_table(case / "rom/sweep.dat")["nu"].tolist() == [0.01, 0.02, 0.03]
    assert any("trained range" in text for text in foamrom.run(case, "predict", nu=0.5)["warnings"])


def test_the_stages_work_on_arrays():
    """A wave that a uniform stream carries along and that viscosity damps: an exact solution."""
    y, x = (part.ravel() for part in np.meshgrid(np.linspace(0, 1, 5), np.linspace(0, 1, 200), indexing="ij"))
    times, nu, k = np.linspace(0, 2, 60), 0.004, 2 * np.pi
    flow = np.array([np.column_stack([1 + 0 * y, np.exp(-nu * k**2 * t) * np.sin(k * (x - t))]) for t in times])
    space = foamrom.grid_space(np.ones((5, 200)), (1 / 199, 0.25))
    pod = foamrom.pod(flow, space.volumes, modes=2)
    model = foamrom.fit(foamrom.assemble(space, pod.basis), nu, times, pod.coefficients, name="galerkin")
    np.testing.assert_allclose(model.predict(times), pod.coefficients, atol=2e-3)


def test_the_projection_is_left_out_on_a_large_mesh_unless_asked_for(tmp_path, monkeypatch):
    case = wave_case(tmp_path / "case")
    # Its outlet pressure varies, and so would drive the flow in all but a model with the projection turned off.
    for file in case.glob("*/p"):
        file.unlink()

    def memory_term(name, **options):
        summary = foamrom.run(case, "assemble", output=tmp_path / name, modes=4, **options)
        stored = load_result(tmp_path / name / "work/assemble", Assembled)
        return summary["settings"]["pressureProjection"], stored.memory_term.tables.tolist()

    small, off = memory_term("small"), memory_term("off", pressure_projection=False)
    monkeypatch.setattr(case_equation, "MOST_PROJECTED_CELLS", 10)
    assert small[0] and not off[0] and small[1] != off[1]
    assert memory_term("large") == off and memory_term("asked", pressure_projection=True) == small
