"""Reduced order models from unsteady incompressible OpenFOAM cases."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from foamrom.errors import FoamromError

if TYPE_CHECKING:
    from foamrom.model.integration import BlowUpError
    from foamrom.model.polynomial import Model
    from foamrom.pipeline.info import info
    from foamrom.pipeline.loading import load
    from foamrom.pipeline.on_arrays import assemble, fit, grid_space
    from foamrom.pipeline.runner import run, sweep
    from foamrom.reduction.pod import pod

__version__ = "0.1.0"
__all__ = [
    "BlowUpError",
    "FoamromError",
    "Model",
    "assemble",
    "fit",
    "grid_space",
    "info",
    "load",
    "pod",
    "run",
    "sweep",
]

# Imported on first use, so that the command's help and a loaded model start fast.
_HOMES = {
    "BlowUpError": "model.integration",
    "Model": "model.polynomial",
    "assemble": "pipeline.on_arrays",
    "fit": "pipeline.on_arrays",
    "grid_space": "pipeline.on_arrays",
    "info": "pipeline.info",
    "load": "pipeline.loading",
    "pod": "reduction.pod",
    "run": "pipeline.runner",
    "sweep": "pipeline.runner",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'foamrom' has no attribute '{name}'")
    return getattr(import_module(f"foamrom.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
