"""What mpirun or srun tells a process through its environment. Asking needs no MPI library."""

import os


def launched_ranks() -> int:
    if is_started_by_srun() and _is_typed_in_srun_shell():
        return 1
    return _first_number(("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"), 1)


def _is_typed_in_srun_shell() -> bool:
    """A shell from `srun --pty` hands its variables to all that is typed in it, and to the tasks of a further srun."""
    if "SLURM_PTY_PORT" not in os.environ or is_slurm_task():
        return False
    try:
        return os.readlink(f"/proc/{os.environ['SLURM_TASK_PID']}/fd/0").startswith("/dev/pts/")
    except (KeyError, OSError):
        return "PMIX_RANK" not in os.environ


def is_slurm_task() -> bool:
    """Whether srun started this very process, and not one that started it."""
    return os.environ.get("SLURM_TASK_PID") == str(os.getpid())


def is_started_by_srun() -> bool:
    """Each mpirun sets one of these, which srun does not."""
    return "SLURM_STEP_NUM_TASKS" in os.environ and not {"OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"} & os.environ.keys()


def launched_rank() -> int:
    return _first_number(("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID"), 0) if launched_ranks() > 1 else 0


def ranks_on_node() -> int:
    by_slurm = ("SLURM_STEP_TASKS_PER_NODE",) if launched_ranks() > 1 else ()
    return _first_number(("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", *by_slurm), 1)


def _first_number(names: tuple[str, ...], default: int) -> int:
    # Slurm lists its nodes' counts, as in "32(x4),16".
    texts = (os.environ.get(name, "").split("(")[0].split(",")[0] for name in names)
    return next((int(text) for text in texts if text.isdigit()), default)
