"""A tiny duct that carries heat, for each of the solvers that can."""

import json
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path

from support.duct import table
from support.flows import box_mesh, new_case, write_text
from support.processes import execute

from foamrom.parallel.communicator import Communicator, world
from foamrom.workflow.preparation.cases import check_matching, open_training_case
from foamrom.workflow.preparation.inputs import find_inputs
from foamrom.workflow.preparation.scalar_inputs import scalar_input
from foamrom.workflow.preparation.snapshots import SnapshotReader, load_flow_mesh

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


def heated_duct(case, solver, end=1.0, options="", inlet=None, outlet=None, speed=1, **conditions):
    """2 by 1 by 1 m, with a diffusivity of 0.05 m²/s. `conditions` are those of T, by patch; `options` its sources."""
    new_case(case, box_mesh((10, 6, 1), move=lambda points: points * (2, 1, 1), bottom="wall", top="wall"))
    carrier = 'heat { type scalarTransport; libs ("libsolverFunctionObjects.so"); field T; D 0.05; '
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


def found_in(*paths, comm=None):
    """The first case, its mesh, and the inputs of all."""
    comm = comm or Communicator()
    cases = [open_training_case(path, {}, comm) for path in paths]
    reader = SnapshotReader(load_flow_mesh(cases[0].case, comm), paths[0])
    check_matching(cases, reader.mesh)
    snapshots = [(item.case, time) for item in cases for time in item.times]
    with ExitStack() as stack:
        velocities, temperatures = (stack.enter_context(reader.on_mesh(name, snapshots)) for name in "UT")
        return cases[0], reader.mesh, find_inputs(reader, cases, velocities, {"T": temperatures})


if __name__ == "__main__":
    item, mesh, findings = found_in(Path(sys.argv[1]), comm=world())
    found = {
        signal.name: (signal.values.tolist(), scalar_input(signal, mesh, item.case, item.transport, item.times[-1]))
        for signal in findings.signals
    }
    if mesh.comm.is_root:
        print(json.dumps(found))
