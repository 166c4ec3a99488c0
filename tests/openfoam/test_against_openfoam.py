"""Reading what real OpenFOAM wrote, and OpenFOAM, foamlib and VTK reading what we wrote."""

import shutil

import numpy as np
import pytest
import pyvista
from foamlib import FoamFieldFile
from openfoam.small_cases import ASCII, FORMS, replace_in, write_case
from support.processes import execute

from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.field import PatchField
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.case.poly_mesh import mesh_geometry, read_label_file
from foamrom.openfoam.case.writing import copy_mesh, result_patch_type, write_case_skeleton, write_field

pytestmark = pytest.mark.openfoam

# A periodic channel under a wavy lid, so that cells are skewed and their faces are warped.
CHANNEL = {
    "system/blockMeshDict": """
        vertices ((0 0 0) (2 0 0) (2 1 0) (0 1 0) (0 0 1) (2 0 1) (2 1.2 1) (0 1.2 1));
        blocks (hex (0 1 2 3 4 5 6 7) (8 5 3) simpleGrading (1 2 1));
        edges (arc 3 2 (1 1.3 0));
        boundary (
            lid { type wall; faces ((3 7 6 2)); }
            walls { type wall; faces ((1 5 4 0) (0 3 2 1) (4 5 6 7)); }
            left { type cyclic; neighbourPatch right; faces ((0 4 7 3)); }
            right { type cyclic; neighbourPatch left; faces ((2 6 5 1)); });""",
    "system/controlDict": """application icoFoam; startFrom startTime; startTime 0; stopAt endTime;
        endTime 0.02; deltaT 0.01; writeControl timeStep; writeInterval 1; writeFormat binary;
        writePrecision 10; writeCompression off;""",
    "system/fvSchemes": """ddtSchemes { default Euler; } gradSchemes { default Gauss linear; }
        divSchemes { default Gauss linear; } laplacianSchemes { default Gauss linear corrected; }
        interpolationSchemes { default linear; } snGradSchemes { default corrected; }""",
    "system/fvSolution": """solvers { "p.*" { solver PCG; preconditioner DIC; tolerance 1e-12; }
        U { solver PBiCGStab; preconditioner DILU; tolerance 1e-12; } }
        PISO { nCorrectors 2; pRefCell 0; pRefValue 0; }""",
    "system/decomposeParDict": "numberOfSubdomains 4; method simple; simpleCoeffs { n (2 2 1); delta 1e-3; }",
    "constant/transportProperties": "nu 0.1;",
    "0/U": """dimensions [0 1 -1 0 0 0 0]; internalField uniform (0.5 0 0); boundaryField {
        wall { type noSlip; } lid { type fixedValue; value uniform (1 0 0); } cyclic { type cyclic; } }""",
    "0/p": """dimensions [0 2 -2 0 0 0 0]; internalField uniform 0;
        boundaryField { wall { type zeroGradient; } cyclic { type cyclic; } }""",
}
LAST = Time("0.02", 0.02)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    root = tmp_path_factory.mktemp("channel")
    for name, text in CHANNEL.items():
        ASCII.write(root / name, {"0/U": "volVectorField", "0/p": "volScalarField"}.get(name, "dictionary"), text)
    execute("blockMesh", cwd=root)
    execute("icoFoam", cwd=root)
    return root


def convert(solved, root, form):
    shutil.copytree(solved, root)
    if "ascii" in form:
        replace_in(root / "system/controlDict", b"writeFormat binary", b"writeFormat ascii")
    if "gzip" in form:
        replace_in(root / "system/controlDict", b"writeCompression off", b"writeCompression on")
    if "decomposed" in form or "collated" in form:
        handler = ["-fileHandler", "collated"] if "collated" in form else []
        ranks = ["FOAM_IORANKS=(0 2)"] if "ranges" in form else []
        execute("env", *ranks, "decomposePar", "-time", "0:", *handler, cwd=root)
    elif "ascii" in form:
        execute("foamFormatConvert", cwd=root)
    return open_case(root)


def cells_of(case, subdomain):
    if not case.decomposed:
        return slice(None)
    return read_label_file(case.copy.require(subdomain, "constant/polyMesh/cellProcAddressing"))


def gathered(case):
    """Velocity and volume of each cell, in the order of the undecomposed mesh."""
    values = np.full((120, 4), np.nan)
    for subdomain in range(case.subdomains):
        mesh = case.read_mesh(subdomain)
        velocity = case.read_field(subdomain, LAST, "U", mesh.layout).internal
        values[cells_of(case, subdomain)] = np.column_stack([velocity, mesh_geometry(mesh).cell_volumes])
    return values


@pytest.mark.parametrize(
    ("form", "witness"),
    [
        ("binary", "0.02/U"),
        ("ascii", "0.02/U"),
        ("ascii gzip", "constant/polyMesh/faces.gz"),
        ("decomposed", "processor3/0.02/U"),
        ("decomposed ascii gzip", "processor3/0.02/U.gz"),
        ("collated", "processors4/0.02/U"),
        ("collated ascii", "processors4/0.02/U"),
        ("collated ranges", "processors4_2-3/0.02/U"),
    ],
)
def test_every_form_holds_what_foamlib_reads_from_the_original(solved, tmp_path, form, witness):
    case = convert(solved, tmp_path / "case", form)
    assert (case.path / witness).exists()
    assert case.layout == (form.split()[0] if "processor" in witness else "serial")
    assert ([time.name for time in case.times], case.warnings) == (["0", "0.01", "0.02"], ())
    tolerance = 1e-8 if "ascii" in form else 1e-14
    np.testing.assert_allclose(gathered(case)[:, :3], FoamFieldFile(solved / "0.02/U").internal_field, tolerance)
    np.testing.assert_allclose(gathered(case), gathered(open_case(solved)), tolerance)


