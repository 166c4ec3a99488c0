"""Models of real MRF runs: the unfitted equation must already follow the solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import processes
from support.sliding import sliding_pump

import foamrom
from foamrom.workflow.cache.archives import load_result
from foamrom.workflow.results import Assembled


@pytest.fixture(scope="module")
def driven(tmp_path_factory):
    times = np.linspace(0, 3, 76)
    speeds = 3 + np.sin(5 * times) + np.sin(13 * times) / 2
    table = " ".join(f"({time:g} {speed:g})" for time, speed in zip(times, speeds, strict=True))
    case = sliding_pump(tmp_path_factory.mktemp("frames") / "case", 3, f"table ({table})", kind="MRF")
    return case, foamrom.run(case, "fit", modes=12)


def test_the_speed_is_the_only_input_and_the_unfitted_model_follows_it(driven):
    _, summary = driven
    assert [(item["name"], item["patch"], item["unit"]) for item in summary["inputs"]] == [("rotor", "", "rad/s")]
    assert not summary["warnings"]
    # On this coarse mesh it errs by 0.16; without -Ω k × u by 0.47, and without the frame's flux by 1.6.
    assert summary["models"]["galerkin"]["trainingRmsError"] < 0.25


@pytest.mark.mpi
def test_four_ranks_that_cut_the_zone_assemble_the_same_equation(driven, tmp_path):
    case, _ = driven
    processes.foamrom("assemble", "-case", case, "-modes", 12, "-output", tmp_path, ranks=4)
    ours, theirs = (
        load_result(folder / "work/assemble", Assembled).galerkin_term for folder in (case / "rom", tmp_path)
    )
    assert_allclose(theirs.tables, ours.tables, atol=1e-5 * np.abs(ours.tables).max())
