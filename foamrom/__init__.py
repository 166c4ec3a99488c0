"""Reduced order models from unsteady incompressible OpenFOAM cases."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from foamrom.errors import FoamromError

if TYPE_CHECKING:
    from foamrom.basis.pod import pod
    from foamrom.model.integration.steppers import BlowUpError
    from foamrom.model.rom import Model
    from foamrom.workflow.commands.basis_access import load_basis
    from foamrom.workflow.commands.info import info
    from foamrom.workflow.commands.loading import load
    from foamrom.workflow.commands.on_arrays import assemble, fit, grid_space
    from foamrom.workflow.excitation.excite import excite
    from foamrom.workflow.runner import check, estimate, run, sensors, sweep
    from foamrom.workflow.twin.control import control

__version__ = "0.2.0"
__all__ = [
    "BlowUpError",
    "FoamromError",
    "Model",
    "assemble",
    "check",
    "control",
    "estimate",
    "excite",
    "fit",
    "grid_space",
    "info",
    "load",
    "load_basis",
    "pod",
    "run",
    "sensors",
    "sweep",
]

# Imported on first use, so that the command's help and a loaded model start fast.
_HOMES = {
    "BlowUpError": "model.integration.steppers",
    "Model": "model.rom",
    "assemble": "workflow.commands.on_arrays",
    "check": "workflow.runner",
    "control": "workflow.twin.control",
    "estimate": "workflow.runner",
    "excite": "workflow.excitation.excite",
    "fit": "workflow.commands.on_arrays",
    "grid_space": "workflow.commands.on_arrays",
    "info": "workflow.commands.info",
    "load": "workflow.commands.loading",
    "load_basis": "workflow.commands.basis_access",
    "pod": "basis.pod",
    "run": "workflow.runner",
    "sensors": "workflow.runner",
    "sweep": "workflow.runner",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'foamrom' has no attribute '{name}'")
    return getattr(import_module(f"foamrom.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
