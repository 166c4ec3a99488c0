"""From a case to volume-weighted SPOD or DMD modes with PySPOD and PyDMD. foamlib reads, as the fastest reader."""

from pathlib import Path

import numpy as np
from foamlib import FoamFieldFile
from pydmd import DMD
from pyspod.spod.standard import Standard


def by_pyspod(case: Path, times: list[str], block: int, folder: Path) -> np.ndarray:
    """The energies. It forms the modes, but is spared writing them."""
    snapshots, shares = _read(case, times)
    settings = {"n_dft": block, "time_step": 1.0, "n_space_dims": 1, "n_variables": 3, "overlap": 50}
    settings |= {"n_modes_save": 1, "savefreq_disk": False, "savedir": str(folder)}
    weights = {"weights": np.repeat(shares[:, None], 3, axis=1), "weights_name": "volumes"}
    return Standard(settings, weights).fit([snapshots]).eigs


def by_pydmd(case: Path, times: list[str], rank: int, is_centred: bool) -> np.ndarray:
    """The eigenvalues. Centred, they are foamrom's. PyDMD is faster if it may keep one matrix for X and Y."""
    snapshots, shares = _read(case, times)
    snapshots *= np.sqrt(shares)[:, None]
    rows = snapshots.reshape(len(times), -1)
    matrices = [part - part.mean(axis=0) for part in (rows[:-1], rows[1:])] if is_centred else [rows]
    # Tall and in Fortran order, which LAPACK is fastest at.
    return DMD(svd_rank=rank).fit(*(matrix.T for matrix in matrices)).eigs


def _read(case: Path, times: list[str]) -> tuple[np.ndarray, np.ndarray]:
    volumes = np.asarray(FoamFieldFile(case / "constant/V").internal_field)
    snapshots = np.empty((len(times), len(volumes), 3))
    for row, time in zip(snapshots, times, strict=True):
        row[:] = FoamFieldFile(case / time / "U").internal_field
    return snapshots, volumes / volumes.sum()
