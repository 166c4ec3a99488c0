"""How the inputs of the what-if, from-rest and twin benchmarks are made. Each recipe fills a new folder."""

import gzip
import re
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

from foamlib import FoamCase

import foamrom
from foamrom.openfoam.running.programs import find_program, run_program
from foamrom.openfoam.running.templates import write_template
from harness.variations import DRIVES, at_viscosity, cut_jets, disturbed, driven, edit

#: Gives another input by its name.
Solved = Callable[[str], Path]
Recipe = Callable[[Solved, Path], object]
#: Of the coarse cylinder at Re = 100, of the turbulent one, and of the block.
PERIOD, _TURBULENT_PERIOD, _BLOCK_PERIOD = 0.0153, 0.0132, 6.6
_FLOWS = Path(__file__).parents[1] / "flows"
#: The flow that each drive is applied to.
BASES = {"turning": "cylinder", "jets": "jets", "gusts": "cylinder"}


def from_rest(_: Solved, case: Path, reynolds: float = 100, change: Callable[[Path], None] | None = None) -> None:
    write_template("cylinder", case, "coarse", reynolds=reynolds)
    (case / "system/foamromDict").unlink()
    edit(case / "system/controlDict", "^recordFrom.*", "recordFrom 0;")
    if change:
        change(case)
    if not (case / "constant/polyMesh").exists():
        run_program(case, "blockMesh")
    run_program(case, "pimpleFoam")


def _between_walls(case: Path) -> None:
    for name, kind in (("system/blockMeshDict", "wall"), ("0/U", "noSlip"), ("0/p", "zeroGradient")):
        (case / name).write_text((case / name).read_text().replace("symmetryPlane", kind))
    edit(case / "0/U", r"\(30 10 0\)", "(0 3 0)")


def _other_asymmetry(case: Path) -> None:
    edit(case / "0/U", r"\(30 10 0\)", "(30 -4 0)")
    edit(case / "system/controlDict", "^endTime.*", "endTime 0.24;")


def _symmetric(case: Path) -> None:
    """Only rounding errors break the symmetry, so the flow comes to its unstable steady state first."""
    edit(case / "0/U", r"\(30 10 0\)", "(30 0 0)")
    edit(case / "system/controlDict", "^endTime.*", "endTime 0.1;")


def _block(_: Solved, case: Path) -> None:
    """The square prism on half as many cells, with slots in the rear halves of its sides."""
    for part in ("common", "square"):
        shutil.copytree(_FLOWS / part, case, ignore=shutil.ignore_patterns("Allrun"), dirs_exist_ok=True)
    mesh = case / "system/blockMeshDict"
    fewer = {"14": 10, "18": 13, "22": 15, "66": 46}
    mesh.write_text(
        re.sub(r"\((\d+) (\d+) 1\)(?= simple)", lambda n: f"({fewer[n[1]]} {fewer[n[2]]} 1)", mesh.read_text())
    )
    for key, value in (("endTime", 150), ("deltaT", 0.05), ("writeInterval", 0.2)):
        edit(case / "system/controlDict", f"^{key} .*", f"{key} {value};")
    cut_jets(case, "body", (0.1, 0.4))
    run_program(case, "pimpleFoam")


def tail(solved: Solved, case: Path, source: str, start: float) -> None:
    """A case that holds only the developed flow."""
    whole = solved(source)
    for name in ("constant", "system", *(time.name for time in FoamCase(whole) if time.time > start)):
        shutil.copytree(whole / name, case / name)


def tutorial(_: Solved, case: Path, name: str, programs: str, edits: dict[tuple[str, str], str]) -> None:
    """One of OpenFOAM's own, from Debian's package openfoam-examples."""
    examples = Path(find_program("pimpleFoam")).resolve().parents[1] / "share/doc/openfoam-examples/examples"
    shutil.copytree(examples / "incompressible" / name, case)
    for file in case.rglob("*.gz"):
        file.with_suffix("").write_bytes(gzip.decompress(file.read_bytes()))
        file.unlink()
    for (path, pattern), replacement in edits.items():
        edit(case / path, pattern, replacement)
    for program in programs.split():
        run_program(case, program)


