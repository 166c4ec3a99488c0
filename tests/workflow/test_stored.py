"""Results that released versions stored. Never remake one: add a folder for each new format."""

import shutil

import numpy as np
import pytest
from support.processes import TESTS
from support.results import contents, field_of, read_table, summary_of

import foamrom
from foamrom.cli.main import main


@pytest.mark.parametrize("stored", sorted(TESTS.glob("stored/format-?")), ids=lambda path: path.name)
def test_a_stored_result_opens_whole(stored, tmp_path):
    output = shutil.copytree(stored, tmp_path / "rom")
    summary, model = summary_of(output), foamrom.load(output, "galerkin")
    coefficients, forces, probes = (read_table(output / f"{n}.dat") for n in ("coefficients", "forceCoeffs", "probes"))
    states = model.predict(coefficients.pop("Time"))
    np.testing.assert_allclose(states.T, list(coefficients.values()), atol=1e-8)
    further = read_table(output / "outputs.dat") if summary["format"] > 2 else {}
    for name, values in model.outputs(states).items():
        np.testing.assert_allclose(values, (forces | probes | further)[name], atol=1e-7)
    basis = [field_of(output / "modes", "1", name).internal for name in ("UMean", "UMode1", "UMode2")]
    written = field_of(output / "fields", "0.11", "U").internal
    np.testing.assert_allclose(written, np.tensordot(np.r_[1, states[1]], basis, 1), atol=1e-8)

    np.testing.assert_allclose(foamrom.load_basis(output).fields(states[1])["U"], written, atol=1e-8)

    # The case is gone, so these build on the stored stages.
    for words in (
        ["report"],
        ["sweep", "-nu", "0.01:0.01:1"],
        ["export", "-format", "c", "-to", str(tmp_path / "m.c")],
    ):
        assert main([*words, "-case", str(tmp_path)]) == 0
    assert summary_of(output)["models"] == summary["models"] and "eapg-matrix" in (output / "report.html").read_text()


def test_a_stored_model_with_inputs_opens_whole(tmp_path):
    output = shutil.copytree(TESTS / "stored/format-2-inputs", tmp_path / "rom")
    model, coefficients, forces = (
        foamrom.load(output),
        *(read_table(output / f"{n}.dat") for n in ("coefficients", "forceCoeffs")),
    )
    states = model.predict(coefficients["Time"])
    np.testing.assert_allclose(states[:, 0], coefficients["a1"], atol=1e-5)
    np.testing.assert_allclose(model.outputs(states)["Cd"], forces["Cd"], rtol=1e-4)
    fields = foamrom.load_basis(output).fields(states)
    np.testing.assert_allclose(fields["p"][-1], field_of(output / "fields", "0.6", "p").internal[:, 0], atol=1e-4)
    assert main(["report", "-case", str(tmp_path)]) == 0


def test_a_stored_estimate_is_reported_and_the_filter_still_gives_it(tmp_path):
    """format-2-estimate holds what an estimate from its signals.csv added to format-2-inputs."""
    stored = TESTS / "stored/format-2-estimate"
    output = shutil.copytree(TESTS / "stored/format-2-inputs", tmp_path / "rom")
    shutil.copytree(stored, output, dirs_exist_ok=True)
    assert foamrom.run(tmp_path, "report")["estimate"] == summary_of(stored)["estimate"]
    assert "Estimate from 2 signals" in (output / "report.html").read_text()

    foamrom.estimate(tmp_path, stored / "signals.csv", write_interval=0.4)
    ours, theirs = (read_table(folder / "estimate.dat") for folder in (output, stored))
    np.testing.assert_allclose([ours[name] for name in theirs], list(theirs.values()), atol=1e-8)
    for name in ("U", "USigma", "p", "pSigma"):
        ours, theirs = (field_of(folder / "estimate", "0.9", name).internal for folder in (output, stored))
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_an_earlier_format_is_predicted_from_as_it_was_and_left_as_it_is(tmp_path):
    stored = TESTS / "stored/format-1"
    output = shutil.copytree(stored, tmp_path / "rom")
    summary = foamrom.run(tmp_path, "predict", model="galerkin", end_time=0.165)
    for name in ("coefficients.dat", "forceCoeffs.dat", "probes.dat"):
        ours, theirs = (read_table(folder / name) for folder in (output, stored))
        assert list(ours) == list(theirs)
        np.testing.assert_allclose(list(ours.values()), list(theirs.values()), atol=1e-9)
    assert summary["forces"] == summary_of(stored)["forces"]
    for folder in ("work/pod", "work/assemble", "work/fit", "modes"):
        assert contents(output / folder) == contents(stored / folder)
    assert (output / "model.npz").read_bytes() == (stored / "model.npz").read_bytes()


def test_an_earlier_format_is_computed_again_where_the_snapshots_are_there(case):
    output = shutil.copytree(TESTS / "stored/format-1", case / "rom")
    summary = foamrom.run(case, "predict")
    assert (summary["format"], summary["modes"], summary["cells"]) == (3, 2, 90)
    assert (
        "probe0_p" in foamrom.load(output, "galerkin").output_map.names and not (output / "work/fit/p.0.npy").exists()
    )
