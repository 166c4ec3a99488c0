"""Nothing is lost: not to a kill, a full disk, a second run or damaged input."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from support import processes
from support.flows import decompose, wave_case
from support.results import contents, summary_of

import foamrom
from foamrom import FoamromError
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.folders import Time
from foamrom.workflow.cache.records import claim

WATCHED = processes.TESTS / "support/watched.py"
# These hold times of day or durations.
VARYING = ("summary.json", "report.html", "work", "model.npz")
KILLS = {
    "pod": "open:.pending/pod/modes",
    "assemble": "open:.pending/assemble/work/assemble/result",
    "fit": "open:.pending/fit/work/fit/stage",
    "outputs": "open:.pending/outputs/model",
    "predict": "open:.pending/predict/forceCoeffs",
    "reconstruct": "open:/1.1/UError",
    "report": "open:.pending/report/report",
    "publish": "os.rename:.pending/outputs/model.npz",
}


def command(case, modes, *words):
    return ["run", "-case", case, "-modes", modes, "-model", "galerkin", *words]


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=[pytest.mark.mpi, pytest.mark.openfoam])])
def test_a_kill_in_any_stage_loses_nothing_and_the_next_run_carries_on(case, tmp_path, ranks):
    output, undisturbed = case / "rom", tmp_path / "undisturbed"
    if ranks > 1:
        decompose(case, (2, 1, 1))
    processes.foamrom(*command(case, 4, "-output", undisturbed), ranks=ranks)
    foamrom.run(case, modes=2, model="galerkin")
    earlier = contents(output)
    for stage, event in KILLS.items():
        words = processes.command_line([*processes.warm_command(), WATCHED, "kill", event, *command(case, 4)], ranks)
        killed = subprocess.run(words, env=processes.environment(), capture_output=True, text=True, timeout=600)
        assert killed.returncode in (-9, 137), stage
        assert killed.stdout.count("up to date") == max(list(KILLS).index(stage) - 1, 0)
        if stage != "publish":
            assert contents(output, without=[".pending"]) == earlier, stage
    assert processes.foamrom(*command(case, 4), ranks=ranks).stdout.count("up to date") == 7
    assert contents(output, VARYING) == contents(undisturbed, VARYING)
    assert summary_of(output)["models"] == summary_of(undisturbed)["models"]


@pytest.mark.parametrize("size", [1000, 100_000], ids=["in the first stage", "in the last"])
def test_a_full_disk_leaves_the_earlier_results_whole(case, size):
    foamrom.run(case, modes=2, model="galerkin")
    earlier = contents(case / "rom")
    done = processes.warm_python(WATCHED, "limit", size, *command(case, 4), status=1)
    assert "Free some disk space" in done.stderr and "Traceback" not in done.stderr
    assert contents(case / "rom", without=[".pending"]) == earlier
    assert foamrom.run(case, modes=4, model="galerkin")["modes"] == 4


def test_two_runs_on_one_folder_do_not_mix(case):
    with claim(case / "rom"):
        assert "another foamrom run" in processes.foamrom("pod", cwd=case, status=1).stderr
    assert foamrom.run(case, "pod")["modes"] == 6


@pytest.mark.parametrize("name", ["rom", ".", "constant", "system/controlDict"])
def test_what_foamrom_did_not_make_is_never_overwritten(case, name):
    (case / "rom").mkdir()
    (case / "rom/summary.json").write_text("my notes")
    before = contents(case)
    with pytest.raises(FoamromError, match="foamrom did not make it"):
        foamrom.run(case, output=case / name)
    assert contents(case) == before


def test_files_that_a_user_adds_to_the_output_folder_stay(case):
    foamrom.run(case, "fit", modes=2)
    (case / "rom/notes.txt").write_text("mine")
    foamrom.run(case, "fit", modes=4)
    assert (case / "rom/notes.txt").read_text() == "mine"


def test_fields_from_which_a_time_was_deleted_stay_until_they_are_asked_for(case):
    foamrom.run(case, "reconstruct", modes=2, model="galerkin")
    shutil.rmtree(case / "rom/fields/1.1")
    foamrom.run(case, "fit")
    assert (case / "rom/fields/2.2/U").is_file()
    foamrom.run(case, "reconstruct")
    assert (case / "rom/fields/1.1/U").is_file()


def test_a_read_only_case_works_with_another_output(case, tmp_path):
    """Root may write anyway, so the time stamps show that nothing did."""
    paths = [case, *case.rglob("*")]
    for path in paths:
        path.chmod(0o555)
    stamps = [path.stat().st_ctime_ns for path in paths]
    foamrom.run(case, model="galerkin", output=tmp_path / "elsewhere")
    assert [path.stat().st_ctime_ns for path in paths] == stamps and (tmp_path / "elsewhere/fields/2.2/U").exists()


def test_damage_ends_in_one_message_and_keeps_the_earlier_results(case):
    foamrom.run(case, "fit", modes=2)
    earlier, file = contents(case / "rom"), case / "1.1/U"
    file.write_bytes(file.read_bytes()[:900])
    done = processes.foamrom("run", cwd=case, status=1)
    assert len(done.stderr.splitlines()) == 1 and str(file) in done.stderr and "truncated" in done.stderr
    assert contents(case / "rom") == earlier


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (np.inf, "infinity"), (1e200, "diverge")])
@pytest.mark.parametrize(("name", "space"), [("U", "mesh"), ("U", "cartesian"), ("p", "mesh")])
def test_a_bad_value_in_a_binary_file_that_is_read_in_place_is_named(tmp_path, name, space, value, cause):
    case = wave_case(tmp_path, (30, 20, 1), snapshots=24)
    opened, file = open_case(case), case / "0.55" / name
    offset = opened.read_field(0, Time("0.55", 0.55), name, opened.read_mesh(0).layout, in_place=True).offset
    with open(file, "r+b") as stream:
        stream.seek(offset + 8 * 300)
        stream.write(np.float64(value).tobytes())
    with pytest.raises(FoamromError, match=f"0.55/{name}: .*{cause}"):
        foamrom.run(case, "fit", modes=2, space=space)


def test_an_incomplete_last_time_is_skipped_with_a_warning(case):
    (case / "2.2/U").write_bytes((case / "2.2/U").read_bytes()[:900])
    summary = foamrom.run(case, "pod")
    assert summary["times"]["heldOut"][1] == 2.145 and "2.2, is incomplete" in summary["warnings"][0]


def test_a_newer_format_is_refused_and_left_alone(case):
    foamrom.run(case, "fit", modes=2)
    record = case / "rom/work/pod/stage.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format": 4}))
    before = contents(case / "rom")
    with pytest.raises(FoamromError, match=r"has format 4.*Upgrade"):
        foamrom.run(case)
    assert contents(case / "rom") == before


@pytest.mark.parametrize("name", ["pod/stage.json", "pod/result.npz", "pod/U.0.npy", "assemble/result.json"])
def test_a_damaged_stored_file_is_named_and_deleting_it_mends_the_result(case, name):
    foamrom.run(case, "assemble", modes=2)
    file = case / "rom/work" / name
    file.write_bytes(file.read_bytes()[:200])
    with pytest.raises(FoamromError, match=f"{name}: is damaged"):
        foamrom.run(case, "fit")
    file.unlink()
    assert foamrom.run(case, "fit")["modes"] == 2


def test_a_moved_output_folder_is_still_up_to_date(case, tmp_path):
    seconds = foamrom.run(case, "fit", modes=2)["seconds"]
    shutil.move(case / "rom", tmp_path / "moved")
    assert foamrom.run(case, "fit", output=tmp_path / "moved")["seconds"] == seconds
