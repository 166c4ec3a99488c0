"""A model as tensors for MATLAB."""

from pathlib import Path
from typing import Any

import numpy as np

from foamrom.model.monomials import kronecker_form
from foamrom.model.rom import Model


def export_mat(model: Model, path: str | Path) -> None:
    """A small model is da/dt = C + L*a + Q*kron(a, a) + K*kron(a, kron(a, a)), with y = Cy + Ly*a + Qy*kron(a, a).

    One of many modes has z = [u - u0; dudt; a] in the place of a, and in the place of K its factored memory term:
    T*(Jf*f + Jzf*kron(z, f)), with f = Cf + Lf*z + Qf*kron(z, z).
    """
    from scipy.io import savemat

    variables: dict[str, Any] = dict(model.slope.matlab_tensors())
    if model.experience.calibration:
        variables |= {"u0": model.references, "inputs": np.array(model.variables.inputs, dtype=object)}
    if names := model.output_map.names:
        outputs = kronecker_form(model.output_map.polynomial.at(model.parameters), model.variables.count, 2)
        variables |= dict(zip(("Cy", "Ly", "Qy"), outputs, strict=True)) | {"outputs": np.array(names, dtype=object)}
    variables |= {
        "T": model.memory_length,
        "a0": model.initial_state,
        "t0": float(model.start_time),
        "nu": float(model.nu),
        "period": model.period or np.nan,
        "name": model.name,
    }
    with Path(path).open("wb") as file:
        savemat(file, variables, oned_as="column", do_compression=True)
