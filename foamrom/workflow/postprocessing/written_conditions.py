"""The boundary conditions of written fields: the case's own, unless OpenFOAM would put other values in the model's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from foamrom.arrays import Floats
from foamrom.discretisation.mesh.subdomain import Subdomain
from foamrom.model.inputs import Input
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.field import PatchField, read_conditions
from foamrom.openfoam.case.writing import condition_text
from foamrom.openfoam.names import RELATIVE_VELOCITY, VELOCITY
from foamrom.openfoam.running.result_setup import ends_with_a_table, is_code, renamed
from foamrom.openfoam.setup.scalar_conditions import (
    EXTERNAL_WALLS,
    GRADIENT,
    HEAT_FLUX,
    POWER,
    VALUE,
    held_at,
    quantities_of,
)
from foamrom.openfoam.syntax.values import Entries
from foamrom.progress import listener

#: From the model's inputs, counted from their references, and a field's gradient on a patch, to its condition there.
_Held = Callable[[Floats, Floats], Entries]
# The solver writes these with the numbers of one time, which are not those of the others.
_OF_ONE_TIME = ("fixedGradient", "mixed", "inletOutlet")
_MIXED = ("refValue", "refGradient", "valueFraction")


@dataclass(frozen=True, eq=False)
class Driving:
    """The inputs of a prediction."""

    inputs: Sequence[Input]
    #: Whether their values are other than the case's own conditions give.
    are_new: bool
    is_past_the_record: bool
    areas: Mapping[str, float]  # Of their patches.

    def on_patch(self, name: str, patch: str) -> list[Input]:
        name = VELOCITY if name == RELATIVE_VELOCITY else name
        return [item for item in self.inputs if item.field == name and patch in (item.patch, *item.followers)]

    def outruns(self, condition: PatchField) -> bool:
        return self.are_new or (self.is_past_the_record and ends_with_a_table(condition))


@dataclass(eq=False)
class Conditions:
    """Of one field on one subdomain, by patch and without their values."""

    subdomain: Subdomain
    steady: dict[str, PatchField] = field(default_factory=dict)
    #: Those that are written with each time's value of a scalar's input.
    held: dict[str, _Held] = field(default_factory=dict)

    def texts(self, new_names: Mapping[str, str]) -> "ConditionTexts":
        """`new_names` are those of the files that the conditions name."""
        steady = {patch: condition_text(renamed(one.entries, new_names)) for patch, one in self.steady.items()}

        def at(inputs: Floats, fields: Floats, factors: Floats) -> dict[str, bytes]:
            texts = dict(steady)
            for patch, faces in self.subdomain.patch_faces():
                if patch.name in self.held:
                    gradients = self.subdomain.gradients(fields[..., : len(factors)], faces) @ factors
                    texts[patch.name] = condition_text(renamed(self.held[patch.name](inputs, gradients), new_names))
            return texts

        return at


#: The same as text, from the inputs, the stored fields on the subdomain, and their factors at one time.
ConditionTexts = Callable[[Floats, Floats, Floats], dict[str, bytes]]


def written_conditions(case: Case, name: str, width: int, subdomain: Subdomain, driving: Driving) -> Conditions:
    conditions = Conditions(subdomain)
    time = next((time for time in case.times[::-1] if case.has_field(time, name, subdomain.index)), None)
    if time is None:  # Only the further cases have the field.
        return conditions
    source = case.copy.require(subdomain.index, f"{time.name}/{name}")
    if source.path.name.removesuffix(".gz") != name:  # Urel stands in for U, whose conditions are not its own.
        return conditions
    patches = subdomain.layout.patches
    own = read_conditions(source, patches, width)
    for patch in patches:
        condition = _without_its_state(own[patch.name])
        inputs = driving.on_patch(name, patch.name) if condition.type != "calculated" else []
        entries = {key: entry for key, entry in condition.entries.items() if key not in ("value", "neighbourValue")}
        is_replaced = is_code(condition) or (inputs and driving.outruns(condition))
        held = _held(condition, patch.name, inputs, driving)
        if held and (is_replaced or condition.type in _OF_ONE_TIME):
            conditions.held[patch.name] = held
            if subdomain.index == 0 and is_replaced:
                listener().say(f"In fields/, a restart would hold the {inputs[0].quantity} on patch {patch.name}.")
        elif is_replaced:
            entries = {"type": patch.type if patch.is_constraint else "fixedValue"}
            if subdomain.index == 0 and entries["type"] != condition.type:
                listener().say(f"In fields/, {name} on patch {patch.name} is fixedValue: a restart would hold it.")
        conditions.steady[patch.name] = PatchField(condition.type, None, entries)
    return conditions


def _without_its_state(condition: PatchField) -> PatchField:
    """What the solver made of an external wall at one time. It starts from the wall's values as well."""
    if condition.type not in EXTERNAL_WALLS:
        return condition
    return replace(condition, entries={key: entry for key, entry in condition.entries.items() if key not in _MIXED})


def _held(condition: PatchField, patch: str, inputs: Sequence[Input], driving: Driving) -> _Held | None:
    """None where the values on the patch say all that can be said."""
    if not inputs or inputs[0].quantity in ("", VALUE):
        return None
    item = inputs[0]
    is_one_number = len(inputs) == 1 and item.patch == patch and item.place is None and not is_code(condition)
    at_value = partial(held_at, condition, item.quantity, area=driving.areas[item.patch])
    # The model's own gradient has any profile that the input scales.
    if is_one_number and quantities_of(condition) != (GRADIENT,) and at_value(item.reference):
        number = list(driving.inputs).index(item)
        return lambda changes, _: at_value(item.reference + float(changes[number])) or {}
    if item.quantity in (GRADIENT, HEAT_FLUX, POWER):
        return lambda _, gradients: {"type": "fixedGradient", "gradient": ("nonuniform", gradients)}
    return None
