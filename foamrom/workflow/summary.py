"""summary.json, put together from the stages' parts."""

import re
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from foamrom.assessment.evaluation import Evaluation
from foamrom.model.tuning import DEFAULT_MODEL
from foamrom.views.report.advice import accuracy_warnings, best_model, headline_error
from foamrom.workflow.cache.archives import FORMAT
from foamrom.workflow.cache.records import Record


def summarise(records: Mapping[str, Record]) -> dict[str, Any]:
    summary: dict[str, Any] = {"format": FORMAT, "warnings": [], "models": {}}
    for record in records.values():
        summary = _merged(summary, record.summary)
    if "pod" in records:
        summary["ranks"] = records["pod"].summary["ranks"]
    if "fit" in records:
        # Only now is the figure final: the written fields' own error replaces the fit's.
        best = best_model(summary, DEFAULT_MODEL)
        summary["headline"] = best and headline_error(summary, best)
        summary["warnings"] = summary["warnings"] + accuracy_warnings(summary, DEFAULT_MODEL)
    return summary


def _merged(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    merged = earlier | later
    for key in earlier.keys() & later.keys():
        if isinstance(later[key], dict):
            merged[key] = _merged(earlier[key], later[key])
        elif key == "warnings":
            merged[key] = earlier[key] + later[key]
    return merged


def model_entry(evaluation: Evaluation) -> dict[str, Any]:
    stability = evaluation.stability
    return camel_case(evaluation.errors) | {
        "verdict": stability.verdict,
        "detail": stability.detail,
        "blowUpTime": evaluation.blow_up_time,
        "period": stability.period,
        "energyRatio": stability.energy_ratio,
        "floquetMultipliers": [[value.real, value.imag] for value in stability.multipliers.tolist()],
        "horizon": stability.horizon,
    }


def camel_case(values: Any) -> dict[str, Any]:
    """A dataclass under the summary's kind of keys."""
    return {re.sub(r"_(.)", lambda match: match[1].upper(), name): value for name, value in asdict(values).items()}
