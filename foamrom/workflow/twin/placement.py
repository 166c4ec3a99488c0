"""Where on a mesh the sensors should go."""

import numpy as np

from foamrom.errors import FoamromError
from foamrom.model.feedback.sensor_places import choose_places
from foamrom.views.data_tables import table_text
from foamrom.workflow.twin.sensing import Observable


def best_places(observable: Observable, count: int, field: str, patches: list[str]) -> list[list[float]]:
    """Among all cells, or those along the patches. Collective."""
    mesh = observable.basis.mesh
    cells = np.unique(mesh.owners[mesh.boundary_faces][mesh.ghosts_on(patches)]) if patches else np.arange(mesh.size)
    if (most := mesh.comm.sum(len(cells))) < count:
        raise FoamromError(f"There are only {most} cells to choose from. Give a smaller -count.")
    measured = observable.fields[field]
    centres = mesh.centres[cells]
    return choose_places(
        observable.model, measured.stored[cells], measured.features, centres, mesh.box, count, mesh.comm
    )


def probes_dictionary(places: list[list[float]], field: str) -> str:
    """For `functions` in controlDict, in a form that both forks read."""
    listed = "".join(f"        {table_text([round(value, 12) + 0.0 for value in place], 8)}\n" for place in places)
    return (
        'probes\n{\n    type            probes;\n    libs            ("libsampling.so");\n'
        "    writeControl    timeStep;\n    writeInterval   1;\n"
        f"    fields          ({field});\n    probeLocations\n    (\n{listed}    );\n}}"
    )
