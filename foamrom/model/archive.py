"""All that one fit found, and its file: an .npz of plain arrays."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.model.cascade import Cascade
from foamrom.model.cubic import Operators
from foamrom.model.experience import Calibration
from foamrom.model.factors import FactoredOperators
from foamrom.model.formulas import Formula
from foamrom.model.inputs import Input
from foamrom.model.operators import ReducedOperators
from foamrom.model.polynomial import Outputs, Polynomial
from foamrom.model.sliding import Handover
from foamrom.model.trajectory import Trajectory
from foamrom.model.variables import VISCOSITY, Block, Coefficient, Shaft, Variables
from foamrom.model.viscosities import viscosity
from foamrom.model.waveform import Waveform

FORMAT = 3
_CALIBRATION_ARRAYS = ("correction", "flow_period", "recorded_times", "recorded_inputs")


@dataclass(frozen=True, eq=False)
class Archive:
    operators: ReducedOperators
    memory: dict[str, Floats]  # by model: the flow's T (1, r, r), or (2, r, r) at the least and greatest viscosity
    runs: tuple[Trajectory, ...]
    outputs: Outputs
    default: str
    verdicts: dict[str, str] = field(default_factory=dict)  # by model, at the first run's viscosity
    calibration: Calibration | None = None
    #: The viscosity of a model that saved itself.
    chosen_nu: float | None = None

    def __post_init__(self) -> None:
        flow = self.operators.flow if isinstance(self.operators, Cascade) else self.operators
        r = flow.modes
        if (isinstance(flow, FactoredOperators) or bool(self.operators.variables.inputs)) != bool(self.calibration):
            raise ValueError("factored operators and inputs, and they alone, come with a calibration")
        if self.calibration:
            rows, columns = self.calibration.correction.shape
            if rows != r or (isinstance(flow, FactoredOperators) and columns > len(flow.corrected)):
                raise ValueError(f"the correction is not one for {r} modes")
        if isinstance(flow, FactoredOperators) and self.calibration and self.calibration.fine_map is not None:
            fine = flow.fine_term.rows
            if self.calibration.fine_map.shape != (fine, fine + len(flow.corrected)):
                raise ValueError(f"the map of the fine modes is not one for {fine} of them")
        if self.default not in self.memory:
            raise ValueError(f"the default model {self.default!r} has no memory length")
        if (
            not self.runs
            or any(run.states.shape[1] != self.operators.modes for run in self.runs)
            or any(lengths.shape not in ((1, r, r), (2, r, r)) for lengths in self.memory.values())
            or self.outputs.polynomial.variables != self.operators.variables
        ):
            raise ValueError(f"the runs, memory lengths and outputs must all be for {self.operators.modes} modes")

    @property
    def flow(self) -> Self:
        """Without the passive scalars. If there are any, it has no outputs."""
        return self._without_scalars or self

    @cached_property
    def _without_scalars(self) -> Self | None:
        if not isinstance(cascade := self.operators, Cascade):
            return None
        return replace(
            self,
            operators=cascade.flow,
            runs=tuple(map(cascade.flow_run, self.runs)),
            outputs=Outputs.none(cascade.flow.variables),
            calibration=cascade.flow_calibration(self.calibration),
        )

    def operators_of(self, name: str) -> ReducedOperators:
        if isinstance(self.operators, Cascade):
            flow = self.flow.operators_of(name)
            assert not isinstance(flow, Cascade)
            return replace(self.operators, flow=flow)
        fine_map = self.calibration.fine_map if self.calibration and name == self.default else None
        if fine_map is None or not isinstance(self.operators, FactoredOperators):
            return self.operators
        return self.operators.with_fine_map(fine_map)

    def save(self, path: str | os.PathLike[str]) -> None:
        arrays: dict[str, Any] = {
            "format": FORMAT,
            "blocks": json.dumps([asdict(block) for block in self.operators.variables.blocks]),
            "models": np.array(list(self.memory), dtype=str),
            "verdicts": np.array([self.verdicts.get(name, "") for name in self.memory], dtype=str),
            "default": self.default,
            "chosen_nu": self.chosen_nu or 0.0,
            "output_names": np.array(self.outputs.row_names, dtype=str),
            "output_formulas": json.dumps([asdict(formula) for formula in self.outputs.formulas]),
            VISCOSITY: [viscosity(run) for run in self.runs],
            "period": [run.period or 0.0 for run in self.runs],
            "regime": [run.regime for run in self.runs],
        }
        for key, polynomial in (self.operators.terms() | {"output_coefficients": self.outputs.polynomial}).items():
            arrays[key] = polynomial.tables
            arrays[f"{key}_factors"] = ["*".join(coefficient) for coefficient in polynomial.coefficients]
        if shafts := self.operators.variables.shafts:
            arrays["shafts"] = json.dumps([asdict(shaft) for shaft in shafts])
        if isinstance(flow := self.flow.operators, FactoredOperators) and flow.handover:
            arrays |= {f"handover_{name}": table for name, table in vars(flow.handover).items()}
        arrays |= {f"memory_length_{name}": lengths for name, lengths in self.memory.items()}
        for index, run in enumerate(self.runs):
            arrays |= {f"times_{index}": run.times, f"states_{index}": run.states}
            if run.inputs is not None:
                arrays[f"inputs_{index}"] = run.inputs
            for number, waveform in enumerate(run.waveforms):
                entries = asdict(waveform)
                arrays[f"knots_{index}_{number}"] = [entries.pop("times"), entries.pop("values")]
                arrays[f"waveform_{index}_{number}"] = json.dumps(entries)
        if self.calibration:
            arrays |= {name: getattr(self.calibration, name) for name in _CALIBRATION_ARRAYS}
            if self.calibration.fine_map is not None:
                arrays["fine_map"] = self.calibration.fine_map
            arrays["inputs"] = json.dumps([asdict(item) for item in self.calibration.inputs])
        with Path(path).open("wb") as file:  # Given a name, NumPy would append ".npz" to it.
            np.savez(file, **arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        try:
            with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as stored:
                version = int(stored["format"])
                if version <= FORMAT:
                    return cls._from_arrays(stored, version)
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

    @classmethod
    def _from_arrays(cls, stored: Mapping[str, Any], version: int) -> Self:
        def numbers(key: str) -> Floats:
            values = stored[key].astype(float, casting="same_kind")
            if not np.isfinite(values).all():
                raise ValueError(f"{key} is not finite")
            return values

        def polynomial(key: str, degree: int, variables: Variables) -> Polynomial:
            tables = numbers(key)
            # Format 1 does not list the coefficients: its tables go by powers of ν.
            coefficients: list[Coefficient] = [(VISCOSITY,) * power for power in range(len(tables))]
            if version > 1:
                coefficients = [tuple(filter(None, text.split("*"))) for text in stored[f"{key}_factors"].tolist()]
            return Polynomial(variables, degree, tuple(coefficients), tables)

        def factored(suffix: str, variables: Variables) -> FactoredOperators:
            degrees = {"galerkin": 2, "fine": 2, "coupling": 1}
            galerkin, fine, coupling = (polynomial(key + suffix, degree, variables) for key, degree in degrees.items())
            return FactoredOperators(galerkin, fine, coupling)

        def waveform(key: str) -> Waveform:
            times, values = numbers(f"knots_{key}")
            return Waveform(times, values, **json.loads(str(stored[f"waveform_{key}"])))

        inputs = tuple(Input(**entry) for entry in json.loads(str(stored.get("inputs", "[]"))))
        blocks = tuple(Block(**entry) for entry in json.loads(str(stored["blocks"]))) if version > 2 else ()
        shafts = tuple(Shaft(**entry) for entry in json.loads(str(stored.get("shafts", "[]"))))
        variables = Variables(stored["states_0"].shape[1], tuple(item.name for item in inputs), blocks, shafts=shafts)
        runs = []
        about = zip(numbers(VISCOSITY).tolist(), numbers("period").tolist(), stored["regime"].tolist(), strict=True)
        for index, (nu, period, regime) in enumerate(about):
            if nu <= 0 or period < 0:
                raise ValueError("a viscosity or a period is not positive")
            series = numbers(f"times_{index}"), numbers(f"states_{index}")
            driving = numbers(f"inputs_{index}") if inputs else None
            keys = (f"{index}_{number}" for number in range(len(inputs)))
            waveforms = tuple(waveform(key) for key in keys if f"waveform_{key}" in stored)
            runs.append(Trajectory({VISCOSITY: nu}, *series, period or None, regime, driving, waveforms))
        passive = [block for block in variables.blocks[1:] if not block.joined_to]
        acting = tuple(item.name for item in inputs if all(item.field != block.field for block in passive))
        carrier = variables.blocks[0]
        joined = tuple(block for block in variables.blocks if block not in passive)
        of_flow = Variables(carrier.modes, acting, joined, shafts=shafts)
        flow: Operators | FactoredOperators
        if "memory" in stored:
            flow = Operators(polynomial("galerkin", 2, of_flow), polynomial("memory", 3, of_flow))
        else:
            flow = factored("", of_flow)
            if "handover_traces" in stored:
                traces, senses, columns = (numbers(f"handover_{name}") for name in ("traces", "senses", "columns"))
                flow = replace(flow, handover=Handover(traces.astype(np.float32), senses, columns))
        scalars = tuple(
            factored(f"_{number}", Variables(block.modes, variables.inputs, (block,), carrier))
            for number, block in enumerate(passive)
        )
        calibration = None
        if "correction" in stored:
            correction, flow_period, *recorded = map(numbers, _CALIBRATION_ARRAYS)
            fine_map = numbers("fine_map") if "fine_map" in stored else None
            calibration = Calibration(correction, inputs, float(flow_period), recorded[0], recorded[1], fine_map)
        names = stored["models"].tolist()
        formulas = tuple(map(Formula.from_entries, json.loads(str(stored.get("output_formulas", "[]")))))
        return cls(
            Cascade(flow, scalars) if scalars else flow,
            {name: numbers(f"memory_length_{name}") for name in names},
            tuple(runs),
            Outputs(tuple(stored["output_names"].tolist()), polynomial("output_coefficients", 2, variables), formulas),
            str(stored["default"]),
            {name: text for name, text in zip(names, stored["verdicts"].tolist(), strict=True) if text},
            calibration,
            (version > 2 and float(numbers("chosen_nu"))) or None,
        )
