"""Reduced order models from unsteady incompressible OpenFOAM cases."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"
__all__ = [
    "Basis", "BlowUpError", "Estimator", "ExtrapolationWarning", "FoamromError", "Input", "Law", "Model", "Operators",
    "Pod", "RunSettings", "Space", "TooManyModesError", "UsageError", "assemble", "check", "control", "estimate",
    "excite", "export", "fit", "grid_space", "info", "load", "load_basis", "pod", "run", "sensors", "sweep",
]  # fmt: skip

# Imported on first use, so that the command's help and a loaded model start fast.
_HOMES = {
    "basis.pod": ("Pod", "pod"),
    "discretisation.space": ("Space",),
    "errors": ("FoamromError", "TooManyModesError", "UsageError"),
    "model.experience": ("ExtrapolationWarning",),
    "model.feedback.kalman": ("Estimator",),
    "model.feedback.law": ("Law",),
    "model.inputs": ("Input",),
    "model.integration.steppers": ("BlowUpError",),
    "model.operators": ("Operators",),
    "model.rom": ("Model",),
    "workflow.commands.basis_access": ("Basis", "load_basis"),
    "workflow.commands.exporting": ("export",),
    "workflow.commands.info": ("info",),
    "workflow.commands.loading": ("load",),
    "workflow.commands.on_arrays": ("assemble", "fit", "grid_space"),
    "workflow.excitation.excite": ("excite",),
    "workflow.runner": ("check", "estimate", "run", "sensors", "sweep"),
    "workflow.settings.options": ("RunSettings",),
    "workflow.twin.control": ("control",),
}

if TYPE_CHECKING:
    from foamrom.basis.pod import Pod, pod
    from foamrom.discretisation.space import Space
    from foamrom.errors import FoamromError, TooManyModesError, UsageError
    from foamrom.model.experience import ExtrapolationWarning
    from foamrom.model.feedback.kalman import Estimator
    from foamrom.model.feedback.law import Law
    from foamrom.model.inputs import Input
    from foamrom.model.integration.steppers import BlowUpError
    from foamrom.model.operators import Operators
    from foamrom.model.rom import Model
    from foamrom.workflow.commands.basis_access import Basis, load_basis
    from foamrom.workflow.commands.exporting import export
    from foamrom.workflow.commands.info import info
    from foamrom.workflow.commands.loading import load
    from foamrom.workflow.commands.on_arrays import assemble, fit, grid_space
    from foamrom.workflow.excitation.excite import excite
    from foamrom.workflow.runner import check, estimate, run, sensors, sweep
    from foamrom.workflow.settings.options import RunSettings
    from foamrom.workflow.twin.control import control
else:  # A type checker that saw this would take any misspelt name.

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"foamrom.{home}"), name)
        raise AttributeError(f"module 'foamrom' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
