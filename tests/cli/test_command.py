import json
import os
import pty
import re
import subprocess
import sys
from types import SimpleNamespace

import pytest
from support import processes
from support.flows import wave_case, write_text

import foamrom
from foamrom.cli import console
from foamrom.cli.arguments import parse
from foamrom.cli.main import main


@pytest.fixture
def case(tmp_path):
    return wave_case(tmp_path / "case", move=lambda points: points)


def test_help_starts_no_heavy_import():
    done = processes.python("-X", "importtime", "-m", "foamrom", "-help")
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "foamrom" in imported and not imported & {"numpy", "scipy", "numba", "mpi4py", "matplotlib", "rich"}
    assert "reconstruct" in done.stdout


def test_a_second_run_compiles_nothing_and_needs_no_mpi(case):
    script = """
import sys
from types import SimpleNamespace
sys.modules["mpi4py"] = None
from numba.core import event
import foamrom
with event.install_recorder("numba:compile") as compiled:
    for space in ("mesh", "cartesian"):
        foamrom.run(sys.argv[1], output=sys.argv[2] + space, space=space, model="galerkin")
print(len(compiled.buffer))
"""
    processes.warm_python("-c", script, case, case / "first")
    assert processes.python("-c", script, case, case / "second").stdout == "0\n"


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ([], 2, "Give a command"),
        (["rum"], 2, "Did you mean 'run'"),
        (["run", "--mode", "3"], 2, "Did you mean '-modes'"),
        (["run", "-modes"], 2, "needs a value"),
        (["run", "-modes", "-3"], 2, "whole number"),
        (["run", "somewhere"], 2, "-case somewhere"),
        (["sweep", "-nu", "0.1"], 2, "a:b:n"),
        (["export", "-format", "fortran", "-to", "x"], 2, "invalid choice"),
        (["new", "cylinder", "x", "-preset", "fast"], 2, "laminar"),
        (["run", "-case", "nowhere"], 1, "nowhere: does not exist"),
        (["run"], 1, "not an OpenFOAM case"),
        (["export", "-format", "c", "-to", "x.c"], 1, "holds no model.npz"),
        (["export", "-to", "x.txt"], 2, "End its name in .c, .mat or .fmu"),
    ],
)
def test_a_mistake_ends_in_a_message_and_leaves_nothing(tmp_path, monkeypatch, capsys, words, status, message):
    monkeypatch.chdir(tmp_path)
    assert main(words) == status
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_info(case, capsys):
    assert main(["info", "--json", f"--case={case}"]) == 0
    info = json.loads(capsys.readouterr().out)
    assert (info["cells"], info["nu"], info["subdomains"], info["problems"]) == (90, 0.01, 1, [])
    assert info["volume"] == pytest.approx(90 / 96) and info["times"][:2] == [0.055, 0.11]


def test_info_says_what_would_stop_a_model_and_case_nu_lifts_it(case, capsys):
    write_text(case / "constant/transportProperties", 'nu #calc "1/100";')
    assert main(["info", "-case", str(case)]) == 0
    assert re.search("Stops a model: .*caseNu", capsys.readouterr().out)
    assert main(["fit", "-case", str(case)]) == 1 and "caseNu" in capsys.readouterr().err
    write_text(case / "system/foamromDict", "caseNu 0.01;")
    assert main(["fit", "-case", str(case)]) == 0


def test_export_writes_the_model_that_is_asked_for(case, tmp_path):
    import scipy.io

    assert main(["fit", "-case", str(case), "-modes", "2"]) == 0
    words = ["export", "-case", str(case), "-model", "galerkin", "-nu", "0.02", "-format"]
    assert (
        main([*words, "mat", "-to", str(tmp_path / "m.mat")]) == main([*words, "c", "-to", str(tmp_path / "m.c")]) == 0
    )
    stored = scipy.io.loadmat(tmp_path / "m.mat")
    assert stored["nu"] == 0.02 and not stored["K"].any() and "galerkin" in (tmp_path / "m.c").read_text()
    write_text(case / "system/foamromDict", "output elsewhere; model galerkin;")
    (case / "rom").rename(case / "elsewhere")
    assert foamrom.export(case, tmp_path / "new/m.c", nu=0.02).name == foamrom.load(case, "galerkin").name
    assert (tmp_path / "new/m.c").read_text() == (tmp_path / "m.c").read_text()
    foamrom.export(case / "elsewhere", tmp_path / "m.txt", "mat", model="eapg")
    assert scipy.io.loadmat(tmp_path / "m.txt")["K"].any()


def test_a_switch_alone_is_on_and_an_option_given_twice_is_named():
    assert parse(["run", "-eddyViscosity", "-modes", "4"])[1] == {"case": ".", "eddy_viscosity": "on", "modes": "4"}
    with pytest.warns(UserWarning, match="-inputs is given more than once"):
        assert parse(["run", "-inputs", "a", "--inputs=b"])[1]["inputs"] == "b"


@pytest.mark.parametrize(
    "command",
    [
        "info",
        "run",
        "report -time 50:",
        "run -case ../transient -with .",
        "check . -case ../transient",
        "sweep -nu 1:2:2",
        "sensors -count 1",
        "estimate -signals none.csv",
        "excite -to ../runs",
        "control -to ../runs -input left -limit 1 -minimise Cd",
    ],
)
def test_a_steady_case_is_told_so_first(tmp_path, monkeypatch, capsys, command):
    wave_case(tmp_path / "transient", snapshots=2)
    monkeypatch.chdir(wave_case(tmp_path / "steady", snapshots=2))
    write_text(tmp_path / "steady/system/fvSchemes", "ddtSchemes { default steadyState; }")
    assert main(command.split()) == (command != "info")
    printed = "".join(capsys.readouterr()).split("\n\n")[-1].strip()
    assert "are iterations and hold no dynamics" in printed and "\n" not in printed


def test_demo_leaves_a_folder_that_is_not_its_own(case, capsys):
    assert main(["demo", str(case)]) == 1 and "not a copy of the demo" in capsys.readouterr().err


def test_progress_is_plain_lines_in_a_log(capsys, monkeypatch):
    monkeypatch.setattr(console, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(console, "_LOG_SECONDS", 0.0)
    # The first of the work waits 25 s for the compiler, and each further tenth takes 4 s.
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=iter([0, 25, 29]).__next__))
    with console.Console().task("Reading", 100) as advance:
        advance(1)
        advance(10)
    assert capsys.readouterr().out == "Reading: 1%\nReading: 11%, 36 s left\n"


def test_progress_is_a_bar_on_a_terminal(case):
    reader, terminal = pty.openpty()
    environment = processes.environment() | {"TERM": "xterm"}
    subprocess.run([sys.executable, "-m", "foamrom", "pod"], cwd=case, stdout=terminal, env=environment, check=True)
    assert re.search(r"Reading U.*\d+%.*:\d\d:\d\d", os.read(reader, 1 << 16).decode(errors="replace"))
