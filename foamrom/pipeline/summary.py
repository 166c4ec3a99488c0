"""summary.json, put together from the stages' parts."""

from collections.abc import Mapping
from typing import Any

from foamrom.pipeline.store import Record
from foamrom.pipeline.stored import FORMAT


def summarise(records: Mapping[str, Record]) -> dict[str, Any]:
    summary: dict[str, Any] = {"format": FORMAT, "warnings": [], "models": {}}
    for record in records.values():
        summary = _merged(summary, record.summary)
    summary["ranks"] = records["pod"].summary["ranks"]
    return summary


def _merged(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    merged = earlier | later
    for key in earlier.keys() & later.keys():
        if isinstance(later[key], dict):
            merged[key] = _merged(earlier[key], later[key])
        elif key == "warnings":
            merged[key] = earlier[key] + later[key]
    return merged
