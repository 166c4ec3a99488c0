"""Further solves of a flow, which no model is trained on: new signals, disturbances, start-ups and viscosities.

They are made with OpenFOAM's own tools and foamlib, and owe nothing to `foamrom excite`.
"""

import re
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from foamlib import FoamCase

from foamrom.arrays import Floats
from foamrom.openfoam.running.programs import run_program
from foamrom.openfoam.setup.forks import named_solver
from foamrom.openfoam.syntax.parser import read_dictionary

#: A signal from -1 to 1, of the time in periods.
Signal = Callable[[Floats], Floats]
_HEAD = "FoamFile { version 2.0; format ascii; class dictionary; object x; }\n"


def onset(t: Floats, length: float = 1.0) -> Floats:
    """Rises smoothly from 0 to 1."""
    return np.sin(np.pi / 2 * np.clip(t / length, 0, 1)) ** 2


@dataclass(frozen=True)
class Drive:
    """How a flow is driven: its input is `centre` plus `amplitude` times a signal within `band` of its frequency."""

    patch: str
    centre: float
    amplitude: float
    band: tuple[float, float]
    condition: str  # With TABLE for the table, and `row` for each of its values.
    row: str = "{}"

    def signals(self) -> dict[str, Signal]:
        random = np.random.default_rng(20)
        frequencies, phases = random.uniform(*self.band, 12), random.uniform(0, 2 * np.pi, 12)

        return {
            "random": lambda t: onset(t) * np.sin(2 * np.pi * np.outer(t, frequencies) + phases).sum(axis=1) / 7,
            "sine": lambda t: onset(t) * 0.5 * np.sin(np.pi * self.band[1] * t),
            "step": lambda t: 0.4 * onset(t - 1, 0.5),
        }


_VECTOR = "type uniformFixedValue; uniformValue TABLE;"
_TURNING = "type rotatingWallVelocity; origin (0 0 0); axis (0 0 1); omega TABLE;"
DRIVES = {
    "turning": Drive("cylinder", 0, 300, (0.1, 1.7), _TURNING),
    "jets": Drive("jets", 0, 15, (0.1, 1.7), _VECTOR, "(0 {} 0)"),
    "gusts": Drive("inlet", 30, 6, (0.03, 0.8), _VECTOR, "({} 0 0)"),
    "block": Drive("jets", 0, 0.25, (0.1, 1.7), _VECTOR, "(0 0 {})"),
}


def cut_jets(case: Path, body: str = "cylinder", between: tuple[float, float] = (-0.01, 0.01)) -> None:
    """Two slots on either side of an unsolved body, `between` two values of x, become the one patch `jets`."""
    box = "({} -1 -1) ({} 1 1)".format(*between)
    (case / "system/topoSetDict").write_text(
        f"{_HEAD}actions ({{ name jets; type faceSet; action new; source patchToFace; patch {body}; }}"
        f"{{ name jets; type faceSet; action subset; source boxToFace; box {box}; }});"
    )
    (case / "system/createPatchDict").write_text(
        _HEAD + "pointSync false; patches ({ name jets; patchInfo { type patch; } constructFrom set; set jets; });"
    )
    run_program(case, "blockMesh")
    run_program(case, "topoSet")
    run_program(case, "createPatch", "-overwrite")
    for name, condition in (("U", "type fixedValue; value uniform (0 0 0);"), ("p", "type zeroGradient;")):
        edit(case / "0" / name, r"(\n\s*outlet)", rf"\n    jets {{ {condition} }}\1")
    forces = case / "system/bodyForces"
    edit(forces if forces.exists() else case / "system/controlDict", rf"\({body}\)", f"({body} jets)")


def edit(path: Path, pattern: str, replacement: str) -> None:
    text, count = re.subn(pattern.encode(), replacement.encode(), path.read_bytes(), count=1, flags=re.MULTILINE)
    if not count:
        raise ValueError(f"{path} has no {pattern}")
    path.write_bytes(text)


def restart(base: Path, folder: Path, duration: float) -> Path:
    """An unsolved case that goes on from the base's last time. Returns that time's directory."""
    last = FoamCase(base)[-1]
    for name in ("constant", "system", last.name):
        shutil.copytree(base / name, folder / name)
    (folder / "system/foamromDict").unlink(missing_ok=True)
    edit(folder / "system/controlDict", r"^endTime .*", f"endTime {last.time + duration:.8g};")
    return folder / last.name


def table(times: Floats, values: Floats) -> str:
    texts = (f"({' '.join(f'{x:.10g}' for x in value)})" if np.ndim(value) else f"{value:.10g}" for value in values)
    return "table (" + " ".join(f"({time:.10g} {text})" for time, text in zip(times, texts, strict=True)) + ")"


def solve_under(base: Path, start: Path, conditions: Mapping[str, Mapping[str, str]]) -> None:
    """Solve the restarted case whose first time is `start`, with other conditions: by field, then by patch."""
    for field, by_patch in conditions.items():
        text = (start / field).read_bytes()
        entries = "".join(f"#remove {patch}\n{patch} {{ {condition} }}\n" for patch, condition in by_patch.items())
        (start / field).write_bytes(text[: text.rindex(b"}")] + f"{entries}}}\n".encode())
    run_program(start.parent, named_solver(read_dictionary(base / "system/controlDict", base)))
    for field in conditions:
        # The base's copy of this time has the values on the patches.
        shutil.copyfile(base / start.name / field, start / field)


def driven(base: Path, folder: Path, drive: Drive, signal: Signal, period: float, periods: float) -> None:
    start = restart(base, folder, periods * period)
    times = np.arange(0, periods + 1, 0.01)
    values = drive.centre + drive.amplitude * signal(times)
    rows = (
        f"({float(start.name) + t * period:.10g} {drive.row.format(g)})" for t, g in zip(times, values, strict=True)
    )
    condition = drive.condition.replace("TABLE", f"table ({' '.join(rows)})")
    solve_under(base, start, {"U": {drive.patch: condition}})


def disturbed(base: Path, folder: Path, factor: float, period: float, periods: float) -> None:
    """From the mean flow plus `factor` times the last fluctuation."""
    start, times = restart(base, folder, periods * period), FoamCase(base)
    cycle = [time["U"].internal_field for time in times if time.time > times[-1].time - 3 * period]
    mean = np.mean(cycle, axis=0)
    FoamCase(folder)[-1]["U"].internal_field = mean + factor * (cycle[-1] - mean)
    for name in ("phi", "phi_0", "U_0"):
        (start / name).unlink(missing_ok=True)
    run_program(folder, "pimpleFoam")


def at_viscosity(base: Path, folder: Path, nu: float, duration: float) -> None:
    restart(base, folder, duration)
    edit(folder / "constant/transportProperties", r"^nu\s.*", f"nu {nu:.12g};")
    run_program(folder, "pimpleFoam")
