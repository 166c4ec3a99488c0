"""Patch outputs and function objects, against OpenFOAM's own, on a driven duct with two outlets and a scalar."""

import re
import shutil

import numpy as np
import pytest
from support import processes
from support.duct import duct, from_time, table
from support.flows import decompose, write_text
from support.results import read_table, summary_of

import foamrom
from foamrom.model.model_file import load_family
from foamrom.openfoam.case.directory import open_case
from foamrom.workflow.runner import stored_observable

pytestmark = [pytest.mark.openfoam, pytest.mark.xdist_group("outputs"), pytest.mark.filterwarnings("ignore:The model")]

COMMON = "libs (fieldFunctionObjects); writeFields false;"
LOADS = "libs (forces); rho rhoInf; rhoInf 1; CofR (0.1 0.2 0);"
SIZES = "magUInf 2; lRef 0.3; Aref 0.7; dragDir (1 0 0); liftDir (0 1 0); pitchAxis (0 0 1);"


def surface(name, region, operation, fields, more="", kind="patch"):
    entries = f"regionType {kind}; name {region}; operation {operation}; fields ({fields}); {more}"
    return f"{name} {{ type surfaceFieldValue; {COMMON} {entries} }}"


def volume(name, operation, fields, more=""):
    return f"{name} {{ type volFieldValue; {COMMON} operation {operation}; fields ({fields}); {more} }}"


#: The case's own, each with our names for the columns of its table.
OF_CASE = {
    surface("means", "right", "areaAverage", "T U"): "means_T means_Ux means_Uy",
    surface("plain", "body", "average", "p", "weightField T;"): "plain",
    surface("scaled", "top", "sum", "phi", "scaleFactor 1000;"): "scaled",
    surface("load", "body", "areaIntegrate", "p"): "load",
    surface("normal", "top", "areaNormalIntegrate", "U"): "normal",
    surface("speed", "right", "areaNormalAverage", "U"): "speed",
    surface("carried", "right", "weightedSum", "T", "weightField phi;"): "carried",
    surface("bulk", "right", "weightedAreaAverage", "T", "weightField U;"): "bulk",
    surface("across", "cut", "sum", "phi", kind="faceZone"): "across",
    volume("content", "volIntegrate", "T"): "content",
    volume("wake", "volAverage", "p U", "regionType cellZone; name behind;"): "wake_p wake_Ux wake_Uy",
    volume("warm", "weightedVolAverage", "U", "weightField T;"): "warm_Ux warm_Uy",
    "#includeFunc flowRatePatch(name=right)": "flowRatePatch(name=right)",
    "#includeFunc patchAverage(name=left,p)": "patchAverage(name=left,p)",
}
FORCES = f"""first {{ type forceCoeffs; patches (body); {LOADS} {SIZES} }}
    floor {{ type forceCoeffs; patches (bottom); {LOADS} {SIZES} }}
    both {{ type forces; patches (bottom body); {LOADS} }}"""
#: These stand for the outputs that need no function object, and foamrom does not see them.
ORACLES = {
    **{surface(f"{patch}_flowRate", patch, "sum", "phi"): f"{patch}_flowRate" for patch in ("left", "right", "top")},
    **{surface(f"{patch}_p", patch, "areaAverage", "p"): f"{patch}_p" for patch in ("left", "body")},
    surface("right_T", "right", "weightedAverage", "T", "weightField phi;"): "right_T",
    # At times the flow enters here.
    surface("top_T", "top", "areaAverage", "T"): "top_T",
    surface("body_T", "body", "areaAverage", "T"): "body_T",
}


def set_functions(case, *functions):
    controls = case / "system/controlDict"
    controls.write_text(controls.read_text().partition("functions")[0] + "functions {\n" + "\n".join(functions) + "\n}")


def their_rows(case, name, file="*"):
    """Without the time, and with vectors taken apart."""
    (path,) = (case / "postProcessing" / name).glob(f"*/{file}.dat")
    lines = [re.sub("[()]", " ", line) for line in path.read_text().splitlines() if not line.startswith("#")]
    return np.loadtxt(lines)[:, 1:].T


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """The case with its model, and OpenFOAM's values at the snapshots by our names."""
    inflow = table(lambda t: 1 + 0.2 * np.sin(2.3 * t) + 0.15 * np.sin(5.1 * t), 9, "({} 0 0)")
    inlet = f"type uniformFixedValue; uniformValue {inflow};"
    case = duct(tmp_path_factory.mktemp("outputs") / "case", 9, inlet, "type zeroGradient;", solve=False)
    pressure = case / "0/p"
    pressure.write_text(pressure.read_text().replace("right {", "top { type fixedValue; value uniform 0; } right {"))
    write_text(
        case / "0/T",
        'dimensions [0 0 0 1 0 0 0]; internalField uniform 300; boundaryField { ".*" { type zeroGradient; }'
        "left { type fixedValue; value uniform 300; } body { type fixedGradient; gradient uniform 100; } "
        '"(back|front)" { type empty; } }',
        "volScalarField",
    )
    write_text(
        case / "system/topoSetDict",
        """actions ( { name behind; type cellSet; action new; source boxToCell; box (0.6 0 0) (1.2 0.6 1); }
        { name behind; type cellZoneSet; action new; source setToCellZone; set behind; }
        { name cut; type faceSet; action new; source boxToFace; box (0.99 0 0.4) (1.21 0.59 0.6); }
        { name cut; type faceSet; action subset; source boxToFace; box (1.19 0 0.4) (1.21 0.59 0.6); }
        { name cut; type faceSet; action add; source boxToFace; box (0.59 0 0.4) (0.61 0.29 0.6); }
        { name cut; type faceZoneSet; action new; source setsToFaceZone; faceSet cut; cellSet behind; } );""",
    )
    processes.execute("topoSet", cwd=case)
    set_functions(
        case,
        "sum { type pressure; libs (fieldFunctionObjects); mode total; rho rhoInf; rhoInf 1; result total; "
        "writeControl none; }",
        *(surface(f"total_{patch}", patch, "areaAverage", "total") for patch in ("left", "right", "top")),
        *(*ORACLES, *OF_CASE, FORCES),
        # It comes last, as the solver writes T before a function object has advanced it.
        "T { type scalarTransport; libs (solverFunctionObjects); field T; schemesField U; D 0.02; }",
    )
    processes.execute("pimpleFoam", cwd=case)
    from_time(case, 3)

    theirs = {}
    for text, names in (OF_CASE | ORACLES).items():
        folder = names if text.startswith("#") else text.split()[0]
        theirs |= zip(names.split(), their_rows(case, folder), strict=False)
    left, right, top = (their_rows(case, f"total_{patch}")[0] for patch in ("left", "right", "top"))
    theirs["pressureRise"] = (right + 2 * top) / 3 - left
    floor = read_table(next(case.glob("postProcessing/floor/*/coefficient.dat")))
    theirs |= {"floor_Cd": floor["Cd"], "floor_Cl": floor["Cl"], "floor_Cm": floor["CmPitch"]}
    theirs |= zip(["both_Fx", "both_Fy"], their_rows(case, "both", "force"), strict=False)
    theirs["both_Mz"] = their_rows(case, "both", "moment")[2]
    # The tables have a row for every step, and every second one from t = 3 on is a snapshot.
    theirs = {name: curve[-241::2] for name, curve in theirs.items()}
    set_functions(case, *OF_CASE, FORCES)
    foamrom.run(case, "predict", fields=["T"], probes=[(0.93, 0.35, 0.5)], modes=12)
    return case, theirs


