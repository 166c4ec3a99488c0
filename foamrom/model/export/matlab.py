"""A model as tensors for MATLAB."""

from pathlib import Path
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.factored.factored_model import FactoredModel
from foamrom.model.monomials import kronecker_form
from foamrom.model.rom import Model


def export_mat(model: Model, path: str | Path) -> None:
    """A small model is da/dt = C + L*a + Q*kron(a, a) + K*kron(a, kron(a, a)), with y = Cy + Ly*a + Qy*kron(a, a).

    One of many modes has z = [u - u0; dudt; a] in the place of a, and in the place of K its factored memory term:
    T*(Jf*f + Jzf*kron(z, f)), with f = Cf + Lf*z + Qf*kron(z, z).
    """
    from scipy.io import savemat

    def quadratic(table: Floats, suffix: str) -> dict[str, Any]:
        parts = (
            kronecker_form(table, model.operators.variables.count, 2)
            if len(table)
            else [np.zeros((0, size)) for size in sizes]
        )
        return dict(zip((f"{letter}{suffix}" for letter in "CLQ"), parts, strict=True))

    sizes = (1, model.operators.variables.count, model.operators.variables.count**2)
    variables: dict[str, Any] = {}
    if isinstance(model, FactoredModel):
        r, table = model.modes, model.factors.quadratic
        coupling = model.factors.coupling.reshape(r, len(table) - r, 1 + sizes[1])
        variables |= quadratic(table[:r], "") | quadratic(table[r:], "f")
        variables |= {"Jf": coupling[:, :, 0], "Jzf": coupling[:, :, 1:].mT.reshape(r, -1), "u0": model.references}
        variables["inputs"] = np.array([item.name for item in model.inputs], dtype=object)
    else:
        variables |= dict(zip("CLQK", model.tensors(), strict=True))
    if names := model.output_map.names:
        variables |= quadratic(model.output_map.polynomial.at(model.parameters), "y")
        variables["outputs"] = np.array(names, dtype=object)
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
