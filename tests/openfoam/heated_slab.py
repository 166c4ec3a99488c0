"""A row of cells at rest, open at one end, in which real solvers conduct heat and a source adds some."""

import numpy as np
from support.flows import box_mesh, new_case, write_text
from support.processes import execute
from support.results import field_of

CELLS = 16
STEP, STEPS = 0.01, 4
_COSINE = np.cos(np.pi * (np.arange(CELLS) + 0.5) / CELLS)


def thermo(kind="hConst", energy="sensibleEnthalpy", state="Boussinesq", transport="const", extra="Pr 0.7;"):
    return f"""thermoType {{ type heRhoThermo; mixture pureMixture; transport {transport}; thermo {kind};
        equationOfState {state}; specie specie; energy {energy}; }}
    mixture {{ specie {{ molWeight 28.9; }} equationOfState {{ rho0 1.25; T0 300; beta 3e-3; rho 1.25; }}
        thermodynamics {{ Cp 800; Cv 800; Hf 0; }} transport {{ mu 0.05; {extra} }} }}"""


def source(variable, strength, cells="selectionMode all;", mode="absolute"):
    rates = f"injectionRateSuSp {{ {variable} ({strength} 0); }}"
    return f"heater {{ type scalarSemiImplicitSource; {cells} volumeMode {mode}; {rates} }}"


def slab(case, solver, files, functions="", is_in_pascal=False):
    new_case(case, box_mesh((CELLS, 1, 1), move=lambda points: points * (1, 0.5, 1)))
    units, level = ("1 -1 -2", 1e5) if is_in_pascal else ("0 2 -2", 0)
    values = " ".join(f"{300 + 0.1 * value:.12f}" for value in _COSINE)
    free = "type zeroGradient;"
    pressure = (units + " 0", f"uniform {level}", free, f"type fixedValue; value uniform {level};")
    fields = {
        "U": ("0 1 -1 0", "uniform (0 0 0)", "type noSlip;", free),
        "T": ("0 0 0 1", f"nonuniform List<scalar> {CELLS}({values})", free, free),
        "p": pressure,
        "p_rgh": pressure,
        "alphat": ("0 2 -1 0", "uniform 0", free, free),
    }
    for name, (dimensions, cells, left, right) in fields.items():
        write_text(
            case / "0" / name,
            f"dimensions [{dimensions} 0 0 0]; internalField {cells};"
            f'boundaryField {{ left {{ {left} }} right {{ {right} }} "(top|bottom|back|front)" {{ type empty; }} }}',
            "volVectorField" if name == "U" else "volScalarField",
        )
    usual = {
        "system/controlDict": f"application {solver}; startFrom startTime; startTime 0; stopAt endTime;"
        f"endTime {STEP * STEPS}; deltaT {STEP}; writeControl timeStep; writeInterval 1; writeFormat binary;"
        f"functions {{ {functions} }}",
        "system/fvSolution": 'solvers { ".*" { solver PBiCGStab; preconditioner none; tolerance 1e-14; relTol 0; }'
        '"rho.*" { solver diagonal; } } PIMPLE { nOuterCorrectors 8; nCorrectors 2; } PISO {} SIMPLE {}',
        "constant/turbulenceProperties": "simulationType laminar;",
        "constant/g": "dimensions [0 1 -2 0 0 0 0]; value (0 0 0);",
    }
    for name, text in (usual | files).items():
        write_text(case / name, text, "uniformDimensionedVectorField" if name == "constant/g" else "dictionary")
    (case / f"log.{solver}").write_text(execute(solver, cwd=case).stdout)
    return case


def temperatures(case, step):
    return np.ravel(field_of(case, f"{STEP * step:g}", "T").internal)


def measured(case):
    """The diffusivity and the rate of heating that the last step shows, which is one of implicit Euler."""
    before, after = (temperatures(case, step) for step in (STEPS - 1, STEPS))
    curvature = (2 * CELLS * np.sin(np.pi / 2 / CELLS)) ** 2
    return (before @ _COSINE / (after @ _COSINE) - 1) / STEP / curvature, np.mean(after - before) / STEP