def misses(ours, theirs):
    """The largest, over the swing."""
    return {name: np.abs(ours[name] - curve).max() / np.ptp(curve) for name, curve in theirs.items()}


def measured(output, case):
    stored = stored_observable(output)
    other = stored.basis.other_case(open_case(case))
    rows = [other.outputs(stored.maps, time, stored.model.parameters) for time in other.case.times]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def test_outputs_of_the_true_fields_are_openfoams(solved):
    case, theirs = solved
    ours = measured(case / "rom", case)
    assert list(ours) == list(foamrom.load(case).output_map.names)
    assert max(misses(ours, theirs).values()) < 1e-5


def test_the_models_outputs_are_openfoams_and_conserve_the_flow(solved):
    case, theirs = solved
    run = load_family(case / "rom/model.npz").runs[0]
    ours = foamrom.load(case).outputs(run.states, times=run.times)
    first = np.searchsorted([time.value for time in open_case(case).times], run.times[0])
    fitted = slice(first + 1, first + len(run.times))
    errors = misses({name: ours[name][1:] for name in ours}, {name: theirs[name][fitted] for name in theirs})
    # The flow rates are those of the flux, which the velocity on the faces misses by far more.
    assert max(errors[name] for name in ("right_flowRate", "top_flowRate", "across", "right_T")) < 0.001
    assert errors["pressureRise"] < 0.01 and max(errors.values()) < 0.04
    assert np.abs(ours["left_flowRate"] + ours["right_flowRate"] + ours["top_flowRate"]).max() < 1e-7


def test_new_outputs_follow_the_forces_and_probes_and_have_a_table_of_their_own(solved):
    case, theirs = solved
    names = list(foamrom.load(case).output_map.names)
    assert " ".join(names[:14]) == "Cd Cl Cm Fx Fy Fz Mx My Mz probe0_Ux probe0_Uy probe0_Uz probe0_p probe0_T"
    assert list(read_table(case / "rom/probes.dat"))[1:] == names[9:14]
    written = read_table(case / "rom/outputs.dat")
    assert sorted(written) == sorted(["Time", *names[14:]]) and "both_Cd" not in written
    assert np.abs(written["pressureRise"] - theirs["pressureRise"])[2:-2].mean() < 0.05 * np.ptp(theirs["pressureRise"])


@pytest.mark.mpi
def test_ranks_and_decompositions_agree(solved, tmp_path):
    """Three ranks share two subdomains, whose border is a part of the face zone."""
    case, theirs = solved
    parts = decompose(shutil.copytree(case, tmp_path / "parts", ignore=shutil.ignore_patterns("rom")), (1, 2, 1))
    code = f"import foamrom; foamrom.run({str(parts)!r}, 'fit', fields=['T'], probes=[(0.93, 0.35, 0.5)], modes=12)"
    processes.warm_python("-c", f"{code}; foamrom.check({str(parts)!r}, {str(case)!r}, time='8:')", ranks=3)
    serial, parallel = (load_family(folder / "rom/model.npz").runs[0] for folder in (case, parts))
    expected = foamrom.load(case).outputs(serial.states, times=serial.times)
    ours = foamrom.load(parts).outputs(parallel.states, times=parallel.times)
    assert max(misses(ours, {name: expected[name] for name in theirs}).values()) < 1e-5
    assert max(misses(measured(case / "rom", parts), theirs).values()) < 1e-5
    errors = foamrom.check(case, case, time="8:", output=shutil.copytree(case / "rom", tmp_path / "rom"))["rmsErrors"]
    assert errors.keys() >= theirs.keys() and errors["right_p"] is None
    in_parallel = summary_of(parts / "rom")["checks"][0]["rmsErrors"]
    # Two runs that differ by rounding take other steps, each to a tolerance of 1e-4.
    expected_errors = pytest.approx([errors[name] for name in theirs], rel=1e-3, abs=1e-4)
    assert [in_parallel[name] for name in theirs] == expected_errors