def _junction(ramp: str) -> Recipe:
    controls = "system/controlDict"
    edits = {(controls, "^writeInterval.*"): "writeInterval 0.02;", (controls, r"^functions[\s\S]*"): ""}
    edits["0/p", r"\(0 10\)\s*\(1 40\)"] = ramp
    return partial(tutorial, name="pimpleFoam/RAS/TJunction", programs="blockMesh pimpleFoam", edits=edits)


def _excited(source: str, **options: object) -> Recipe:
    return lambda solved, folder: foamrom.excite(solved(source), folder, **options)  # type: ignore[arg-type]


def _new_signal(solved: Solved, case: Path, base: str, drive: str, signal: str, period: float = PERIOD) -> None:
    driven(solved(base), case, DRIVES[drive], DRIVES[drive].signals()[signal], period, 10)


def _disturbed(solved: Solved, case: Path, factor: float) -> None:
    disturbed(solved("cylinder"), case, factor, PERIOD, 10)


def _at_viscosity(solved: Solved, case: Path, base: str, nu: float, duration: float) -> None:
    at_viscosity(solved(base), case, nu, duration)


_LONGER = {
    ("system/controlDict", f"^{key} .*"): f"{key} {value};"
    for key, value in (("endTime", 200), ("writeInterval", 0.25))
}
RECIPES: dict[str, Recipe] = {
    "rest100": from_rest,
    "rest200": partial(from_rest, reynolds=200),
    "channel": partial(from_rest, reynolds=130, change=_between_walls),
    "rest-jets": partial(from_rest, change=cut_jets),
    "steady": partial(from_rest, change=_symmetric),
    "rest-other": partial(from_rest, change=_other_asymmetry),
    "porousBlockage": partial(
        tutorial, name="pisoFoam/laminar/porousBlockage", programs="blockMesh topoSet pisoFoam", edits=_LONGER
    ),
    "junction": _junction("(0 10) (1 40)"),
    "junction-new": _junction("(0 14) (0.7 45) (1.2 25)"),
    "cylinder": partial(tail, source="rest100", start=0.3),
    "jets": partial(tail, source="rest-jets", start=0.3),
    "cylinder80-end": partial(tail, source="cylinder80", start=0.57),
    "square120-end": partial(tail, source="square120", start=255),
    **{f"cylinder{re}": partial(_at_viscosity, base="cylinder", nu=3 / re, duration=0.24) for re in (80, 106, 140)},
    **{f"square{re}": partial(_at_viscosity, base="square", nu=1 / re, duration=104) for re in (120, 150, 190)},
    **{f"disturbed{factor}": partial(_disturbed, factor=factor) for factor in (0.25, 0.5, 0.75, 1.5)},
    **{
        f"{drive}-{signal}": partial(_new_signal, base=base, drive=drive, signal=signal)
        for drive, base in BASES.items()
        for signal in ("random", "sine", "step")
    },
    "turbulent-random": partial(
        _new_signal, base="turbulent", drive="gusts", signal="random", period=_TURBULENT_PERIOD
    ),
    **{
        f"{name}-training": _excited(base, patch=DRIVES[name].patch, amplitude=DRIVES[name].amplitude)
        for name, base in BASES.items()
    },
    "rest-block": _block,
    "block": partial(tail, source="rest-block", start=110),
    **{
        f"block-{signal}": partial(_new_signal, base="block", drive="block", signal=signal, period=_BLOCK_PERIOD)
        for signal in ("random", "sine", "step")
    },
    "block-training": _excited("block", patch="jets", amplitude=0.25),
    "block-accurate-training": _excited("block", patch="jets", amplitude=0.25, accuracy=0.04),
    "turbulent-training": _excited("turbulent", patch="inlet", amplitude=6),
    "junction-training": _excited("junction", patch="inlet", amplitude=30),
    "disturbed-training": _excited("cylinder"),
    "cylinder80-training": _excited("cylinder80-end", nu=(3 / 80, 3 / 140)),
    "square120-training": _excited("square120-end", nu=(1 / 120, 1 / 190)),
}
