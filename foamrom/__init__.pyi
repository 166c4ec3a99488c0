# The public names, for editors and type checkers. __init__.py finds their homes here too.
from foamrom.basis.pod import Pod, pod
from foamrom.discretisation.space import Space
from foamrom.errors import FoamromError, TooManyModesError, UsageError
from foamrom.model.experience import ExtrapolationWarning
from foamrom.model.feedback.kalman import Estimator
from foamrom.model.feedback.law import Law
from foamrom.model.inputs import Input
from foamrom.model.operators import Operators
from foamrom.model.rom import Model
from foamrom.model.steppers import BlowUpError
from foamrom.workflow.commands.basis_access import Basis, load_basis
from foamrom.workflow.commands.exporting import export
from foamrom.workflow.commands.info import info
from foamrom.workflow.commands.loading import load
from foamrom.workflow.commands.on_arrays import assemble, fit, grid_space
from foamrom.workflow.excitation.excite import excite
from foamrom.workflow.runner import check, estimate, run, sensors, spectra, statistics, sweep
from foamrom.workflow.settings.options import RunSettings
from foamrom.workflow.twin.control import control

__version__: str
__all__ = [
    "Basis", "BlowUpError", "Estimator", "ExtrapolationWarning", "FoamromError", "Input", "Law", "Model", "Operators",
    "Pod", "RunSettings", "Space", "TooManyModesError", "UsageError", "assemble", "check", "control", "estimate",
    "excite", "export", "fit", "grid_space", "info", "load", "load_basis", "pod", "run", "sensors", "spectra",
    "statistics", "sweep",
]  # fmt: skip
