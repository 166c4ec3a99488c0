"""Saying why the default model should not be trusted, when it should not."""

from pathlib import Path
from typing import Any

from foamrom.pipeline.options import DEFAULT_MODEL
from foamrom.pipeline.settings import Settings
from foamrom.report.verdict import VISIBLE_ERROR


def trust_warnings(cases: list[dict[str, Any]], settings: Settings) -> list[str]:
    """`cases` holds each training case's entry of the summary."""
    remedy = "other -modes" if settings.pressure_projection else "-space mesh with the pressure projection"
    warnings = []
    for case in cases:
        where = f" at the viscosity of {Path(case['case']).name}" if len(cases) > 1 else ""
        default = case["models"][DEFAULT_MODEL]
        if default["verdict"] != "attracting":
            stable = [name for name, model in case["models"].items() if model["verdict"] == "attracting"]
            way_out = f"-model {stable[-1]} is attracting." if stable else f"Try {remedy}, or a longer record."
            unprovable = case["regime"] in ("growing", "irregular") and default["verdict"] == "drifting"
            meaning = "its long run cannot be vouched for" if unprovable else "it is not stable for long runs"
            warnings.append(
                f"The default model {DEFAULT_MODEL} is {default['verdict']}{where}, so {meaning}. {default['detail']}"
                + ("" if unprovable else f" {way_out}")
            )
        if (default["heldOutError"] or 0.0) > VISIBLE_ERROR:
            warnings.append(
                f"The default model's held-out error is {default['heldOutError']:.1%}{where}: it does not predict "
                f"well beyond its training data. Try {remedy}, or a longer record."
            )
    return warnings
