"""What a turbulent case has beside its eddy viscosity: wall functions, random inlets, and running averages."""

import re
from collections.abc import Iterator

from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.field import PatchField
from foamrom.openfoam.names import EDDY_VISCOSITY, VELOCITY
from foamrom.openfoam.syntax.values import as_vector

_RANDOM_INLETS = ("turbulentInlet", "turbulentDFSEMInlet", "turbulentDigitalFilterInlet")
# It only sets nut to zero.
_NO_WALL_FUNCTION = "nutLowReWallFunction"


def is_random(condition: PatchField) -> bool:
    return condition.type in _RANDOM_INLETS and as_vector(condition.entries.get("fluctuationScale")) != (0, 0, 0)


def random_inlet_warnings(case: Case) -> Iterator[str]:
    for patch, condition in case.last_conditions(VELOCITY, 3).items():
        if is_random(condition):
            yield (
                f"The values of U vary in time on patch {patch} at random ({condition.type}). They are no input, and "
                "the model is not stirred by them. A forecast holds only for fluid that was inside at its start, and a "
                "long run lacks the fluctuation that the inlet feeds: 'foamrom statistics' shows how much."
            )


def wall_function_patches(case: Case) -> list[str]:
    conditions = case.last_conditions(EDDY_VISCOSITY).items()
    return [patch for patch, one in conditions if one.type.endswith("WallFunction") and one.type != _NO_WALL_FUNCTION]


def running_averages(case: Case) -> list[str]:
    """The fields of the last time that `fieldAverage` made of others."""
    names = sorted(case.field_names(case.times[-1])) if case.times else []
    of_any = "|".join(map(re.escape, names))
    return [name for name in names if re.fullmatch(rf"({of_any})(Prime2)?Mean(_\w+)?", name)]
