"""Saying why the default model should not be trusted, when it should not."""

import math
from collections.abc import Mapping

from foamrom.assessment.evaluation import Evaluation
from foamrom.assessment.tuning import VISIBLE_ERROR
from foamrom.model.trajectory import Trajectory
from foamrom.workflow.settings.options import DEFAULT_MODEL


def trust_warnings(
    models: Mapping[str, Evaluation], run: Trajectory, where: str, is_projected: bool, is_factored: bool
) -> list[str]:
    """For one training case, which `where` names if there are several."""
    remedy = "more runs (foamrom excite)" if is_factored else "other -modes"
    if not (is_factored or is_projected):
        remedy = "-pressureProjection on, with -space mesh"
    warnings, default = [], models[DEFAULT_MODEL]
    if (verdict := default.stability.verdict) != "attracting":
        stable = [name for name, model in models.items() if model.stability.verdict == "attracting"]
        way_out = f"-model {stable[-1]} is attracting." if stable else f"Try {remedy}, or a longer record."
        unprovable = run.open_ended and not is_factored and verdict == "drifting"
        meaning = "its long run cannot be vouched for" if unprovable else "it is not stable for long runs"
        # A model of many modes has one long run for all its cases.
        here = where * (not is_factored or default.blow_up_time is not None)
        warnings.append(
            f"The default model {DEFAULT_MODEL} is {verdict}{here}, so {meaning}. {default.stability.detail}"
            + ("" if unprovable else f" {way_out}")
        )
    if (default.errors.held_out_error or 0.0) > VISIBLE_ERROR:
        error = default.errors.held_out_rms_error or math.sqrt(default.errors.held_out_error or 0.0)
        warnings.append(
            f"The default model's held-out RMS error is {error:.1%}{where}: it does not predict "
            f"well beyond its training data. Try {remedy}, or a longer record."
        )
    return warnings
