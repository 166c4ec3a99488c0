"""Results that released versions stored. Never remake one: add a folder for each new format."""

import shutil

import numpy as np
import pytest
from support.processes import TESTS
from support.results import field_of, read_table, summary_of

import foamrom
from foamrom.cli.main import main


@pytest.mark.parametrize("stored", sorted((TESTS / "stored").iterdir()), ids=lambda path: path.name)
def test_a_stored_result_opens_whole(stored, tmp_path):
    output = shutil.copytree(stored, tmp_path / "rom")
    summary, model = summary_of(output), foamrom.load(output, "galerkin")
    coefficients, forces, probes = (read_table(output / f"{n}.dat") for n in ("coefficients", "forceCoeffs", "probes"))
    states = model.predict(coefficients.pop("Time"))
    np.testing.assert_allclose(states.T, list(coefficients.values()), atol=1e-8)
    for name, values in model.outputs(states).items():
        np.testing.assert_allclose(values, (forces | probes)[name], atol=1e-7)
    basis = [field_of(output / "modes", "1", name).internal for name in ("UMean", "UMode1", "UMode2")]
    written = field_of(output / "fields", "0.11", "U").internal
    np.testing.assert_allclose(written, np.tensordot(np.r_[1, states[1]], basis, 1), atol=1e-8)

    # The case is gone, so these build on the stored stages.
    for words in (
        ["report"],
        ["sweep", "-nu", "0.01:0.01:1"],
        ["export", "-format", "c", "-to", str(tmp_path / "m.c")],
    ):
        assert main([*words, "-case", str(tmp_path)]) == 0
    assert summary_of(output)["models"] == summary["models"] and "eapg-matrix" in (output / "report.html").read_text()
