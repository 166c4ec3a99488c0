"""Opening a stored model. It needs no case, no mesh and no MPI."""

import os
import warnings
from contextlib import suppress
from pathlib import Path

from foamrom.errors import FoamromError
from foamrom.model.model_file import load_family
from foamrom.model.rom import Model


def load(path: str | os.PathLike[str], name: str | None = None, nu: float | None = None) -> Model:
    """The model `name` (eapg-matrix) at the viscosity `nu` (the case's).

    `path` is an output folder, its model.npz, or a case.
    """
    file = model_file(path)
    if name == "apg":
        raise FoamromError("The model apg works on the grid, so it is not stored. eapg-matrix is the same equation.")
    family = load_family(file)
    model = family.model(name, nu)
    if model.name == family.default and (verdict := family.verdicts.get(model.name, "attracting")) != "attracting":
        warnings.warn(f"The model {model.name} is {verdict}, so do not trust long runs. See the report.", stacklevel=2)
    return model


def model_file(path: str | os.PathLike[str]) -> Path:
    place = Path(path)
    output = place / "rom"
    if (place / "system/foamromDict").is_file():
        from foamrom.workflow.settings.layers import dictionary_layer  # It brings the reader of cases.

        with suppress(FoamromError):  # A mistake in the dictionary is no reason to lock a finished model away.
            output = Path(dictionary_layer(place.absolute()).get("output", output))
    for file in (place, place / "model.npz", output / "model.npz", place / "rom/model.npz"):
        if file.is_file():
            return file
    raise FoamromError(f"{place}: holds no model.npz. Make one with 'foamrom run', or give its output folder.")
