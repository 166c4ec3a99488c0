"""What a model takes as given."""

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
