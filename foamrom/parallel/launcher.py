"""What mpirun or srun tells a process through its environment. Asking needs no MPI library."""

import os


def launched_ranks() -> int:
    return _first_number(("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"), 1)


def launched_rank() -> int:
    return _first_number(("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID"), 0) if launched_ranks() > 1 else 0


def ranks_on_node() -> int:
    return _first_number(("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE"), 1)


def _first_number(names: tuple[str, ...], default: int) -> int:
    # Slurm lists its nodes' counts, as in "32(x4),16".
    texts = (os.environ.get(name, "").split("(")[0].split(",")[0] for name in names)
    return next((int(text) for text in texts if text.isdigit()), default)
