"""What mpirun or srun tells a process through its environment. Asking needs no MPI library."""

import os

_MPI_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")


def launched_ranks() -> int:
    # A shell from `srun --pty` hands its variables to every command typed in it.
    in_shell = "SLURM_PTY_PORT" in os.environ
    return _first_number(_MPI_SIZES if in_shell else (*_MPI_SIZES, "SLURM_STEP_NUM_TASKS"), 1)


def only_slurm_claims_ranks() -> bool:
    return not any(name in os.environ for name in _MPI_SIZES)


def launched_rank() -> int:
    return _first_number(("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID"), 0) if launched_ranks() > 1 else 0


def ranks_on_node() -> int:
    by_slurm = ("SLURM_STEP_TASKS_PER_NODE",) if launched_ranks() > 1 else ()
    return _first_number(("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", *by_slurm), 1)


def _first_number(names: tuple[str, ...], default: int) -> int:
    # Slurm lists its nodes' counts, as in "32(x4),16".
    texts = (os.environ.get(name, "").split("(")[0].split(",")[0] for name in names)
    return next((int(text) for text in texts if text.isdigit()), default)
