"""What the search for inputs finds, and how it tells how many independent values a record holds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.training import PressurePatch
from foamrom.openfoam.names import VELOCITY

#: A further shape on a patch counts if it is this strong beside the first.
WEAKEST_SHAPE = 1e-3
# More are no signal: Womersley's profile under a heartbeat has four to seven, and a turbulent inlet about as many as
# there are snapshots.
_MOST_SHAPES = 8


@dataclass(frozen=True, eq=False)
class Signal:
    """A prescribed value that varies. Its other fields are those of the `Input` that it may become."""

    name: str
    patch: str
    field: str
    unit: str
    values: Floats  # One for each snapshot.
    #: The patch's velocity in each snapshot, if all its faces have the same.
    vectors: Floats | None = None
    followers: tuple[tuple[str, float], ...] = ()
    quantity: str = ""
    place: list[float] | None = None


@dataclass(eq=False)
class InputFindings:
    signals: list[Signal] = field(default_factory=list)
    pressure_patches: tuple[PressurePatch, ...] = ()
    #: The patches whose velocities are all of the inputs' making, or steady.
    explained: list[str] = field(default_factory=list)
    #: Those whose velocity or pressure varies because the flow does, or at random.
    outcomes: list[str] = field(default_factory=list)
    #: Those of the explained ones that lie in a rotating zone, and vary with nothing but its motion.
    turning: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def last_digit(values: Floats) -> float:
    """A unit in the sixth digit of the largest, which is all that a file keeps by default: 0.001 K near 300 K."""
    size = np.abs(values).max(initial=0.0)
    return 1.001 * 10 ** float(np.floor(np.log10(size)) - 5) if size else 0.0


def shapes_of(changes: Floats, noise: float) -> list[Floats] | None:
    """Orthonormal patterns that make up the changes, strongest first. None if they are too many to be inputs."""
    rest = changes.copy()
    shapes: list[Floats] = []
    floor = max(WEAKEST_SHAPE * np.abs(changes).max(), noise)
    while not shapes or np.abs(rest).max() > floor:
        if len(shapes) == min(_MOST_SHAPES, max(len(changes) // 3, 3)):
            return None
        shape = rest[np.einsum("mk,mk->m", rest, rest).argmax()]
        shape = rest.T @ (rest @ shape)
        shapes.append(shape / np.linalg.norm(shape))
        rest -= np.outer(rest @ shapes[-1], shapes[-1])
    return shapes


def regression(signals: Sequence[Signal], values: Floats) -> tuple[Floats, Floats]:
    """The constant and the factor on each signal that come nearest to `values`, and what they leave."""
    design = np.column_stack([np.ones(len(values)), *(signal.values for signal in signals)])
    factors = np.linalg.lstsq(design, values)[0]
    return factors, values - design @ factors


def independent(signals: list[Signal]) -> tuple[list[Signal], list[str]]:
    """Data in which two values of a field always go together cannot tell them apart, so the first stands for both."""
    inputs: dict[str, Signal] = {}
    notes = []
    for signal in signals:
        earlier = [other for other in inputs.values() if other.field == signal.field and _is_lifted(other)]
        factors, rest = regression(earlier, signal.values)
        spread = np.ptp(signal.values)
        rounding = last_digit(signal.values) + np.abs(factors[1:]) @ [last_digit(one.values) for one in earlier]
        noise = float(np.clip(1.5 * rounding, WEAKEST_SHAPE * spread, 0.05 * spread))
        if np.ptp(rest) > noise or not _is_lifted(signal):
            inputs[signal.name] = signal
            continue
        if not signal.patch:  # A zone's speed also has terms of its own, and turns its mesh.
            inputs[signal.name] = signal
            notes.append(f"The speed of {signal.name} always follows another zone's. A prediction must keep them so.")
            continue
        terms = []
        for leader, factor in zip(earlier, factors[1:].tolist(), strict=True):
            if abs(factor) * np.ptp(leader.values) > noise:
                terms.append(f"{leader.name} (times {factor:.4g})")
                if leader.patch != signal.patch:
                    inputs[leader.name] = replace(leader, followers=(*leader.followers, (signal.patch, factor)))
        notes.append(f"{signal.name} always follows {', '.join(terms)}, so it is no input of its own.")
    return list(inputs.values()), notes


def _is_lifted(signal: Signal) -> bool:
    """Whether the data say what it does. A pressure and a source each have a term of their own."""
    return signal.field == VELOCITY or bool(signal.patch and signal.quantity)
