"""Flows that do not repeat: two wakes of several bodies, and a turbulent channel."""

import shutil
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from foamlib import FoamCase

from foamrom.arrays import Floats
from foamrom.openfoam.running.programs import run_program
from harness.recipes import Recipe, Solved
from harness.variations import edit

_FLOWS = Path(__file__).parents[1] / "flows"
#: The end of a row or column of blocks, its cells, and its last cell's size over its first's.
Stretch = tuple[float, int, float]
#: A corner of the blocks, by column and row.
Node = tuple[int, int]
_RADIUS = 0.5


class _Blocks:
    """A plane mesh of rectangular blocks, with square or round bodies in place of some."""

    def __init__(self, corner: tuple[float, float], columns: Sequence[Stretch], rows: Sequence[Stretch]) -> None:
        self._columns = columns
        self._rows = rows
        self._x = [corner[0], *(column[0] for column in columns)]
        self._y = [corner[1], *(row[0] for row in rows)]
        self._points = [complex(x, y) for x, y in product(self._x, self._y)]
        self._filled = set(product(range(len(columns)), range(len(rows))))
        self._rings: list[str] = []
        self._arcs: list[str] = []
        self._body: list[str] = []

    def cut_prism(self, column: int, row: int) -> None:
        self._filled.remove((column, row))
        around = [(column, row), (column + 1, row), (column + 1, row + 1), (column, row + 1), (column, row)]
        self._body += self._faces(around)

    def cut_cylinder(self, column: int, row: int) -> None:
        """In place of this block and the one above it, within a ring of six blocks."""
        self._filled -= {(column, row), (column, row + 1)}
        around = [(column + 1, row + up) for up in (0, 1, 2)] + [(column, row + up) for up in (2, 1, 0)]
        outer = [self._label(node) for node in around]
        centre = sum(self._points[label] for label in outer) / len(outer)

        def on_cylinder(point: complex) -> complex:
            return centre + _RADIUS * (point - centre) / abs(point - centre)

        inner = [len(self._points) + side for side in range(len(outer))]
        self._points += [on_cylinder(self._points[label]) for label in outer]
        for a, b in pairwise([*range(len(outer)), 0]):
            is_level = around[a][1] == around[b][1]
            cells = self._columns[column][1] if is_level else self._rows[min(around[a][1], around[b][1])][1]
            self._rings.append(_hex((inner[a], outer[a], outer[b], inner[b]), (5, cells), (2, 1)))
            self._body.append(_face(inner[a], inner[b]))
            middle = on_cylinder((self._points[inner[a]] + self._points[inner[b]]) / 2)
            self._arcs += [f"arc {2 * inner[a] + z} {2 * inner[b] + z} {_point(middle, z)}" for z in (0, 1)]

    def write(self, case: Path, sides: str) -> None:
        blocks = list(self._rings)
        for i, j in sorted(self._filled):
            corners = [self._label(node) for node in ((i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1))]
            _, cells, grading = zip(self._columns[i], self._rows[j], strict=True)
            blocks.append(_hex(corners, cells, grading))
        inlet, outlet = ([(i, j) for j in range(len(self._y))] for i in (0, len(self._columns)))
        bottom, top = ([(i, j) for i in range(len(self._x))] for j in (0, len(self._rows)))
        patches = {
            "inlet": ("patch", self._faces(inlet)),
            "outlet": ("patch", self._faces(outlet)),
            "sides": (sides, self._faces(bottom) + self._faces(top)),
            "body": ("wall", self._body),
        }
        lists: Mapping[str, Sequence[str]] = {
            "vertices": [_point(point, z) for point in self._points for z in (0, 1)],
            "blocks": blocks,
            "edges": self._arcs,
            "boundary": [f"{name} {{ type {kind}; faces ({' '.join(on)}); }}" for name, (kind, on) in patches.items()],
        }
        lines = ["FoamFile { version 2.0; format ascii; class dictionary; object blockMeshDict; }"]
        for name, entries in lists.items():
            lines += [name, "(", *entries, ");"]
        lines.append("defaultPatch { name frontAndBack; type empty; }\n")
        (case / "system/blockMeshDict").write_text("\n".join(lines))

    def _label(self, node: Node) -> int:
        return node[0] * len(self._y) + node[1]

    def _faces(self, line: Sequence[Node]) -> list[str]:
        return [_face(self._label(a), self._label(b)) for a, b in pairwise(line)]


def _point(point: complex, layer: int) -> str:
    return f"({point.real:.10g} {point.imag:.10g} {layer})"


