"""A tiny real pump: three blades turn inside a ring with two vanes. Six turns take pimpleFoam two seconds.

The fluid enters at the radius 0.5, crosses the cyclicAMI pair rotorAMI and statorAMI at 1, and leaves at 1.5.
"""

from dataclasses import replace

import numpy as np
from support.flows import box_mesh, new_case, write_text
from support.processes import execute

from foamrom.openfoam.case.poly_mesh import Patch, PolyMesh

#: In rad/s. The snapshots do not fall on equal angles.
SPEED = 6.0
INTERVAL = 0.04
ABOUT_Z = "origin (0 0 0); axis (0 0 1);"


def _ring(counts, radii, blades, names):
    """Its faces by patch, as rows of an owner, a neighbour and four corners; and its points."""

    def is_blade(centres):
        return (np.abs(centres[:, 0] - 0.5) < 0.25) & (np.floor(centres[:, 1] * counts[1]) % (counts[1] // blades) == 2)

    box = box_mesh((*counts, 1), solid=is_blade)
    # Its two straight sides become one.
    wrapped = np.round(box.points % (2, 1, 2), 9)
    places, labels = np.unique(wrapped, axis=0, return_inverse=True)
    rows = np.column_stack([box.owner, np.full(box.face_count, -1), labels.ravel()[box.face_points].reshape(-1, 4)])
    rows[: len(box.neighbour), 1] = box.neighbour
    faces = {patch.name: rows[patch.start : patch.start + patch.size] for patch in box.patches}
    ends = {tuple(sorted(row[2:])): row[0] for row in faces.pop("top")}
    seam = faces.pop("bottom")
    seam[:, 1] = [ends[tuple(sorted(row[2:]))] for row in seam]
    faces["inner"] = np.vstack([rows[: len(box.neighbour)], seam])
    radius = np.interp(places[:, 0], (0, 1), radii)
    angle = 2 * np.pi * places[:, 1]
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), 0.1 * places[:, 2]])
    return {names.get(name, name): part for name, part in faces.items()}, points, box.cell_count


def pump_mesh(rotor=(5, 30), stator=(5, 28)):
    """The mesh, and the number of the rotor's cells, which come first."""
    faces, points, count = _ring(rotor, (0.5, 1), 3, {"left": "inlet", "right": "rotorAMI", "body": "blades"})
    outer, more, _ = _ring(stator, (1, 1.5), 2, {"left": "statorAMI", "right": "outlet", "body": "vanes"})
    for name, part in outer.items():
        shifted = part + np.repeat([count, len(points)], [2, 4])
        faces[name] = np.vstack([faces[name], shifted]) if name in faces else shifted
    inner = faces.pop("inner")
    rows = [inner[np.lexsort(inner[:, 1::-1].T)]]
    kinds = dict.fromkeys(("blades", "vanes"), "wall") | dict.fromkeys(("back", "front"), "empty")
    patches = []
    for name, part in faces.items():
        patch = Patch(name, kinds.get(name, "patch"), sum(map(len, rows)), len(part))
        if name.endswith("AMI"):
            other = "statorAMI" if name == "rotorAMI" else "rotorAMI"
            patch = replace(patch, type="cyclicAMI", entries={"neighbourPatch": other, "transform": "noOrdering"})
        patches.append(patch)
        rows.append(part)
    rows = np.vstack(rows).astype(np.int32)
    offsets = np.arange(0, 4 * len(rows) + 1, 4, dtype=np.int32)
    sides = rows[:, 0].copy(), rows[: len(inner), 1].copy()
    return PolyMesh(np.vstack([points, more]), offsets, rows[:, 2:].ravel(), *sides, tuple(patches)), count


def write_zone(case, name, cells):
    labels = f"List<label> {len(cells)}({' '.join(map(str, cells))})"
    write_text(
        case / "constant/polyMesh/cellZones", f"1({name} {{ type cellZone; cellLabels {labels}; }})", "regIOobject"
    )


def sliding_pump(case, end=6.0, omega=SPEED, inflow="-1", kind="sliding", form="binary", solve=True):
    """From rest. `omega` and `inflow`, the velocity along the inlet's normal, are numbers or OpenFOAM's functions.

    With the `kind` MRF the mesh stands still. With SRF the vanes turn too, and `omega` must be a number.
    """
    mesh, count = pump_mesh()
    new_case(case, mesh)
    write_zone(case, "rotor", range(count))
    solver = "SRFPimpleFoam" if kind == "SRF" else "pimpleFoam"
    write_text(
        case / "system/controlDict",
        f"application {solver};\nstartFrom latestTime;\nstartTime 0;\nstopAt endTime;\nendTime {end};\n"
        f"deltaT 0.01;\nwriteControl runTime;\nwriteInterval {INTERVAL};\nwriteFormat {form};\n"
        f"writePrecision {6 if form == 'ascii' else 10};",
    )
    schemes = case / "system/fvSchemes"
    schemes.write_text(schemes.read_text().replace("Euler", "backward"))
    write_text(
        case / "system/fvSolution",
        'solvers { "p.*" { solver PCG; preconditioner DIC; tolerance 1e-8; relTol 0; }'
        '"U.*" { solver PBiCGStab; preconditioner DILU; tolerance 1e-8; relTol 0; } }'
        "PIMPLE { nOuterCorrectors 1; nCorrectors 2; correctPhi no; }",
    )
    write_text(case / "constant/transportProperties", "transportModel Newtonian;\nnu 0.05;")
    write_text(case / "constant/turbulenceProperties", "simulationType laminar;")
    inlet = f"type uniformNormalFixedValue; uniformValue {inflow}; value uniform (0 0 0);"
    blades = "type noSlip;"
    if kind == "sliding":
        blades = "type movingWallVelocity; value uniform (0 0 0);"
        motion = "dynamicFvMesh dynamicMotionSolverFvMesh;\nmotionSolver solidBody;\ncellZone rotor;\n"
        motion += f"solidBodyMotionFunction rotatingMotion;\n{ABOUT_Z}\nomega {omega};"
        write_text(case / "constant/dynamicMeshDict", motion)
    elif kind == "MRF":
        zone = f"cellZone rotor; nonRotatingPatches (inlet rotorAMI); {ABOUT_Z} omega {omega};"
        write_text(case / "constant/MRFProperties", f"impeller {{ {zone} }}")
    else:
        write_text(
            case / "constant/SRFProperties", f"SRFModel rpm; {ABOUT_Z} rpmCoeffs {{ rpm {omega * 30 / np.pi}; }}"
        )
    rest = '".*AMI" { type cyclicAMI; value $internalField; } "(back|front)" { type empty; } }'
    write_text(
        case / ("0/Urel" if kind == "SRF" else "0/U"),
        f"dimensions [0 1 -1 0 0 0 0];\ninternalField uniform (0 0 0);\nboundaryField {{ inlet {{ {inlet} }}"
        f"outlet {{ type zeroGradient; }} blades {{ {blades} }} vanes {{ type noSlip; }} {rest}",
        "volVectorField",
    )
    write_text(
        case / "0/p",
        "dimensions [0 2 -2 0 0 0 0];\ninternalField uniform 0;\nboundaryField { "
        f'outlet {{ type fixedValue; value uniform 0; }} "(inlet|blades|vanes)" {{ type zeroGradient; }} {rest}',
        "volScalarField",
    )
    if solve:
        execute(solver, cwd=case)
    return case
