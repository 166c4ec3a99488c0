"""Reading with fluidfoam, and a volume-weighted POD with NumPy."""

from pathlib import Path

import fluidfoam
import numpy as np


def by_svd(case: Path, times: list[str], modes: int) -> np.ndarray:
    """The singular values. The modes are computed too, as part of the job."""
    snapshots, roots = _fluctuations(case, times)
    left, values, _ = np.linalg.svd(snapshots.T, full_matrices=False)
    left[:, :modes] /= roots[:, None]
    return values[:modes]


def by_snapshots(case: Path, times: list[str], modes: int) -> np.ndarray:
    """As `by_svd`, through the eigenvectors of the Gram matrix."""
    snapshots, roots = _fluctuations(case, times)
    squares, vectors = np.linalg.eigh(snapshots @ snapshots.T)
    values = np.sqrt(squares[::-1][:modes])
    basis = (vectors[:, ::-1][:, :modes] / values).T @ snapshots
    basis /= roots
    return values


def _fluctuations(case: Path, times: list[str]) -> tuple[np.ndarray, np.ndarray]:
    # fluidfoam rounds to `precision` decimals, and its default of 15 would cost small volumes their digits.
    volumes = fluidfoam.readscalar(str(case), "constant", "V", precision=25, verbose=False)
    roots = np.repeat(np.sqrt(volumes), 3)
    snapshots = np.empty((len(times), len(roots)))
    for row, time in zip(snapshots, times, strict=True):
        np.multiply(fluidfoam.readvector(str(case), time, "U", verbose=False).T.ravel(), roots, out=row)
    snapshots -= snapshots.mean(axis=0)
    return snapshots, roots
