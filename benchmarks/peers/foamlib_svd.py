"""The yardstick of a whole run: foamlib reads the velocity snapshots, and NumPy takes their thin SVD."""

from pathlib import Path

import numpy as np
from foamlib import FoamFieldFile


def read_and_decompose(case: Path, times: list[str], modes: int) -> np.ndarray:
    """The singular values. The mean and the volumes cost little, and make them comparable to foamrom's."""
    roots = np.sqrt(np.asarray(FoamFieldFile(case / "constant/V").internal_field))[:, None]
    snapshots = np.empty((len(times), len(roots), 3))
    for row, time in zip(snapshots, times, strict=True):
        np.multiply(np.asarray(FoamFieldFile(case / time / "U").internal_field), roots, out=row)
    snapshots -= snapshots.mean(axis=0)
    # Tall and in Fortran order, which LAPACK is fastest at.
    return np.linalg.svd(snapshots.reshape(len(times), -1).T, full_matrices=False).S[:modes]