@pytest.mark.mpi
def test_collated_rank_ranges_of_a_parallel_run(solved, tmp_path):
    root = shutil.copytree(solved, tmp_path / "case", ignore=shutil.ignore_patterns("0.0*"))
    words = ["env", "FOAM_IORANKS=(0 2)", "FOAM_FILEHANDLER=collated"]
    execute(*words, "decomposePar", cwd=root)
    execute(*words, "icoFoam", "-parallel", cwd=root, ranks=4)
    assert (root / "processors4_2-3/0.02/U").exists()
    np.testing.assert_allclose(gathered(open_case(root)), gathered(open_case(solved)), atol=1e-4)


@pytest.mark.parametrize("cells", ["hexahedra", "polyhedra"])
def test_geometry_is_openfoams(solved, tmp_path, monkeypatch, cells):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    root = shutil.copytree(solved, tmp_path / "case", ignore=shutil.ignore_patterns("0*"))
    if cells == "polyhedra":
        replace_in(root / "system/blockMeshDict", b"cyclic; neighbourPatch right", b"patch")
        replace_in(root / "system/blockMeshDict", b"cyclic; neighbourPatch left", b"patch")
        execute("blockMesh", cwd=root)
        execute("polyDualMesh", "-overwrite", "-splitAllFaces", "60", cwd=root)
    else:  # Enough cells for the work to be shared among threads.
        replace_in(root / "system/blockMeshDict", b"(8 5 3)", b"(40 31 21)")
        execute("blockMesh", cwd=root)
    (root / "1").mkdir()
    execute("postProcess", "-time", "1", "-funcs", "(writeCellVolumes writeCellCentres)", cwd=root)
    case = open_case(root)
    mesh = case.read_mesh(0)
    geometry = mesh_geometry(mesh)
    assert (np.bincount(np.r_[mesh.owner, mesh.neighbour]).max() > 6) == (cells == "polyhedra")
    volumes, centres = (case.read_field(0, Time("1", 1), name, mesh.layout) for name in "VC")
    np.testing.assert_allclose(geometry.cell_volumes, volumes.internal[:, 0], rtol=1e-12)
    np.testing.assert_allclose(geometry.cell_centres, centres.internal, atol=1e-13)
    lid = mesh.patches[0]
    on_lid = geometry.face_centres[lid.start : lid.start + lid.size]
    np.testing.assert_allclose(on_lid, centres.patches["lid"].values, atol=1e-13)


def write_centres_as_velocity(case, target):
    write_case_skeleton(case, target, "fields.foam")
    for subdomain in range(case.subdomains):
        folder = target / f"processor{subdomain}" if case.decomposed else target
        copy_mesh(case, subdomain, folder / "constant/polyMesh")
        mesh = case.read_mesh(subdomain)
        geometry = mesh_geometry(mesh)
        patches = {
            patch.name: PatchField(
                result_patch_type(patch),
                None if patch.type == "empty" else geometry.face_centres[patch.start : patch.start + patch.size],
            )
            for patch in mesh.patches
        }
        write_field(folder / "0.5/U", "U", (0, 1, -1, 0, 0, 0, 0), geometry.cell_centres, patches)


@pytest.mark.parametrize("form", ["decomposed", "decomposed ascii gzip", "collated"])
def test_results_can_be_reconstructed_and_viewed(solved, tmp_path, form):
    result = tmp_path / "result"
    write_centres_as_velocity(convert(solved, tmp_path / "case", form), result)
    execute("reconstructPar", cwd=result)
    centres = mesh_geometry(open_case(solved).read_mesh(0)).cell_centres
    np.testing.assert_allclose(FoamFieldFile(result / "0.5/U").internal_field, centres, atol=1e-8)
    reader = pyvista.POpenFOAMReader(result / "fields.foam")
    reader.case_type = "decomposed"
    seen = reader.read()["internalMesh"]
    np.testing.assert_allclose(seen.cell_data["U"], seen.cell_centers().points, atol=0.02)
    assert seen.n_cells == 120


@pytest.mark.parametrize("form", ["ascii", "big-endian 64/32", "no arch", "binary faceList"])
def test_openfoam_reads_the_results_of_a_foreign_build(tmp_path, form):
    result = tmp_path / "result"
    write_centres_as_velocity(open_case(write_case(tmp_path / "case", FORMS[form])), result)
    execute("postProcess", "-func", "mag(U)", cwd=result)
    speed = FoamFieldFile(result / "0.5/mag(U)").internal_field
    assert speed[1] == pytest.approx(np.linalg.norm([3.5, 0.5, 0.125]), rel=1e-14)
    seen = pyvista.OpenFOAMReader(result / "fields.foam").read()["internalMesh"]
    assert seen.cell_data["U"][1].tolist() == [3.5, 0.5, 0.125]
