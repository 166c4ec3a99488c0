"""What batch systems and cluster file systems do to a process."""

import errno
import fcntl
import os
from pathlib import Path

import pytest
from support import processes

from foamrom.locks import try_to_lock
from foamrom.parallel import threads
from foamrom.parallel.threads import thread_count

SLURM = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_TASKS_PER_NODE": "4", "SLURM_PROCID": "0"}


@pytest.mark.parametrize("shell", [{"SLURM_PTY_PORT": "1"}, pytest.param({}, marks=pytest.mark.mpi)])
def test_a_serial_command_inside_a_slurm_task_runs_serially(case, monkeypatch, shell):
    for name, value in (SLURM | shell).items():
        monkeypatch.setenv(name, value)
    assert "pod: done" in processes.warm_python("-m", "foamrom", "pod", cwd=case).stdout


@pytest.mark.parametrize(("number", "granted"), [(524, True), (errno.ENOLCK, True), (errno.EWOULDBLOCK, False)])
def test_only_a_lock_that_is_held_keeps_a_run_out(monkeypatch, number, granted):
    def refuse(*_):
        raise OSError(number, "refused")

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert try_to_lock(None) == granted


@pytest.mark.parametrize(
    ("groups", "file"),
    [("0::/job/step", "job/memory.max"), ("3:cpuset:/a\n4:memory:/job/step", "memory/job/memory.limit_in_bytes")],
)
def test_the_memory_of_a_control_group_counts_in_either_version(tmp_path, monkeypatch, groups, file):
    for name, text in {"proc/self/cgroup": groups, f"sys/fs/cgroup/{file}": "123456789"}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(
        threads, "Path", lambda first, *rest: Path(f"{tmp_path}{first}" if first[:1] == "/" else first, *rest)
    )
    assert threads.memory_limit() == 123456789


@pytest.mark.parametrize(("own", "job", "count"), [(8, 8, 1), (4, 32, 4), (32, 32, 4)])
def test_ranks_share_the_cores_of_their_job(monkeypatch, own, job, count):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_SIZE", "8")
    monkeypatch.setattr(threads, "_cpu_quotas", list)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(job if process else own))
    assert thread_count() == count


def test_a_loop_runs_where_its_compiled_form_cannot_be_saved(tmp_path):
    (tmp_path / "loop.py").write_text(
        "import resource\nfrom foamrom.compiler import compiled\n@compiled\ndef twice(x):\n    return 2 * x\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))\nprint(twice(21))"
    )
    assert processes.python(tmp_path / "loop.py").stdout == "42\n"


@pytest.mark.mpi
def test_long_messages_go_in_pieces():
    code = """if True:
        import numpy as np
        from foamrom.parallel import communicator
        communicator._LONGEST_MESSAGE = 100
        comm, values = communicator.world(), np.arange(1000.0).reshape(-1, 4)
        assert np.array_equal(comm.sum(values), 2 * values)
        assert np.array_equal(comm.deliver({1 - comm.rank: values + comm.rank})[1 - comm.rank], values + 1 - comm.rank)
    """
    assert processes.python("-c", code, ranks=2).returncode == 0
