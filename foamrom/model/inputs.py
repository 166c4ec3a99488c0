"""What a model takes as given."""

import dataclasses
from dataclasses import dataclass


@dataclass(frozen=True)
class Input:
    """A boundary value that the model takes as given. In z it counts from `reference`."""

    name: str
    patch: str
    field: str  # U or p
    unit: str
    #: The mean of the training data, and their range.
    reference: float
    low: float
    high: float
    #: Where it sets one velocity on all of the patch, that is `offset` plus `direction` times the input.
    #: Inputs that share a patch share the offset, and add up.
    direction: list[float] | None = dataclasses.field(default=None, hash=False)
    offset: list[float] | None = dataclasses.field(default=None, hash=False)
    #: The other patches that always move with it, each with how far its own value moves for a unit of the input.
    followers: dict[str, float] = dataclasses.field(default_factory=dict, hash=False)
