"""On a real Slurm."""

import asyncio
import os
import pty
import shutil
import socket
import subprocess
import sys

import numpy as np
import pytest
from support import processes
from support.duct import duct, from_time
from support.flows import decompose, wave_case
from support.results import field_of, time_names
from support.slurm import wait_until

import foamrom
from foamrom.cli.main import main

pytestmark = [pytest.mark.slurm, pytest.mark.openfoam, pytest.mark.xdist_group("slurm")]
OPTIONS = {"patch": "top", "amplitude": 1, "period": 0.5, "periods": 1}
WORDS = [word for key, value in OPTIONS.items() for word in (f"-{key}", str(value))]
FOAMROM = [sys.executable, "-m", "foamrom"]


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """`case`, and the `runs` that it gets without Slurm."""
    root = tmp_path_factory.mktemp("solved")
    foamrom.excite(duct(root / "case", 0.3), root / "runs", **OPTIONS)
    return root


def excite(case, to):
    return main(["excite", "-case", str(case), "-to", str(to), *WORDS])


def assert_same_runs(runs, expected):
    for name in ("run1", "run2", "run3"):
        last = time_names(expected / name)[-1]
        assert time_names(runs / name) == time_names(expected / name)
        assert np.array_equal(field_of(runs / name, last, "U").internal, field_of(expected / name, last, "U").internal)


def test_jobs_outlive_the_command_and_are_picked_up_again(slurm, solved, tmp_path, monkeypatch):
    for key, value in {"SBATCH_PARTITION": "held", "SBATCH_EXPORT": "NONE", "SQUEUE_STATES": "RUNNING"}.items():
        monkeypatch.setenv(key, value)
    monkeypatch.delenv("WM_PROJECT_DIR", raising=False)
    words = [*FOAMROM, "excite", "-case", solved / "case", "-to", tmp_path, *WORDS]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as first:
        assert any("Waiting for Slurm" in line for line in first.stdout)
        first.kill()
    submitted = slurm.jobs(tmp_path)
    assert list(submitted.values()) == ["PENDING"] * 3

    with monkeypatch.context() as outage:
        outage.setenv("SLURM_CONF", os.devnull)
        with pytest.raises(foamrom.FoamromError, match="may still be solving"):
            foamrom.excite(solved / "case", tmp_path, **OPTIONS)

    (tmp_path / "run2/.slurmJob").unlink()  # As a kill right after sbatch leaves it.
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as second:
        assert any("Waiting for Slurm" in line for line in second.stdout)
        slurm.call("scontrol", "update", f"JobId={','.join(submitted)}", "Partition=open")
        second.communicate()
    assert second.returncode == 0 and slurm.jobs(tmp_path) == dict.fromkeys(submitted, "COMPLETED")
    assert_same_runs(tmp_path, solved / "runs")


def test_a_cancelled_or_failed_job_is_named_and_submitted_again(slurm, solved, tmp_path, monkeypatch):
    monkeypatch.setenv("SBATCH_PARTITION", "held")
    words = [*FOAMROM, "excite", "-case", solved / "case", "-to", tmp_path, *WORDS]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as command:
        assert any("Waiting for Slurm" in line for line in command.stdout)
        cancelled, broken, sound = sorted(slurm.jobs(tmp_path), key=int)
        schemes = (tmp_path / "run2/system/fvSchemes").rename(tmp_path / "run2/schemes")
        slurm.call("scancel", cancelled)
        slurm.call("scontrol", "update", f"JobId={broken},{sound}", "Partition=open")
        message = command.communicate()[1]
    assert f"run1: Slurm job {cancelled} ended at t = 0.3 as CANCELLED" in message and "run3" not in message
    assert f"run2: Slurm job {broken} ended at t = 0.3 as FAILED" in message and "fvSchemes" in message

    schemes.rename(tmp_path / "run2/system/fvSchemes")
    monkeypatch.delenv("SBATCH_PARTITION")
    assert excite(solved / "case", tmp_path) == 0 and len(slurm.jobs(tmp_path)) == 5
    assert_same_runs(tmp_path, solved / "runs")


@pytest.mark.mpi
def test_a_decomposed_case_gets_its_ranks_from_within_an_event_loop(slurm, solved, tmp_path, monkeypatch):
    monkeypatch.setenv("OMPI_MCA_mpi_yield_when_idle", "1")
    case = decompose(shutil.copytree(solved / "case", tmp_path / "case"), (2, 1, 1))

    async def notebook_cell():
        foamrom.excite(case, tmp_path / "runs", **OPTIONS)

    asyncio.run(notebook_cell())
    jobs = slurm.jobs(tmp_path)
    assert list(jobs.values()) == ["COMPLETED"] * 3
    assert slurm.call("squeue", "-h", "-t", "all", "-j", ",".join(jobs), "-o", "%C").split() == ["2"] * 3
    assert time_names(tmp_path / "runs/run3/processor1") == time_names(solved / "runs/run3")


