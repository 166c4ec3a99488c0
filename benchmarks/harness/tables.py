"""Tables of figures and targets, as Markdown and JSON."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path


@dataclass(frozen=True)
class Target:
    """A figure beside what is asked of it. A figure that could not be had is None, and misses."""

    value: float | str | None
    unit: str
    goal: str
    met: bool


Cell = Target | float | str | None


def at_least(value: float, bound: float, unit: str = "×") -> Target:
    return Target(value, unit, f"≥ {bound:g}", bool(value >= bound))


def at_most(value: float | None, bound: float, unit: str = "×") -> Target:
    return Target(value, unit, f"≤ {bound:g}", value is not None and bool(value <= bound))


def within(value: float | None, bound: float) -> Target:
    """For a deviation in percent."""
    return Target(value, "%", f"±{bound:g}", value is not None and bool(abs(value) <= bound))


def equal(value: str, wanted: str) -> Target:
    return Target(value, "", "as wanted" if value == wanted else f"wanted {wanted}", value == wanted)


def percent(fraction: float | None) -> float | None:
    return None if fraction is None else 100 * fraction


def deviation(value: float | None, truth: float) -> float | None:
    """In percent."""
    return None if value is None else 100 * (value / truth - 1)


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""

    @property
    def targets(self) -> list[Target]:
        return [cell for row in self.rows for cell in row if isinstance(cell, Target)]

    def markdown(self) -> str:
        rows = [self.header, ["---"] * len(self.header), *self.rows]
        lines = [f"| {' | '.join(_text(cell) for cell, _ in zip(row, self.header, strict=True))} |" for row in rows]
        return "\n\n".join(filter(None, [f"### {self.title}", "\n".join(lines), self.note])) + "\n"


def _text(cell: Cell) -> str:
    if isinstance(cell, Target):
        figure = _text(cell.value) + cell.unit * (cell.value is not None)
        return f"{figure} ({cell.goal}: {'met' if cell.met else '**missed**'})"
    if cell is None:
        return "–"
    if isinstance(cell, str):
        return cell
    return f"{cell:,.0f}" if 1000 <= abs(cell) < 1e9 else f"{cell:.3g}"


def save(folder: Path, name: str, machine: str, seconds: float, tables: Sequence[Table]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    content = {"machine": machine, "seconds": seconds, "tables": [asdict(table) for table in tables]}
    (folder / f"{name}.json").write_text(json.dumps(content, indent=1, ensure_ascii=False), "utf-8")
    parts = [f"## {name}\n", f"{machine}\n", *(table.markdown() for table in tables)]
    (folder / f"{name}.md").write_text("\n".join(parts), "utf-8")
