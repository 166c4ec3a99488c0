"""A tiny duct that carries heat, for each of the solvers that can."""

import shutil

import numpy as np
from support.duct import table
from support.flows import box_mesh, new_case, write_text
from support.processes import execute

STEP = 0.05
BOUSSINESQ, THERMAL, FROZEN, CARRIED = (
    "buoyantBoussinesqPimpleFoam",
    "buoyantPimpleFoam",
    "scalarTransportFoam",
    "pimpleFoam",
)
_THERMO = """thermoType { type heRhoThermo; mixture pureMixture; transport const; thermo hConst;
    equationOfState Boussinesq; specie specie; energy sensibleEnthalpy; } dpdt no;
mixture { specie { molWeight 29; } equationOfState { rho0 2; T0 300; beta 1e-3; } thermodynamics { Cp 1000; Hf 0; }
    transport { mu 0.1; Pr 1; } }"""


def fixed(value):
    return f"type fixedValue; value uniform {value};"


def following(function, end=2):
    return f"type uniformFixedValue; uniformValue {table(function, end)};"


def warmth(time):
    return 310 + 2 * np.sin(3 * time) + time


def heated_duct(case, solver, end=1.0, options="", controls="", inlet=None, outlet=None, speed=1, **conditions):
    """2 by 1 by 1 m, with a diffusivity of 0.05 m²/s. `conditions` are those of T, by patch; `options` its sources."""
    new_case(case, box_mesh((10, 6, 1), move=lambda points: points * (2, 1, 1), bottom="wall", top="wall"))
    carrier = f'heat {{ type scalarTransport; libs ("libsolverFunctionObjects.so"); field T; D 0.05; {controls} '
    write_text(
        case / "system/controlDict",
        f"application {solver}; startFrom latestTime; startTime 0; stopAt endTime; endTime {end}; deltaT {STEP};"
        "writeControl runTime; writeInterval 0.1; writeFormat ascii; writePrecision 6;"
        + (f"functions {{ {carrier} fvOptions {{ {options} }} }} }}" if solver == CARRIED else ""),
    )
    if options and solver != CARRIED:
        write_text(case / "constant/fvOptions", options)
    write_text(
        case / "system/fvSolution",
        'solvers { "(p|rho).*" { solver PCG; preconditioner DIC; tolerance 1e-10; relTol 0; }'
        '"(U|T|h).*" { solver PBiCGStab; preconditioner DILU; tolerance 1e-12; relTol 0; } }'
        "PIMPLE { nOuterCorrectors 2; nCorrectors 2; } SIMPLE {}",
    )
    properties = "transportModel Newtonian; nu 0.05; beta 1e-3; TRef 300; Pr 1; Prt 1; DT 0.05;"
    write_text(case / "constant/transportProperties", properties)
    write_text(case / "constant/turbulenceProperties", "simulationType laminar;")

    def field(name, dimensions, value, **patches):
        entries = "".join(f"{patch} {{ {text} }}" for patch, text in patches.items())
        boundary = f'".*" {{ type zeroGradient; }} "(back|front)" {{ type empty; }} {entries}'
        text = f"dimensions [{dimensions} 0 0 0]; internalField uniform {value}; boundaryField {{ {boundary} }}"
        write_text(case / "0" / name, text, "volVectorField" if name == "U" else "volScalarField")

    walls = {} if solver == FROZEN else dict.fromkeys(("top", "bottom"), "type noSlip;")
    field("U", "0 1 -1 0", f"({speed} 0 0)", left=inlet or fixed(f"({speed} 0 0)"), **walls)
    field("T", "0 0 0 1", 300, **{"left": fixed(300)} | conditions)
    level, pressure = (1e5, "1 -1 -2 0") if solver == THERMAL else (0, "0 2 -2 0")
    if solver == CARRIED:
        field("p", pressure, 0, right=outlet or fixed(0))
    if solver in (BOUSSINESQ, THERMAL):
        closed = dict.fromkeys(("left", "top", "bottom"), f"type fixedFluxPressure; value uniform {level};")
        field("p_rgh", pressure, level, right=outlet or fixed(level), **closed)
        write_text(
            case / "constant/g", "dimensions [0 1 -2 0 0 0 0]; value (0 -10 0);", "uniformDimensionedVectorField"
        )
    if solver == BOUSSINESQ:
        field("alphat", "0 2 -1 0", 0)
    if solver == THERMAL:
        field("p", pressure, level, **{'"(left|right|top|bottom)"': f"type calculated; value uniform {level};"})
        write_text(case / "constant/thermophysicalProperties", _THERMO)
        (case / "constant/transportProperties").unlink()
    execute(solver, cwd=case)
    shutil.rmtree(case / "0")
    return case