@pytest.mark.parametrize("fault", ["refuses the jobs", "no Slurm controller answers", "knows no job"])
def test_the_runs_are_solved_here_if_slurm_cannot_take_them(
    slurm, solved, tmp_path, monkeypatch, capsys, request, fault
):
    if fault == "refuses the jobs":
        monkeypatch.setenv("SBATCH_PARTITION", "absent")
    elif fault == "knows no job":
        (tmp_path / "sbatch").write_text("#!/bin/sh\necho Submitted batch job 987654\n")
        (tmp_path / "sbatch").chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    else:
        deaf = socket.socket()  # It holds the port, and does not listen.
        request.addfinalizer(deaf.close)
        deaf.bind(("127.0.0.1", 0))
        dead = f"SlurmctldPort={deaf.getsockname()[1]}\nSlurmctldHost=localhost\nClusterName=dead\n"
        (tmp_path / "slurm.conf").write_text(dead + f"AuthInfo=socket={slurm.configuration.parent}/munge.socket\n")
        monkeypatch.setenv("SLURM_CONF", str(tmp_path / "slurm.conf"))
    assert excite(solved / "case", tmp_path / "runs") == 0
    assert fault in capsys.readouterr().out and not slurm.jobs(tmp_path)
    assert_same_runs(tmp_path / "runs", solved / "runs")


def test_within_an_allocation_the_runs_are_solved_there(slurm, solved, tmp_path):
    processes.execute("salloc", *FOAMROM, "excite", "-case", solved / "case", "-to", "runs", *WORDS, cwd=tmp_path)
    assert len(slurm.jobs(tmp_path)) == 1
    assert_same_runs(tmp_path / "runs", solved / "runs")


def test_control_trains_in_jobs_and_says_where_its_rounds_run(slurm, tmp_path, capsys):
    case = from_time(duct(tmp_path / "case", 2), 1)
    (case / "system/foamromDict").write_text("modes 6;")
    words = ["-input", "left", "-limit", "0.1", "-minimise", "Cd", "-rounds", "1", "-periods", "0.5"]
    assert main(["control", "-case", str(case), "-to", str(tmp_path / "runs"), *words]) == 0
    assert list(slurm.jobs(tmp_path / "runs/training").values()) == ["COMPLETED"] * 3
    assert "not as Slurm jobs" in capsys.readouterr().out and len(time_names(tmp_path / "runs/round1")) > 10


def typed_in_srun_shell(slurm, line, folder):
    """What the line prints in a shell that has two tasks' variables, and a terminal."""
    (folder / "typed").write_text(f"{line} > printed 2>&1\ntrue\n")
    master, terminal = pty.openpty()
    words = ["srun", "-n", "2", "--pty", "sh", "-c", '[ "$SLURM_PROCID" != 0 ] || sh typed; true']
    subprocess.run(words, cwd=folder, env=processes.environment(), stdin=terminal, stdout=terminal, timeout=300)
    os.close(master)
    os.close(terminal)
    wait_until(lambda: "RUNNING" not in slurm.jobs(folder).values(), "the shell to end")
    return (folder / "printed").read_text()


@pytest.mark.mpi
def test_the_tasks_of_srun_are_one_run_or_an_error(slurm, tmp_path):
    case = wave_case(tmp_path / "case")
    printed = processes.execute("srun", "-n", 2, "--mpi=pmix", *FOAMROM, "run", "-modes", 2, cwd=case).stdout
    assert printed.count("pod: done") == printed.count("Results are in") == 1
    refused = processes.execute("srun", "-n", 2, "--mpi=none", *FOAMROM, "run", cwd=case, status=1).stderr
    assert refused.count("MPI cannot join them") == 1


@pytest.mark.mpi
def test_in_an_srun_shell_only_a_further_srun_is_parallel(slurm, tmp_path):
    size = f"{sys.executable} -c 'from foamrom.parallel.communicator import world; print(world().size)'"
    (tmp_path / "wrapper").write_text(f"{size}\ntrue\n")
    srun = "srun --overlap --mpi=pmix -n 2"
    printed = typed_in_srun_shell(slurm, f"({size}; {srun} {size}; {srun} sh wrapper)", tmp_path)
    assert printed.split() == ["1", "2", "2", "2", "2"]
