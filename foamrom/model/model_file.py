"""A family of models as one .npz file of plain arrays."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.model.factored.factors import FactoredOperators
from foamrom.model.family import Calibration, ModelFamily
from foamrom.model.inputs import Input
from foamrom.model.operators import Operators
from foamrom.model.outputs import Outputs
from foamrom.model.polynomial import Polynomial
from foamrom.model.rom import positive
from foamrom.model.trajectory import Trajectory
from foamrom.model.variables import Coefficient, Variables
from foamrom.model.viscosities import viscosity

FORMAT = 2
# Format 1 does not list the coefficients: its tables go by powers of ν.
_POWERS_OF_NU = ((), ("nu",), ("nu", "nu"))


def save_family(family: ModelFamily, path: str | Path) -> None:
    arrays: dict[str, Any] = {
        "format": FORMAT,
        **_entries("galerkin", family.operators.galerkin_term),
        **_entries("output_coefficients", family.outputs.polynomial),
        "models": np.array(list(family.memory), dtype=str),
        "verdicts": np.array([family.verdicts.get(name, "") for name in family.memory], dtype=str),
        "default": family.default,
        "output_names": np.array(family.outputs.names, dtype=str),
        "nu": [viscosity(run) for run in family.runs],
        "period": [run.period or 0.0 for run in family.runs],
        "regime": [run.regime for run in family.runs],
    }
    arrays |= {f"memory_length_{name}": lengths for name, lengths in family.memory.items()}
    for index, run in enumerate(family.runs):
        arrays |= {f"times_{index}": run.times, f"states_{index}": run.states}
        arrays |= {f"inputs_{index}": run.inputs} if run.inputs is not None else {}
    if isinstance(family.operators, Operators):
        arrays |= _entries("memory", family.operators.memory_term)
    elif own := family.calibration:
        arrays |= _entries("fine", family.operators.fine_term) | _entries("coupling", family.operators.coupling_term)
        arrays |= {"correction": own.correction, "inputs": json.dumps(list(map(asdict, own.inputs)))}
        arrays |= {name: getattr(own, name) for name in ("flow_period", "recorded_times", "recorded_inputs")}
    with Path(path).open("wb") as file:  # Given a name, NumPy would append ".npz" to it.
        np.savez(file, **arrays)


def _entries(key: str, polynomial: Polynomial) -> dict[str, Any]:
    return {key: polynomial.tables, f"{key}_factors": ["*".join(part) for part in polynomial.coefficients]}


def load_family(path: str | Path) -> ModelFamily:
    try:
        with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as stored:
            version = int(stored["format"])
            if version <= FORMAT:
                return _family(stored)
    except (FileNotFoundError, NotADirectoryError):
        raise FoamromError(f"{path}: there is no model here. Build one with `foamrom run`.") from None
    except PermissionError:
        raise FoamromError(f"{path}: permission denied. Make the file readable.") from None
    except Exception as error:  # A damaged archive raises a dozen unrelated kinds of error.
        raise FoamromError(
            f"{path}: the file is damaged or is no foamrom model ({error}). Rebuild it with `foamrom run`."
        ) from None
    raise FoamromError(
        f"{path}: the model has format {version}, and this foamrom reads up to {FORMAT}. Upgrade foamrom."
    )


def _family(stored: Mapping[str, Any]) -> ModelFamily:
    def numbers(key: str) -> Floats:
        values = stored[key].astype(float, casting="same_kind")
        if not np.isfinite(values).all():
            raise ValueError(f"{key} is not finite")
        return values

    inputs = tuple(Input(**entry) for entry in json.loads(str(stored["inputs"]))) if "inputs" in stored else ()
    variables = Variables(stored["states_0"].shape[1], tuple(item.name for item in inputs))

    def polynomial(key: str, degree: int) -> Polynomial:
        tables = numbers(key)
        coefficients: tuple[Coefficient, ...] = _POWERS_OF_NU[: len(tables)]
        if int(stored["format"]) > 1:
            coefficients = tuple(tuple(filter(None, text.split("*"))) for text in stored[f"{key}_factors"].tolist())
        return Polynomial(variables, degree, coefficients, tables)

    runs = tuple(
        Trajectory(
            {"nu": positive("nu", nu)},
            numbers(f"times_{index}"),
            numbers(f"states_{index}"),
            positive("period", period) if period else None,
            regime,
            numbers(f"inputs_{index}") if inputs else None,
        )
        for index, (nu, period, regime) in enumerate(
            zip(numbers("nu"), numbers("period"), stored["regime"].tolist(), strict=True)
        )
    )
    names = stored["models"].tolist()
    operators: Operators | FactoredOperators
    if "fine" in stored:
        operators = FactoredOperators(polynomial("galerkin", 2), polynomial("fine", 2), polynomial("coupling", 1))
        recorded = numbers("recorded_times"), numbers("recorded_inputs")
        calibration = Calibration(numbers("correction"), inputs, float(numbers("flow_period")), *recorded)
    else:
        operators, calibration = Operators(polynomial("galerkin", 2), polynomial("memory", 3)), None
    return ModelFamily(
        operators,
        {name: numbers(f"memory_length_{name}") for name in names},
        runs,
        Outputs(tuple(stored["output_names"].tolist()), polynomial("output_coefficients", 2)),
        str(stored["default"]),
        {name: text for name, text in zip(names, stored["verdicts"].tolist(), strict=True) if text},
        calibration,
    )
