"""The error that a driven model announces, against pimpleFoam runs of other signals."""

import numpy as np
import pytest
from support.results import summary_of

import foamrom
from foamrom.cli.main import main
from foamrom.views.report.advice import percent

pytestmark = [pytest.mark.openfoam, pytest.mark.xdist_group("whatif")]


def test_the_announced_error_is_within_a_factor_of_two_of_a_check(driven, output, tmp_path, capsys):
    case = driven / "case"
    headline = summary_of(output)["headline"]
    sentence = f"RMS error under a new signal is about {percent(headline['rmsError'])}"
    assert sentence in (output / "report.html").read_text()
    (output / "report.html").unlink()  # Each check would draw it again.
    assert main(["fit", "-case", str(case), "-output", str(output), "-modes", "16"]) == 0
    assert sentence in capsys.readouterr().out
    runs = foamrom.excite(case, tmp_path / "other", patch="left", amplitude=0.3, period=1.5, periods=21, seed=1)
    errors = [foamrom.check(case, run, output=output)["rmsErrors"]["U"] for run in runs]
    assert 1 / 2 < headline["rmsError"] / np.sqrt(np.mean(np.square(errors))) < 2
