"""What a laboratory's function objects measure is modelled as what it is."""

import shutil

import numpy as np
import pytest
from support import processes
from support.duct import duct, from_time, gust, table

import foamrom

pytestmark = [pytest.mark.openfoam, pytest.mark.xdist_group("whatif")]
FUNCTIONS = """
    smooth { $probes; fields (U); interpolationScheme cellPoint;
             probeLocations ((0.91 0.39 0.5) (0.5 0.4 0.5) (1.01 0.71 0.5)); }
    turned { $forces; magUInf 2; lRef 0.1; Aref 3; CofR (0.5 0.4 0); dragDir (0.8 0.6 0); liftDir (-0.6 0.8 0); }
    floor { $forces; patches (bottom); }
    tap { type surfaceFieldValue; libs ("libfieldFunctionObjects.so"); regionType patch; name left;
          operation areaAverage; fields (p); writeFields no; }
}"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    inlet = f"type uniformFixedValue; uniformValue {table(gust, 10, '({} 0 0)')};"
    case = duct(tmp_path_factory.mktemp("lab"), 10, inlet, solve=False)
    controls = case / "system/controlDict"
    controls.write_text(controls.read_text().rstrip().removesuffix("}") + FUNCTIONS)
    processes.execute("pimpleFoam", cwd=case)
    rows = "".join(f"{1000 * time},{3.6 * gust(time)}\n" for time in np.arange(0, 10.1, 0.01))
    (case / "inputs.csv").write_text("time_ms,left [km/h]\n" + rows)
    return from_time(case, 4)


@pytest.fixture
def estimate(driven, unreported, lab):
    def from_files(*names):
        files = [lab / "postProcessing" / name for name in names]
        options = {"truth": lab, "output": unreported, "inputs": lab / "inputs.csv", "write_interval": 0.5}
        return foamrom.estimate(driven / "case", files, **options)

    return from_files


def test_interpolated_probes_serve_as_plain_ones_do_and_a_lost_one_is_told(estimate, lab, tmp_path):
    smooth = estimate("smooth")
    assert smooth["rmsError"] < 0.03 and len(smooth["sensors"]) == 4
    assert any("Ux(0.5 0.4 0.5) has no values" in warning for warning in smooth["warnings"])
    # Away from its case, the file is taken for the cells' values.
    assert estimate(shutil.copy(lab / "postProcessing/smooth/0/U", tmp_path))["rmsError"] > 2 * smooth["rmsError"]


@pytest.mark.mpi
def test_ranks_agree_on_interpolated_probes(driven, output, lab, estimate):
    estimate("smooth")
    serial = np.loadtxt(output / "estimate.dat")
    options = ["-signals", lab / "postProcessing/smooth", "-inputs", lab / "inputs.csv", "-writeInterval", 0.5]
    processes.foamrom("estimate", "-case", driven / "case", "-output", output, *options, ranks=2)
    np.testing.assert_allclose(np.loadtxt(output / "estimate.dat"), serial, atol=1e-8)


def test_coefficients_of_other_references_are_converted_and_those_of_other_patches_refused(estimate):
    turned = estimate("turned")
    assert turned["rmsError"] < 0.04 and not any("do not fit" in warning for warning in turned["warnings"])
    with pytest.raises(foamrom.FoamromError, match="has the forces on bottom, and the model those on body"):
        estimate("floor")


def test_the_table_of_a_patch_is_that_patchs_output(estimate, lab, tmp_path):
    tap = estimate("tap", "forces")
    assert tap["sensors"] == ["left_p", "Cd", "Cl", "Cm"] and tap["rmsError"] < 0.04
    assert not any("do not fit" in warning for warning in tap["warnings"])
    times, pressures = np.loadtxt(lab / "postProcessing/tap/0/surfaceFieldValue.dat").T
    np.savetxt(tmp_path / "tap", np.transpose([times, 0.8 * pressures]), header="rho : 800\ntime left_p [kPa]")
    assert estimate(tmp_path / "tap", "forces")["rmsError"] == pytest.approx(tap["rmsError"])


def test_files_of_a_restart_are_joined_and_the_truth_may_lie_between_samples(estimate, lab, tmp_path):
    lines = (lab / "postProcessing/probes/0/U").read_text().splitlines(True)
    head, rows = lines[:4], lines[4::2]
    for name, part in {"first": rows[:150], "second": rows[140:]}.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "U").write_text("".join(head + part))
    joined = estimate(tmp_path / "second/U", tmp_path / "first/U")
    assert joined["times"] == pytest.approx([0.025, 9.975]) and joined["rmsError"] < 0.03
