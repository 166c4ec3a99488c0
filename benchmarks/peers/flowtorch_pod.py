"""Reading and a volume-weighted POD with flowTorch, at its default precision."""

from pathlib import Path

import numpy as np
from flowtorch.analysis import SVD
from flowtorch.data import FOAMDataloader


def decompose(case: Path, times: list[str], modes: int) -> np.ndarray:
    """The singular values. For so tall a matrix, flowTorch chooses the method of snapshots."""
    loader = FOAMDataloader(str(case))
    snapshots = loader.load_snapshot("U", times).reshape(-1, len(times))
    return SVD(snapshots, rank=modes, weight=loader.weights.repeat_interleave(3), subtract_mean=True).s.numpy()
