"""The report page."""

from typing import Any

from foamrom.pipeline.workspace import Workspace

NEEDS = ("pod", "fit", "predict", "reconstruct")


def depends_on(work: Workspace) -> Any:
    return work.records["sweep"].key if "sweep" in work.records else None


def compute(work: Workspace) -> dict[str, Any]:
    return {}
