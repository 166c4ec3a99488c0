"""A stirred tank under MRF and an impeller under SRF: their training runs, and runs at new speeds to test on."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise, product
from pathlib import Path

import numpy as np

import foamrom
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.poly_mesh import mesh_geometry
from foamrom.openfoam.running.programs import run_program
from harness.recipes import Recipe, Solved
from harness.variations import Drive, edit, onset, restart, table

#: Of both, in rad/s. The tank's Reynolds number ΩR²/ν is 250, and the impeller's 320.
SPEED = 10.0
_TURN = 2 * np.pi / SPEED
#: The tank's speed follows these signals. SRF takes no table, so the impeller is started anew at these multiples.
SIGNALS = ("random", "step")
FACTORS = (0.9, 1.12)
_SCHEMES = """ddtSchemes { default backward; } gradSchemes { default Gauss linear; }
divSchemes { default Gauss linear; "div\\(phi,U.*" Gauss linearUpwind grad(U); }
laplacianSchemes { default Gauss linear corrected; } interpolationSchemes { default linear; }
snGradSchemes { default corrected; }"""
_SOLUTION = """solvers {
"p.*" { solver PCG; preconditioner DIC; tolerance 1e-8; relTol 0.001; }
"U.*" { solver smoothSolver; smoother symGaussSeidel; tolerance 1e-8; relTol 0; } }
PIMPLE { nOuterCorrectors 1; nCorrectors 2; pRefCell 0; pRefValue 0; }"""


def _write(path: Path, text: str, kind: str = "dictionary") -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}\n{text}\n")


def _rings(
    radii: Sequence[float], counts: Sequence[int], blades: int, bladed: Mapping[int, str], ends: Sequence[str]
) -> str:
    """A blockMeshDict. The `bladed` rings name their blades' patch, and the two innermost rings are the zone rotor."""
    angles = 2 * np.pi / blades * (np.arange(blades)[:, None] + [0.0, 0.1]).ravel()
    ways = np.diff(angles, append=2 * np.pi)

    def point(ring: int, angle: float, z: int) -> str:
        return f"({radii[ring] * np.cos(angle):.12g} {radii[ring] * np.sin(angle):.12g} {0.01 * z})"

    def vertex(ring: int, sector: int, z: int) -> int:
        return 2 * (ring * len(angles) + sector % len(angles)) + z

    def solid(ring: int, sector: int) -> str:
        """The patch that a block borders on, if there is none at this place."""
        return {-1: ends[0], len(counts): ends[1]}.get(ring, "" if sector % 2 else bladed.get(ring, ""))

    places = list(product(range(len(radii)), range(len(angles)), (0, 1)))
    blocks = []
    arcs = {}
    faces: dict[str, str] = {}
    for ring, sector in product(range(len(counts)), range(len(angles))):
        if solid(ring, sector):
            continue
        corners = [(ring, sector), (ring + 1, sector), (ring + 1, sector + 1), (ring, sector + 1)]
        labels = " ".join(str(vertex(*corner, z)) for z in (0, 1) for corner in corners)
        cells = f"{counts[ring]} {18 if sector % 2 else 2} 1"
        blocks.append(f"hex ({labels}) {'rotor' * (ring < 2)} ({cells}) simpleGrading (1 1 1)")
        for at, z in product((ring, ring + 1), (0, 1)):
            arcs[vertex(at, sector, z), vertex(at, sector + 1, z)] = point(at, angles[sector] + ways[sector] / 2, z)
        beyond = [(ring, sector - 1), (ring + 1, sector), (ring, sector + 1), (ring - 1, sector)]
        for (first, second), place in zip(pairwise([*corners, corners[0]]), beyond, strict=True):
            if patch := solid(*place):
                face = f"({vertex(*first, 0)} {vertex(*second, 0)} {vertex(*second, 1)} {vertex(*first, 1)})"
                faces[patch] = faces.get(patch, "") + face
    patches = (f"{name} {{ type {'patch' if 'let' in name else 'wall'}; faces ({faces[name]}); }}" for name in faces)
    return (
        f"vertices ({' '.join(point(ring, angles[sector], z) for ring, sector, z in places)});\n"
        f"blocks ({' '.join(blocks)});\nedges ({' '.join(f'arc {a} {b} {at}' for (a, b), at in arcs.items())});\n"
        f"boundary ({' '.join(patches)});\ndefaultPatch {{ name sides; type empty; }}"
    )


