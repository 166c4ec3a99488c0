"""Estimates, on what pimpleFoam's own function objects wrote."""

import shutil

import numpy as np
import pytest
from foamlib import FoamCase
from support import processes
from support.duct import gust
from support.flows import demo_case
from support.results import field_of, read_table

import foamrom
from foamrom.cli.main import main
from foamrom.openfoam.syntax.parser import parse_dictionary

pytestmark = [pytest.mark.openfoam, pytest.mark.xdist_group("whatif")]


@pytest.fixture
def inputs(tmp_path):
    (tmp_path / "inputs").write_text("time left\n" + "".join(f"{t} {gust(t)}\n" for t in np.arange(0, 10.1, 0.01)))
    return tmp_path / "inputs"


@pytest.mark.parametrize("signals", ["probes/0/U", "probes/0/p", "."])
def test_the_written_estimate_is_the_solvers_flow_within_its_band(driven, output, inputs, signals):
    gusty = driven / "gusty"
    found = foamrom.estimate(
        driven / "case", gusty / "postProcessing" / signals, truth=gusty, output=output, inputs=inputs
    )
    ours, theirs = FoamCase(output / "estimate")["8"], field_of(gusty, "8", "U")
    misses = np.abs(ours["U"].internal_field - theirs.internal)[:, :2]
    assert misses.max() < 0.02 and np.mean(misses < 2 * ours["USigma"].internal_field[:, :2]) > 0.85
    assert found["rmsError"] < 0.03 and found["withinTwoSigma"] > 0.85 and ours["pSigma"].internal_field.min() > 0
    assert 'id="estimate"' in (output / "report.html").read_text()


def test_forces_in_newtons_serve_as_the_coefficients_do(driven, output, inputs, tmp_path):
    folder, common = driven / "gusty/postProcessing", {"truth": driven / "gusty", "output": output, "inputs": inputs}
    found = foamrom.estimate(driven / "case", folder / "loads", **common)
    assert found["sensors"] == ["Fx", "Fy"] and found["rmsError"] < 0.04
    assert all(warning.startswith("The state leaves the training data") for warning in found["warnings"])
    ours, theirs = read_table(output / "estimate.dat"), read_table(folder / "forces/0/coefficient.dat")
    np.testing.assert_allclose(ours["Cd"][-50:], np.interp(ours["Time"], theirs["Time"], theirs["Cd"])[-50:], rtol=0.03)
    with pytest.raises(foamrom.FoamromError, match="rhoInf"):
        foamrom.estimate(driven / "case", shutil.copy(folder / "loads/0/force.dat", tmp_path), **common)


@pytest.mark.mpi
def test_ranks_agree_on_places_and_estimates(driven, output, inputs):
    common, found = ["-case", driven / "case", "-output", output], []
    for ranks in (1, 3):
        shutil.rmtree(output / "estimate", ignore_errors=True)
        processes.foamrom(
            "estimate", *common, "-signals", driven / "gusty/postProcessing", "-inputs", inputs, ranks=ranks
        )
        places = processes.foamrom("sensors", *common, "-count", 3, ranks=ranks).stdout
        found.append((places, FoamCase(output / "estimate")["8"]["USigma"].internal_field))
    assert found[0][0] == found[1][0]
    np.testing.assert_allclose(found[0][1], found[1][1], atol=1e-8)


def test_gaps_and_dead_sensors_are_passed_over_and_wrong_signals_are_told(driven, output, tmp_path):
    probes = np.loadtxt(
        line.replace("(", "").replace(")", "")
        for line in (driven / "gusty/postProcessing/probes/0/U").read_text().splitlines()
    )
    times, speeds, other = probes[probes[:, 0] >= 4][:, [0, 1, 5]].T

    def estimate(scale):
        rows = (
            f"{t};{gust(t)};{'' if 6 < t < 7 else scale * u};{v if t < 5 else 0}"
            for t, u, v in zip(times, speeds, other, strict=True)
        )
        (tmp_path / "lab.csv").write_text("time;left;Ux(0.95 0.35 0.5);Uy(1.35 0.75 0.5)\n" + "\n".join(rows))
        return foamrom.estimate(driven / "case", tmp_path / "lab.csv", truth=driven / "gusty", output=output)

    right = estimate(1)
    assert right["rmsError"] < 0.04 and [text[:37] for text in right["warnings"]] == [
        "The sensor Uy(1.35 0.75 0.5) is stuck"
    ]
    assert "do not fit the model" in " ".join(estimate(3.6)["warnings"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,Ux(5 0.5 0.5)\n1,1\n2,1", r"Ux\(5 0.5 0.5\) is outside the mesh"),
        ("time,T(1 0.5 0.5)\n1,1\n2,1", "measures T, but the model has Ux, Uy, Uz, p"),
        ("time,lift\n1,1\n2,1", "has no 'lift'"),
        ("time,Cl\n2,1\n1,1", "must rise"),
        ("# Probe 0 (1 0.5 0.5)\n# Time\n2 1\n1 1\n", "must rise"),
    ],
)
def test_bad_signals_are_refused(driven, output, tmp_path, text, message):
    (tmp_path / "p").write_text(text)
    with pytest.raises(foamrom.FoamromError, match=message):
        foamrom.estimate(driven / "case", tmp_path / "p", output=output)


def test_the_places_are_a_dictionary_and_keep_to_a_patch(driven, output, capsys):
    assert (
        main(["sensors", "-case", str(driven / "case"), "-output", str(output), "-count", "3", "-patch", "bottom"]) == 0
    )
    entries = parse_dictionary(capsys.readouterr().out, output)["probes"]
    places = np.array(entries["probeLocations"])
    assert entries["fields"] == ["p"] and len(np.unique(places, axis=0)) == 3 and np.allclose(places[:, 1], 0.05)


def test_a_small_model_locks_its_phase_from_one_probe(tmp_path):
    case = demo_case(tmp_path / "case")
    (place,) = foamrom.sensors(case, 1)["places"]
    foamrom.run(case, "fit", probes=[place])
    model, random = foamrom.load(case), np.random.default_rng(0)
    times = model.start_time + model.period * np.linspace(0.4, 2.4, 61)
    states = model.predict(times)
    names = ["probe0_Ux", "probe0_Uy"]
    signals, estimator = np.transpose([model.outputs(states)[name] for name in names]), model.estimator(names)
    for time, y in zip(
        times - 7.0, signals + 0.05 * signals.std(axis=0) * random.standard_normal(signals.shape), strict=True
    ):
        state = estimator.update(time, y)
    assert np.linalg.norm(state - states[-1]) < 0.04 * np.linalg.norm(states[-1])
    with pytest.raises(foamrom.FoamromError, match="backwards"):
        estimator.update(times[0] - 7.0, y)