def _face(a: int, b: int) -> str:
    return f"({2 * a} {2 * b} {2 * b + 1} {2 * a + 1})"


def _hex(corners: Sequence[int], cells: Sequence[float], grading: Sequence[float]) -> str:
    labels = " ".join(str(2 * corner + layer) for layer in (0, 1) for corner in corners)
    return f"hex ({labels}) ({cells[0]} {cells[1]} 1) simpleGrading ({grading[0]} {grading[1]} 1)"


def _copy(flow: str, case: Path) -> None:
    for part in ("common", flow):
        shutil.copytree(_FLOWS / part, case, dirs_exist_ok=True)


def _solve(case: Path, duration: float) -> None:
    edit(case / "system/controlDict", "^endTime .*", f"endTime {duration};")
    run_program(case, "pimpleFoam")


def _pinball(_: Solved, case: Path, duration: float = 750) -> None:
    """The fluidic pinball at Re = 150: three cylinders on the corners of a triangle, half a diameter apart."""
    _copy("chaotic-wake", case)
    columns = ((-1.949, 9, 0.14), (-0.6495, 11, 1), (0.6495, 11, 1), (6, 32, 2.2), (20, 34, 2.5))
    rows = ((-1.5, 14, 1 / 6), *((y, 7, 1) for y in (-0.75, 0, 0.75, 1.5)), (6, 14, 6))
    mesh = _Blocks((-6, -6), columns, rows)
    for column, row in ((1, 2), (2, 1), (2, 3)):
        mesh.cut_cylinder(column, row)
    mesh.write(case, sides="patch")
    run_program(case, "blockMesh")
    _solve(case, duration)


def _prisms(_: Solved, case: Path, duration: float = 750) -> None:
    """Three rectangular prisms of different sizes, staggered across a duct with walls, at Re = 150."""
    _copy("chaotic-wake", case)
    columns = ((-0.5, 10, 0.15), (0.5, 9, 1), (1.3, 7, 1), (6, 28, 2), (18, 32, 2.2))
    rows = ((-2.3, 12, 0.3), (-1.5, 7, 1), (-0.7, 8, 1), (0.3, 9, 1), (1.3, 9, 1), (2.6, 11, 1), (5.5, 13, 3.3))
    mesh = _Blocks((-5, -5), columns, rows)
    for column, row in ((1, 1), (2, 3), (1, 5)):
        mesh.cut_prism(column, row)
    mesh.write(case, sides="wall")
    edit(case / "0/U", "type slip;", "type noSlip;")
    edit(case / "0/p", "type slip;", "type zeroGradient;")
    edit(case / "system/controlDict", r"^deltaT .*", "deltaT 0.03125;")
    run_program(case, "blockMesh")
    _solve(case, duration)


def _eddies(centres: Floats) -> Floats:
    """A blunt profile with the bulk velocity 1, and the curl of a few random waves that vanish on the walls."""
    random = np.random.default_rng(25)
    y = centres[:, 1]
    envelope = (1 - y**2) ** 2
    velocity = np.zeros_like(centres)
    for along, across, spanwise in product((0, 2, 4), (2, 6), (-10, -5, 5, 10)):
        wave = np.array([along, across, spanwise])
        phase = centres @ wave + random.uniform(0, 2 * np.pi)
        gradient = np.outer(envelope * np.cos(phase), wave)
        gradient[:, 1] -= 4 * y * (1 - y**2) * np.sin(phase)
        velocity += np.cross(gradient, random.normal(size=3)) / (wave @ wave)
    velocity *= 0.2 / np.sqrt(np.mean(np.sum(velocity**2, axis=1)))
    velocity[:, 0] += 9 / 8 * (1 - y**8)
    return velocity


def _channel(_: Solved, case: Path, duration: float) -> None:
    """A minimal channel as LES, at Re = 2,800 on the bulk velocity and half its height. Developed from t = 80."""
    _copy("turbulent-channel", case)
    run_program(case, "blockMesh")
    run_program(case, "postProcess", "-func", "writeCellCentres")
    start = FoamCase(case)[0]
    start["U"].internal_field = _eddies(np.asarray(start["C"].internal_field))
    for name in ("C", "Cx", "Cy", "Cz"):
        (start.path / name).unlink()
    _solve(case, duration)


RECIPES: dict[str, Recipe] = {
    "pinball": _pinball,
    "prisms": _prisms,
    "channel-long": partial(_channel, duration=4000),
}
