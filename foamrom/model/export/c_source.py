"""A model as one file of C."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from foamrom.arrays import Floats
from foamrom.model import tuning
from foamrom.model.factored.factored_model import FactoredModel
from foamrom.model.feedback.law import Law
from foamrom.model.feedback.noise import trust_in
from foamrom.model.monomials import monomial_count
from foamrom.model.rom import Model


def export_c(model: Model, path: str | Path, law: Law | None = None) -> None:
    """Write one C99 file with the right-hand side, a step, the outputs, the filter, and the law."""
    Path(path).write_text(c_source(model, law), encoding="ascii")


def c_source(model: Model, law: Law | None = None) -> str:
    r, tables = (
        model.modes,
        {"initial": model.initial_state, "outputs": model.output_map.polynomial.at(model.parameters).T},
    )
    if isinstance(model, FactoredModel):
        quadratic, fine = model.factors.quadratic, model.operators.fine_term.rows
        coupling = np.tensordot(
            model.memory_length, model.factors.coupling.reshape(r, fine, 1 + model.factors.count), 1
        )
        tables |= {"rhs": quadratic.T, "coupling": coupling.T, "references": model.references}
    else:
        tables["rhs"], fine = model.coefficients.T, 0
    trust = trust_in(model)
    return render(
        "model.c.in",
        law=law,
        trust=trust,
        starts=np.vstack([trust.mean, trust.phases]),
        miss_time=tuning.MISS_MEMORY * model.swing_time,
        tuning=tuning,
        model=model,
        tables=tables,
        fine=fine,
        cubic=int(len(tables["rhs"]) > monomial_count(model.operators.variables.count, 2)),
        step=f"{0.2 * model.time_scale:.1e}",
    )


def render(template: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("foamrom.model.export", "."),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"table": _table, "plain": _plain}
    return environment.get_template(template).render(values)


def _table(values: Floats) -> str:
    numbers = [f"{value!r}," for value in values.ravel().tolist() or [0.0]]  # C has no empty array.
    return "\n".join("    " + " ".join(numbers[i : i + 4]) for i in range(0, len(numbers), 4))


def _plain(name: str) -> str:
    """The name without whatever could end a C string or comment."""
    return re.sub(r"[^A-Za-z0-9_.:()-]", "_", name)
