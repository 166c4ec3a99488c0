"""The blocks of the pump's mesh: two rows of blades on a polar mesh that is swept along them. Lengths are in mm."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import product

import numpy as np

WIDTH = 16.0
_POINTS_ON_AN_EDGE = 5
#: Of the way across a passage. blockMesh takes a block as wide as the whole for one that is inside out.
_HALVES = ((0, 0.5), (0.5, 1))

#: A radius and an angle.
Polar = tuple[float, float]


@dataclass(frozen=True)
class BladeRow:
    zone: str
    blades: int
    #: Of the entry, the leading edges, the trailing edges and the exit.
    radii: tuple[float, ...]
    #: At those radii, in degrees from the tangent: of the blades, and of the mesh lines that continue them.
    angles: tuple[float, ...]
    #: 1 where the blades lean with the rotation, and -1 against it.
    lean: int
    greatest_thickness: float
    #: The patches of the entry, the blades and the exit.
    patches: tuple[str, str, str]
    #: The last cell over the first, in each block of a passage.
    gradings: tuple[float, ...]

    @property
    def stations(self) -> list[float]:
        """The radii at which the blocks of a passage meet. A blade takes two, or blockMesh would join its sides."""
        entry, leading, trailing, exit_ = self.radii
        return [entry, leading, math.sqrt(leading * trailing), trailing, exit_]

    def thickness(self, radius: float) -> float:
        chord = float(np.interp(math.log(radius), np.log(self.radii[1:3]), (0, 1)))
        return 4 * chord * (1 - chord) * self.greatest_thickness

    def point(self, blade: int, radius: float, share: float) -> Polar:
        """A share of the way across the passage from this blade to the next."""
        path = np.linspace(math.log(self.radii[1]), math.log(radius), 101)
        angles = np.radians(np.interp(path, np.log(self.radii), self.angles))
        sweep = self.lean * float(np.trapezoid(1 / np.tan(angles), path))
        blocked = self.thickness(radius) / (radius * math.sin(angles[-1]))
        pitch = 2 * math.pi / self.blades
        return radius, blade * pitch + sweep + blocked / 2 + share * (pitch - blocked)


# At the design point the flow meets the blades at 41 degrees, and the vanes at 29.
IMPELLER = BladeRow(
    zone="rotor",
    blades=5,
    radii=(35, 50, 100, 106),
    angles=(70, 39, 34, 65),
    lean=-1,
    greatest_thickness=3,
    patches=("inlet", "impeller", "rotorAMI"),
    gradings=(0.6, 1.6, 0.45, 0.9),
)
DIFFUSER = BladeRow(
    zone="stator",
    blades=7,
    radii=(106, 112, 134, 190),
    angles=(55, 27.5, 29, 45),
    lean=1,
    greatest_thickness=3,
    patches=("statorAMI", "diffuser", "outlet"),
    gradings=(1.1, 1.6, 1.3, 3.5),
)


@dataclass(frozen=True)
class PassageCells:
    across: int  # an even number
    along: tuple[int, ...]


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
    _numbers: dict[tuple[str, int, float, float], int] = field(default_factory=dict)

    def add_row(self, row: BladeRow, cells: PassageCells) -> None:
        for blade, half in product(range(row.blades), _HALVES):
            for radius in row.stations:
                first, second = (self._vertex(row, blade, radius, share) for share in half)
                self._add_edge("arc", (first, second), [row.point(blade, radius, sum(half) / 2)])
            for number in range(len(cells.along)):
                self._add_block(row, cells, blade, half, number)

    def _add_block(
        self, row: BladeRow, cells: PassageCells, blade: int, half: tuple[float, float], number: int
    ) -> None:
        inner, outer = row.stations[number : number + 2]
        corners = ((inner, half[0]), (outer, half[0]), (outer, half[1]), (inner, half[1]))
        hub = [self._vertex(row, blade, radius, share) for radius, share in corners]
        shroud = [vertex + 1 for vertex in hub]
        to_walls = "((1 1 2) (1 1 0.5))" if self.layers > 1 else "1"
        self.blocks.append(
            f"hex {_listed(hub + shroud)} {row.zone} ({cells.along[number]} {cells.across // 2} {self.layers})"
            f" simpleGrading ({row.gradings[number]} 1 {to_walls})"
        )
        entry, walls, exit_ = row.patches
        radii = np.linspace(inner, outer, _POINTS_ON_AN_EDGE + 2)[1:-1]
        for share, ends in zip(half, [(hub[0], hub[1]), (hub[3], hub[2])], strict=True):
            is_blade = share in (0, 1) and row.thickness(radii[0]) > 0
            if is_blade:
                self._add_face(walls, *ends)
            # Any other edge is shared by two blocks, and is given once.
            if is_blade or share == half[0]:
                self._add_edge("spline", ends, [row.point(blade, radius, share) for radius in radii])
        if inner == row.radii[0]:
            self._add_face(entry, hub[0], hub[3])
        if outer == row.radii[-1]:
            self._add_face(exit_, hub[1], hub[2])
        if self.layers > 1:
            self.faces[walls] += [_listed(hub), _listed(shroud)]

    def _vertex(self, row: BladeRow, blade: int, radius: float, share: float) -> int:
        """Its number on the hub. The one above it, on the shroud, is the next."""
        if share == 1 and not row.thickness(radius):
            return self._vertex(row, (blade + 1) % row.blades, radius, 0)
        key = (row.zone, blade, radius, share)
        if key not in self._numbers:
            self._numbers[key] = len(self.vertices)
            point = row.point(blade, radius, share)
            self.vertices += [position(point, 0), position(point, WIDTH)]
        return self._numbers[key]

    def _add_edge(self, kind: str, ends: tuple[int, int], points: list[Polar]) -> None:
        for above, height in enumerate((0, WIDTH)):
            through = " ".join(position(point, height) for point in points)
            through = through if kind == "arc" else f"({through})"
            self.edges.append(f"{kind} {ends[0] + above} {ends[1] + above} {through}")

    def _add_face(self, patch: str, first: int, second: int) -> None:
        self.faces[patch].append(_listed([first, second, second + 1, first + 1]))


def _listed(numbers: list[int]) -> str:
    return "(" + " ".join(map(str, numbers)) + ")"


def pressure_taps() -> list[str]:
    """In metres."""
    places = ((0, 109.5, 0.48), (2, 109.5, 0.25), (4, 109.5, 0.75), (1, 117, 0.48), (5, 128, 0.48), (3, 155, 0.48))
    return [position(DIFFUSER.point(*place), 0.45 * WIDTH, scale=0.001) for place in places]