def _solve(case: Path, solver: str, nu: float, turns: float, fields: Mapping[str, str]) -> None:
    """From rest. `fields` holds the conditions of the velocity and of p."""
    _write(case / "constant/transportProperties", f"transportModel Newtonian;\nnu {nu};")
    _write(case / "constant/turbulenceProperties", "simulationType laminar;")
    for name, conditions in fields.items():
        start = (
            "[0 2 -2 0 0 0 0]; internalField uniform 0"
            if name == "p"
            else "[0 1 -1 0 0 0 0]; internalField uniform (0 0 0)"
        )
        text = f"dimensions {start};\nboundaryField {{ {conditions} sides {{ type empty; }} }}"
        _write(case / "0" / name, text, "volScalarField" if name == "p" else "volVectorField")
    edit(case / "system/controlDict", "^endTime .*", f"application {solver};\nendTime {turns * _TURN:.1f};")
    run_program(case, solver)


def _mesh(case: Path, blocks: str, velocity: str, step: float) -> None:
    controls = f"startFrom latestTime; stopAt endTime; deltaT {step}; writeControl runTime; writeInterval 0.02;"
    _write(case / "system/controlDict", f"{controls} writeFormat binary;\nendTime 1;")
    _write(case / "system/fvSchemes", _SCHEMES.replace("grad(U)", f"grad({velocity})"))
    _write(case / "system/fvSolution", _SOLUTION)
    _write(case / "system/blockMeshDict", blocks)
    run_program(case, "blockMesh")


def _tank(_: Solved, case: Path) -> None:
    """Four paddles and four baffles."""
    _mesh(
        case,
        _rings((0.02, 0.05, 0.065, 0.08, 0.1), (10, 4, 4, 5), 4, {0: "paddles", 3: "tank"}, ("paddles", "tank")),
        "U",
        0.005,
    )
    _write(
        case / "constant/MRFProperties", f"stirrer {{ cellZone rotor; origin (0 0 0); axis (0 0 1);\nomega {SPEED};\n}}"
    )
    walls = '"(paddles|tank)"'
    _solve(case, "pimpleFoam", 1e-4, 10, {"U": f"{walls} {{ type noSlip; }}", "p": f"{walls} {{ type zeroGradient; }}"})


def _impeller(_: Solved, case: Path) -> None:
    """Five radial blades, with an inflow that has no swirl."""
    _mesh(case, _rings((0.03, 0.04, 0.08, 0.12), (4, 10, 7), 5, {1: "blades"}, ("inlet", "outlet")), "Urel", 0.002)
    frame = f"SRFModel rpm; origin (0 0 0); axis (0 0 1); rpmCoeffs {{\nrpm {60 / _TURN:.6g};\n}}"
    _write(case / "constant/SRFProperties", frame)
    mesh = open_case(case).read_mesh(0)
    inlet = next(patch for patch in mesh.patches if patch.name == "inlet")
    centres = mesh_geometry(mesh).face_centres[inlet.start :][: inlet.size]
    inflow = " ".join(f"({20 * x:.10g} {20 * y:.10g} 0)" for x, y, _ in centres)
    velocity = (
        f"inlet {{ type SRFVelocity; relative no; inletValue nonuniform List<vector> {inlet.size}({inflow}); "
        "value uniform (0 0 0); } blades { type noSlip; } outlet { type zeroGradient; }"
    )
    pressure = '"(inlet|blades)" { type zeroGradient; } outlet { type fixedValue; value uniform 0; }'
    _solve(case, "SRFPimpleFoam", 2e-4, 6, {"Urel": velocity, "p": pressure})


def _training(solved: Solved, folder: Path, base: str, zone: str) -> None:
    foamrom.excite(solved(base), folder, input=zone)


def _new_signal(solved: Solved, case: Path, signal: str) -> None:
    start = restart(solved("stirred"), case, 8 * _TURN)
    turns = np.arange(0, 9, 0.01)
    shares = Drive("", 0, 1, (0.03, 0.8), "").signals()["random"](turns)
    if signal == "step":
        shares = 0.8 * onset(turns - 0.5, 0.3) - 1.5 * onset(turns - 4, 0.3)
    speeds = table(float(start.name) + turns * _TURN, SPEED * (1 + 0.15 * np.clip(shares, -1, 1)))
    edit(case / "constant/MRFProperties", "^omega.*", f"omega {speeds};")
    run_program(case, "pimpleFoam")


def _new_speed(solved: Solved, case: Path, factor: float) -> None:
    restart(solved("impeller"), case, 4 * _TURN)
    edit(case / "constant/SRFProperties", "^rpm .*", f"rpm {factor * 60 / _TURN:.6g};")
    run_program(case, "SRFPimpleFoam")


RECIPES: dict[str, Recipe] = {
    "stirred": _tank,
    "stirred-training": partial(_training, base="stirred", zone="rotor"),
    **{f"stirred-{signal}": partial(_new_signal, signal=signal) for signal in SIGNALS},
    "impeller": _impeller,
    "impeller-training": partial(_training, base="impeller", zone="frame"),
    **{f"impeller-{factor}": partial(_new_speed, factor=factor) for factor in FACTORS},
}
