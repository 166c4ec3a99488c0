"""The blocks of the pump's mesh: two rows of blades on a polar mesh that is swept along them. Lengths are in mm."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

WIDTH = 16.0
#: Where the blocks of a passage meet, from its entry to its exit.
_ENTRY, _LEADING_EDGE, _MIDDLE, _TRAILING_EDGE, _EXIT = range(5)
_POINTS_ON_AN_EDGE = 7

#: A radius and an angle.
Polar = tuple[float, float]


@dataclass(frozen=True)
class BladeRow:
    zone: str
    blades: int
    #: Of the entry, the leading edges, the trailing edges and the exit.
    radii: tuple[float, float, float, float]
    #: At those radii, in degrees from the tangent: of the blades, and of the mesh lines that continue them.
    angles: tuple[float, float, float, float]
    #: 1 where the blades lean with the rotation, and -1 against it.
    lean: int
    thickness: float
    #: The patches of the entry, the blades and the exit.
    patches: tuple[str, str, str]
    #: The last cell over the first, in each block of a passage.
    gradings: tuple[float, float, float, float]

    def radius(self, station: int) -> float:
        entry, leading, trailing, exit_ = self.radii
        return (entry, leading, math.sqrt(leading * trailing), trailing, exit_)[station]

    def point(self, radius: float, passage: float) -> Polar:
        """A share of the way across a passage, from the blade at 0 to the next at 1."""
        log_radii = np.log(self.radii)
        path = np.linspace(log_radii[1], math.log(radius), 101)
        slopes = np.tan(np.radians(np.interp((path[1:] + path[:-1]) / 2, log_radii, self.angles)))
        sweep = self.lean * float(np.sum(np.diff(path) / slopes))
        chord = float(np.interp(path[-1], log_radii[1:3], (0, 1)))
        half_blade = 2 * chord * (1 - chord) * self.thickness / (radius * math.sin(math.atan(slopes[-1])))
        return radius, sweep + half_blade + passage * (2 * math.pi / self.blades - 2 * half_blade)


# At the design point the flow meets the blades at 41 degrees. With Wiesner's slip it meets the vanes at 27.
IMPELLER = BladeRow(
    zone="rotor",
    blades=5,
    radii=(35, 52, 100, 106),
    angles=(70, 40, 38, 70),
    lean=-1,
    thickness=3,
    patches=("inlet", "impeller", "rotorAMI"),
    gradings=(0.6, 1.6, 0.45, 0.9),
)
DIFFUSER = BladeRow(
    zone="stator",
    blades=7,
    radii=(106, 112, 152, 185),
    angles=(60, 25, 26, 35),
    lean=1,
    thickness=3,
    patches=("statorAMI", "diffuser", "outlet"),
    gradings=(1.1, 1.8, 1.1, 2),
)


@dataclass(frozen=True)
class PassageCells:
    across: int
    along: tuple[int, int, int, int]


def position(point: Polar, height: float, scale: float = 1) -> str:
    radius, angle = point
    coordinates = (radius * math.cos(angle), radius * math.sin(angle), height)
    return "(" + " ".join(f"{round(value, 6) * scale + 0:.10g}" for value in coordinates) + ")"


@dataclass
class Blocks:
    """The entries of a blockMeshDict. With one layer of cells, the hub and the shroud are left to its default patch."""

    layers: int
    vertices: list[str] = field(default_factory=list)
    blocks: list[str] = field(default_factory=list)
    edges: list[str] = field(default_factory=list)
    faces: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    _numbers: dict[tuple[str, int, int, int], int] = field(default_factory=dict)

    def add_row(self, row: BladeRow, cells: PassageCells) -> None:
        for blade in range(row.blades):
            for station in range(_EXIT + 1):
                ends = self._vertex(row, blade, station, 0), self._vertex(row, blade, station, 1)
                self._add_edge("arc", ends, [_in_passage(row, blade, row.radius(station), 0.5)])
            for inner, outer in pairwise(range(_EXIT + 1)):
                self._add_block(row, cells, blade, inner, outer)

    def _add_block(self, row: BladeRow, cells: PassageCells, blade: int, inner: int, outer: int) -> None:
        corners = ((inner, 0), (outer, 0), (outer, 1), (inner, 1))
        hub = [self._vertex(row, blade, station, side) for station, side in corners]
        shroud = [number + 1 for number in hub]
        to_walls = "((1 1 2) (1 1 0.5))" if self.layers > 1 else "1"
        self.blocks.append(
            f"hex {_listed(hub + shroud)} {row.zone} ({cells.along[inner]} {cells.across} {self.layers})"
            f" simpleGrading ({row.gradings[inner]} 1 {to_walls})"
        )
        entry, walls, exit_ = row.patches
        radii = np.linspace(row.radius(inner), row.radius(outer), _POINTS_ON_AN_EDGE + 2)[1:-1]
        is_bladed = _MIDDLE in (inner, outer)
        for side, ends in enumerate([(hub[0], hub[1]), (hub[3], hub[2])]):
            # Before and behind the blades, the next passage has the same edge.
            if is_bladed or side == 0:
                self._add_edge("spline", ends, [_in_passage(row, blade, radius, side) for radius in radii])
            if is_bladed:
                self._add_face(walls, *ends)
        if inner == _ENTRY:
            self._add_face(entry, hub[0], hub[3])
        if outer == _EXIT:
            self._add_face(exit_, hub[1], hub[2])
        if self.layers > 1:
            self.faces[walls] += [_listed(hub), _listed(shroud)]

    def _vertex(self, row: BladeRow, blade: int, station: int, side: int) -> int:
        """Its number on the hub. The one above it, on the shroud, is the next."""
        if side == 1 and station != _MIDDLE:
            return self._vertex(row, (blade + 1) % row.blades, station, 0)
        key = (row.zone, blade, station, side)
        if key not in self._numbers:
            self._numbers[key] = len(self.vertices)
            point = _in_passage(row, blade, row.radius(station), side)
            self.vertices += [position(point, 0), position(point, WIDTH)]
        return self._numbers[key]

    def _add_edge(self, kind: str, ends: tuple[int, int], points: list[Polar]) -> None:
        for above, height in enumerate((0, WIDTH)):
            through = " ".join(position(point, height) for point in points)
            through = through if kind == "arc" else f"({through})"
            self.edges.append(f"{kind} {ends[0] + above} {ends[1] + above} {through}")

    def _add_face(self, patch: str, first: int, second: int) -> None:
        self.faces[patch].append(_listed([first, second, second + 1, first + 1]))


def _in_passage(row: BladeRow, blade: int, radius: float, share: float) -> Polar:
    _, angle = row.point(radius, share)
    return radius, angle + 2 * math.pi * blade / row.blades


def _listed(numbers: list[int]) -> str:
    return "(" + " ".join(map(str, numbers)) + ")"


def pressure_taps() -> list[str]:
    """In metres."""
    places = ((0, 109.5, 0.5), (2, 109.5, 0.26), (4, 109.5, 0.76), (1, 125, 0.5), (5, 140, 0.5), (3, 170, 0.5))
    return [position(_in_passage(DIFFUSER, *place), 0.45 * WIDTH, scale=0.001) for place in places]
