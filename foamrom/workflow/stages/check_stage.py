"""The model against solved runs. Those that it was checked against earlier stay in the result."""

from dataclasses import asdict
from typing import Any

import numpy as np

from foamrom.assessment.measures import CheckedRun
from foamrom.errors import FoamromError
from foamrom.model.variables import VISCOSITY
from foamrom.openfoam.case.zones import FLUX
from foamrom.openfoam.names import EDDY_VISCOSITY, PRESSURES, THERMAL_DIFFUSIVITY
from foamrom.workflow.postprocessing.checking import check_run
from foamrom.workflow.preparation.boundaries import load_conditions
from foamrom.workflow.preparation.cases import TrainingCase, fingerprint, read_viscosities
from foamrom.workflow.results import OUTPUTS, POD, Checks, Outcome
from foamrom.workflow.workspace import Workspace


def depends_on(work: Workspace, item: TrainingCase, earlier: Checks) -> Any:
    others = [(run.case, run.errors) for run in earlier.runs if run.case != str(item.case.path)]
    viscosities = read_viscosities([item], work.comm)
    of_state = [block.field for block in work.training().blocks]
    files = fingerprint(
        [item],
        [*of_state, *PRESSURES, FLUX, EDDY_VISCOSITY, THERMAL_DIFFUSIVITY, *(work.settings.fields or ())],
        work.comm,
    )
    return str(item.case.path), files, viscosities, asdict(item.transport), work.settings.model, others


def run(work: Workspace, item: TrainingCase, earlier: Checks) -> Outcome[Checks]:
    if work.settings.model == "apg":
        raise FoamromError("A check of apg would repeat that of eapg-matrix, slowly. Give another -model.")
    basis = work.load_basis()
    # Format 1 has no conditions.
    fixed = np.empty(0, int) if work.records["pod"].format == 1 else load_conditions(work.fields(POD), basis.mesh).fixed
    maps = work.result(OUTPUTS), work.load_fields(), work.load_face_fields()
    checked, film = check_run(work.family(), work.settings.model, basis, *maps, item, fixed, work.training())
    runs = [*(run for run in earlier.runs if run.case != checked.case), checked]
    return Outcome(Checks(runs, earlier.films | {checked.case: film}), {"checks": list(map(_entry, runs))})


def _entry(run: CheckedRun) -> dict[str, Any]:
    return {
        "case": run.case,
        "model": run.model,
        VISCOSITY: run.nu,
        "times": run.times[[0, -1]].tolist(),
        "rmsErrors": run.errors,
        "atRest": run.is_at_rest,
        "blowUpTime": run.blow_up_time,
        "warnings": run.warnings,
    }
