"""A tiny real flow: a duct with a block in it, which pimpleFoam solves in a second."""

import shutil

import numpy as np
from support.flows import box_mesh, new_case, write_text
from support.processes import execute

INTERVAL = 0.05
FUNCTIONS = """functions
{
    forces { type forceCoeffs; libs ("libforces.so"); patches (body); rho rhoInf; rhoInf 1; magUInf 1; lRef 0.25;
             Aref 0.25; liftDir (0 1 0); dragDir (1 0 0); pitchAxis (0 0 1); CofR (0 0 0); }
    loads { type forces; libs ("libforces.so"); patches (body); rho rhoInf; rhoInf 1.2; CofR (0 0 0); }
    probes { type probes; libs ("libsampling.so"); fields (U p); probeLocations ((0.95 0.35 0.5) (1.35 0.75 0.5)); }
}"""


def table(function, end, row="{}"):
    times = np.arange(0, end + 0.1, 0.01)
    return "table (" + " ".join(f"({time:.6g} {row.format(f'{function(time):.9g}')})" for time in times) + ")"


def duct(
    case,
    end=4.0,
    inlet="type fixedValue; value uniform (1 0 0);",
    lid="type noSlip;",
    inlet_pressure="type zeroGradient;",
    solve=True,
):
    mesh = box_mesh(
        (20, 10, 1),
        move=lambda points: points * (2, 1, 1),
        solid=lambda centres: np.all(np.abs(centres[:, :2] - (0.25, 0.4)) < (0.05, 0.1), axis=1),
        bottom="wall",
        top="wall",
    )
    new_case(case, mesh, nu=0.01)
    write_text(
        case / "system/controlDict",
        f"application pimpleFoam;\nstartFrom latestTime;\nstartTime 0;\nstopAt endTime;\nendTime {end};\n"
        f"deltaT 0.025;\nwriteControl runTime;\nwriteInterval {INTERVAL};\nwriteFormat binary;\n"
        f"writePrecision 10;\n{FUNCTIONS}",
    )
    schemes = case / "system/fvSchemes"
    schemes.write_text(schemes.read_text().replace("Euler", "backward"))
    write_text(
        case / "system/fvSolution",
        'solvers { "p.*" { solver PCG; preconditioner DIC; tolerance 1e-10; relTol 0; }'
        '"U.*" { solver PBiCGStab; preconditioner DILU; tolerance 1e-10; relTol 0; } }'
        "PIMPLE { nOuterCorrectors 2; nCorrectors 2; }",
    )
    write_text(case / "constant/transportProperties", "transportModel Newtonian;\nnu 0.01;")
    write_text(case / "constant/turbulenceProperties", "simulationType laminar;")
    rest = '"(back|front)" { type empty; } }'
    write_text(
        case / "0/U",
        f"dimensions [0 1 -1 0 0 0 0];\ninternalField uniform (1 0 0);\nboundaryField {{ left {{ {inlet} }}"
        f"top {{ {lid} }}"
        f'right {{ type zeroGradient; }} "(bottom|body)" {{ type noSlip; }} {rest}',
        "volVectorField",
    )
    write_text(
        case / "0/p",
        f"dimensions [0 2 -2 0 0 0 0];\ninternalField uniform 0;\nboundaryField {{ left {{ {inlet_pressure} }}"
        f'right {{ type fixedValue; value uniform 0; }} "(top|bottom|body)" {{ type zeroGradient; }} {rest}',
        "volScalarField",
    )
    if solve:
        execute("pimpleFoam", cwd=case)
    return case


def from_time(case, first):
    """Without the start from rest."""
    for folder in case.glob("[0-9]*"):
        if float(folder.name) < first - 1e-9:
            shutil.rmtree(folder)
    return case


def gust(time):
    """An inlet speed that no training run has."""
    return 1 + 0.2 * np.sin(np.pi / 2 * np.clip(time - 4, 0, 1)) ** 2 * np.sin(2.3 * time)
