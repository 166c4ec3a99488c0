"""Slurm's batch jobs, one to a folder. A job outlives the command, and the next command finds it again."""

import os
import re
import shlex
import shutil
import subprocess
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from foamrom.errors import FoamromError

#: Holds the number of a folder's job, until that is seen to have ended.
JOB_FILE = ".slurmJob"
LOG = "log.slurm"
UNKNOWN = "UNKNOWN"
_NAME = "foamrom"
_ENDED = re.compile(rf"COMPLETED|FAILED|CANCELLED.*|TIMEOUT|OUT_OF_MEMORY|\w+_FAIL|DEADLINE|PREEMPTED|{UNKNOWN}")
# A job needs these to find OpenFOAM and MPI, also where the site hands on no environment.
_NEEDED = re.compile(r"PATH|LD_LIBRARY_PATH|(WM|FOAM|MPI|OMPI|PRTE|I_MPI|MV2|HYDRA)_\w+")
# In seconds: for a sign of life, for any other answer, and for a controller that has gone away while jobs run.
_PING = 5
_ANSWER = 120
_OUTAGE = 600


class RefusalError(FoamromError):
    """What sbatch said."""


def is_offered() -> bool:
    """Within an allocation, the cores are at hand already."""
    return bool(shutil.which("sbatch")) and "SLURM_JOB_ID" not in os.environ


def answers() -> bool:
    # squeue tries a dead controller for a long time. With a backup, one of the two is enough.
    return " UP" in _call("scontrol", "ping", seconds=_PING).stdout


def submit(folder: Path, command: list[str], environment: Mapping[str, str], ranks: int, log: str) -> str:
    """Returns the job's number. The user's SBATCH_ variables go before the script's options."""
    lines = [
        "#!/bin/sh",
        f"#SBATCH --job-name={_NAME} --ntasks={ranks} --output={LOG} --open-mode=append",
        *(f"export {key}={shlex.quote(value)}" for key, value in environment.items() if _NEEDED.fullmatch(key)),
        f"exec {shlex.join(command)} >> {shlex.quote(log)} 2>&1\n",
    ]
    answer = _call("sbatch", "--parsable", f"--chdir={folder.resolve()}", script="\n".join(lines))
    number = re.search(r"^(?:Submitted batch job )?(\d+)(;|$)", answer.stdout, re.MULTILINE)
    if not number:
        raise RefusalError(" ".join(answer.stderr.split()) or "sbatch gave no job number")
    (folder / JOB_FILE).write_text(number[1])
    return number[1]


def running_jobs(folders: Iterable[Path], can_submit: bool) -> dict[Path, str]:
    """The numbers of these folders' jobs that are queued or running."""
    by_path = {str(folder.resolve()): folder for folder in folders}
    noted = {folder: (folder / JOB_FILE).read_text() for folder in by_path.values() if (folder / JOB_FILE).exists()}
    queue = _queue() if can_submit or (noted and answers()) else None
    if queue is None and noted:
        raise _unreachable(noted)
    jobs = {}
    for number, (state, name, path) in (queue or {}).items():
        # A command may be killed after sbatch has taken a job, and before its number is noted.
        is_ours = name == os.environ.get("SBATCH_JOB_NAME", _NAME) or number in noted.values()
        if is_ours and path in by_path and not _ENDED.fullmatch(state):
            jobs[by_path[path]] = number
    for folder in noted.keys() - jobs.keys():
        (folder / JOB_FILE).unlink()
    return jobs


def wait_for(jobs: Mapping[Path, str], meanwhile: Callable[[], None]) -> dict[Path, str]:
    """Returns the state that each job ended in. That of a job which Slurm does not know is UNKNOWN."""
    started = answered = time.monotonic()
    while True:
        if (queue := _queue()) is not None:
            answered = time.monotonic()
            states = {folder: queue.get(number, [UNKNOWN])[0] for folder, number in jobs.items()}
            if all(map(_ENDED.fullmatch, states.values())):
                for folder in jobs:
                    (folder / JOB_FILE).unlink(missing_ok=True)
                return states
        elif time.monotonic() > answered + _OUTAGE:
            raise _unreachable(jobs)
        meanwhile()
        # The controller is shared, so it is asked less and less often.
        time.sleep(min(0.5 + (time.monotonic() - started) / 20, 30))


def _queue() -> dict[str, list[str]] | None:
    """The state, name and folder of each of the user's jobs, by number. None if Slurm does not answer."""
    answer = _call("squeue", "--noheader", "--all", "--states=all", f"--user={os.getuid()}", "--format=%A|%T|%j|%Z")
    rows = [line.split("|", 3) for line in answer.stdout.splitlines()]
    return None if answer.returncode else {row[0]: row[1:] for row in rows if len(row) == 4}


def _unreachable(jobs: Mapping[Path, str]) -> FoamromError:
    folder, number = next(iter(jobs.items()))
    return FoamromError(
        f"{folder}: Slurm does not answer, and job {number} may still be solving this run. Give the same command "
        f"again later; or, if the job is gone, remove {JOB_FILE} from each run."
    )


def _call(*words: str, script: str = "", seconds: float = _ANSWER) -> subprocess.CompletedProcess[str]:
    # SQUEUE_ variables would hide jobs, and SBATCH_WAIT would hold up the next one.
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("SQUEUE_", "SBATCH_WAIT"))}
    if cluster := environment.get("SBATCH_CLUSTERS"):
        environment["SLURM_CLUSTERS"] = cluster
    try:
        return subprocess.run(
            words, input=script, env=environment, capture_output=True, text=True, errors="replace", timeout=seconds
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(words, 1, "", str(error))
