"""A model as one file of C."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from foamrom.arrays import Floats
from foamrom.model import tuning
from foamrom.model.feedback.law import Law
from foamrom.model.feedback.noise import expected_errors
from foamrom.model.rom import Model


def export_c(model: Model, path: str | Path, law: Law | None = None) -> None:
    """Write one C99 file with the right-hand side, a step, the outputs, the filter, and the law."""
    Path(path).write_text(c_source(model, law), encoding="ascii")


def c_source(model: Model, law: Law | None = None) -> str:
    tables = model.slope.c_tables() | {
        "initial": model.initial_state,
        "references": model.references,
        "outputs": model.output_map.polynomial.at(model.parameters).T,
    }
    errors = expected_errors(model.slope, model.experience, model.output_map, model.parameters)
    starts = np.vstack([errors.mean, errors.phases])
    return render("model.c.in", model=model, law=law, tables=tables, errors=errors, starts=starts, tuning=tuning)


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
