"""Running OpenFOAM's programs in a case, each with its usual log file."""

import os
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

from foamrom.errors import FoamromError

# Open MPI 4 and 5 refuse to run as root, or on fewer cores than ranks. Other libraries ignore these.
MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
_LOG_TAIL = 4096


def run_program(
    case: Path, program: str, *options: str, ranks: int = 1, on_line: Callable[[str], None] | None = None
) -> None:
    """Run it to its end, and append its output to log.<program>."""
    executable = find_program(program)
    command = [executable, *options]
    if ranks > 1:
        mpirun = _find("mpirun", "Install MPI, or set numberOfSubdomains to 1 in system/decomposeParDict.")
        command = [mpirun, "-np", str(ranks), *command, "-parallel"]
    # Debian's package is not sourced. All that it needs is the folder that holds its etc/.
    defaults = MPI_SETTINGS | {"WM_PROJECT_DIR": str(Path(executable).resolve().parents[1] / "share/openfoam")}
    log = case / f"log.{program}"
    with (
        log.open("a", encoding="utf-8", buffering=1) as file,
        subprocess.Popen(
            command,
            cwd=case,
            env=defaults | dict(os.environ) | {"PWD": str(case.resolve())},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
        ) as process,
    ):
        try:
            for line in process.stdout or ():
                file.write(line)
                if on_line:
                    on_line(line)
        except BaseException:
            process.terminate()
            raise
    if process.returncode:
        raise FoamromError(f"{program} failed with exit status {process.returncode}.{_fatal_error(log)} See {log}.")


def was_cut_short(case: Path, program: str) -> bool:
    """Whether the program's log shows a run that did not reach its end."""
    log = case / f"log.{program}"
    return log.exists() and not log_tail(log).rstrip().endswith("\nEnd")


def find_program(program: str) -> str:
    return _find(program, "Source OpenFOAM's etc/bashrc, or install it: apt-get install openfoam.")


def _find(program: str, advice: str) -> str:
    if path := shutil.which(program):
        return str(Path(path).absolute())
    raise FoamromError(f"{program} is not on the PATH. {advice}")


def log_tail(log: Path, size: int = _LOG_TAIL) -> str:
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - size, 0))
        return file.read().decode(errors="replace")


def _fatal_error(log: Path) -> str:
    """The first line of OpenFOAM's own message about the last run, if it gave one."""
    last_run = log_tail(log).rpartition("\nExec ")[2]
    if "invalid fileName" in last_run:
        return " OpenFOAM cannot run in a path with spaces or quotes: move the case."
    lines = [line.strip() for line in last_run.partition("FOAM FATAL")[2].splitlines()[1:]]
    return next((f' It says: "{line}"' for line in lines if line), "")
