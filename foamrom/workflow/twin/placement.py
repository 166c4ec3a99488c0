"""The best places for sensors: those that leave the filter the least error. Collective."""

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.model.factored.input_signals import run_values
from foamrom.model.feedback.filter_errors import FilterErrors
from foamrom.model.feedback.noise import velocity_miss
from foamrom.model.monomials import quadratic_values
from foamrom.views.data_tables import table_text
from foamrom.workflow.twin.sensing import Observable

# The noise that places are chosen for: a share of the signal there, and of the strongest signal anywhere.
_OWN_NOISE, _COMMON_NOISE = 0.05, 0.005
# A sensor's gain levels off once it has told what it can. Each guess at how many samples that takes names a cell,
# and the filter's own errors decide among those.
_SAMPLES_TO_TELL = (1, 10, 100, 1000)
# Cells from all over the mesh are tried too: at most so many, and fewer where that costs much, which goes with r³.
_MOST_SCATTERED, _SCATTERED_WORK = 400, 10**7


def best_places(seen: Observable, count: int, field: str, patches: list[str]) -> list[list[float]]:
    """One after the other, each where it helps the earlier ones most."""
    mesh = seen.basis.mesh
    cells = np.unique(mesh.owners[mesh.boundary_faces][mesh.ghosts_on(patches)]) if patches else np.arange(mesh.size)
    if (most := mesh.comm.sum(len(cells))) < count:
        raise FoamromError(f"There are only {most} cells to choose from. Give a smaller -count.")
    (rows, excess), r = _slopes_over_noise(seen, field, cells), seen.model.modes
    errors, centres = FilterErrors(seen.model), mesh.centres[cells]
    places, known = list[list[float]](), np.zeros((2, r, r))

    def highest(scores: Floats, number: int) -> list[tuple[float, list[float], Floats]]:
        """Those cells of all ranks: their scores, places, and what they add to the information and the noise."""
        own = [
            (scores[k], centres[k].tolist(), np.array([rows[k].T @ rows[k], rows[k].T * excess[k] @ rows[k]]))
            for k in np.argsort(scores)[::-1][:number]
            if centres[k].tolist() not in places
        ]
        return sorted((one for part in mesh.comm.all_gather(own) for one in part), key=lambda one: one[:2])[-number:]

    # A scatter that depends on the places alone, and so not on the decomposition.
    scatter = np.sin((centres - mesh.box[0]) / np.ptp(mesh.box, axis=0) @ (12989.8, 7823.3, 3771.9))
    for _ in range(count):
        prospect = mesh.comm.broadcast(errors.prospect(known[0]))
        gains, unknown = (np.sum(rows @ matrix * rows, axis=2) / excess for matrix in (prospect.gain, prospect.unknown))
        free = ~np.any(np.all(centres[:, None] == np.reshape(places, (-1, 3)), axis=2), axis=1)
        offers = [highest(np.where(free, np.sum(gains / (1 + n * unknown), axis=1), -1.0), 1) for n in _SAMPLES_TO_TELL]
        offers.append(highest(np.where(free, scatter, -2.0), 1 + min(_MOST_SCATTERED, _SCATTERED_WORK // r**3)))
        _, offered, added = zip(*(one for part in offers for one in part), strict=True)
        tried = known + np.array(added)
        best = mesh.comm.broadcast(int(np.argmin(errors.mean_squares(tried[:, 0], tried[:, 1]))))
        places.append(offered[best])
        known = tried[best]
    return places


def _slopes_over_noise(seen: Observable, field: str, cells: Ints) -> tuple[Floats, Floats]:
    """Of the field in the state, (cells, components, r), over the noise that the filter assumes.

    Then the true variance over the assumed: what the modes miss lies where the last of them are strong.
    """
    model, (fields, features) = seen.model, seen.field(field)
    values = np.vstack([run_values(run, model.references)[:: 1 + len(run.times) // 400] for run in model.training])
    design = np.column_stack([np.ones(len(values)), values])
    scales = np.sqrt(np.mean(design**2, axis=0)) + 1e-300
    slopes = np.linalg.lstsq(design / scales, quadratic_values(values, features), 1e-4)[0].T / scales
    rows, variances = fields[cells] @ slopes[:, -model.modes :], values[:, -model.modes :].var(axis=0)
    sizes, last = rows**2 @ variances, slice(-max(model.modes // 8, min(2, model.modes)), None)
    largest = max(seen.basis.mesh.comm.all_gather(float(sizes.max(initial=1e-300))))
    true = _OWN_NOISE**2 * sizes + _COMMON_NOISE**2 * largest + rows[..., last] ** 2 @ variances[last]
    assumed = (_OWN_NOISE**2 + velocity_miss(variances) ** 2) * sizes + _COMMON_NOISE**2 * largest
    return rows / np.sqrt(assumed)[..., None], true / assumed


def probes_dictionary(places: list[list[float]], field: str) -> str:
    """For `functions` in controlDict, in a form that both forks read."""
    listed = "".join(f"        {table_text([round(value, 12) + 0.0 for value in place], 8)}\n" for place in places)
    return (
        'probes\n{\n    type            probes;\n    libs            ("libsampling.so");\n'
        "    writeControl    timeStep;\n    writeInterval   1;\n"
        f"    fields          ({field});\n    probeLocations\n    (\n{listed}    );\n}}"
    )
