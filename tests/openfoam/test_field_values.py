"""Function objects as either fork spells and names them. test_outputs.py has their values."""

import pytest
from support.flows import box_mesh, new_case, write_snapshot, write_text

from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.setup.field_values import read_field_values
from foamrom.openfoam.setup.function_objects import function_objects

SURFACE = "f { type surfaceFieldValue; %s }"
VOLUME = "f { type volFieldValue; %s }"


@pytest.fixture
def read(tmp_path):
    mesh = box_mesh((2, 2, 1))
    write_snapshot(new_case(tmp_path, mesh), mesh, 1, "U", lambda points: points)
    write_text(tmp_path / "constant/polyMesh/cellZones", "1(core { type cellZone; cellLabels 1(0); })")
    write_text(tmp_path / "constant/polyMesh/faceZones", "1(cut { type faceZone; faceLabels 1(0); flipMap 1(1); })")

    def read(text, fork):
        write_text(tmp_path / "system/controlDict", f"far 30; side left; functions {{\n{text}\n}}")
        if fork == "org":
            write_text(tmp_path / "constant/physicalProperties", "nu 1;")
            write_text(tmp_path / "system/controlDict", "far 30; side left;")
            write_text(tmp_path / "system/functions", text)
        values, notes = read_field_values(open_case(tmp_path), {"U": 3, "p": 1, "T": 1})
        return {" ".join(value.names): str(value) for value in values}, notes

    return read


@pytest.mark.parametrize(
    ("fork", "text", "expected"),
    [
        ("org", "#includeFunc patchFlowRate(name=q, patch=right)", {"q": "sum of phi on right"}),
        (
            "org",
            "#includeFunc patchAverage(patch=$side, p)",
            {"patchAverage(p,patch=left)": "areaAverage of p on left"},
        ),
        ("org", "#includeFunc patchAverage(name=left, T)", {"patchAverage(T,name=left)": "areaAverage of T on left"}),
        ("org", "#includeFunc faceZoneFlowRate(faceZone=cut, funcName=q)", {"q": "sum of phi on cut"}),
        ("org", "#includeFunc volAverage(name=mean, T)", {"mean": "volAverage of T on all cells"}),
        ("org", "#includeFunc volIntegrate(name=s, cellZone=core, field=p)", {"s": "volIntegrate of p on core"}),
        (
            "org",
            SURFACE % 'patches ("top|bottom"); operation average; weightField phi; fields (T U);',
            {
                "f_T": "average of T on bottom top, weighted by phi",
                "f_Ux f_Uy f_Uz": "average of U on bottom top, weighted by phi",
            },
        ),
        ("org", VOLUME % "select all; cellZone core; operation sum; fields (p);", {"f": "sum of p on all cells"}),
        ("com", "#includeFunc patchAverage(name=left,p)", {"patchAverage(name=left,p)": "areaAverage of p on left"}),
        (
            "com",
            SURFACE % "regionType patch; name ends; names (left right); operation sum; weightField T; fields (p);",
            {"f": "sum of p on left right"},
        ),
        ("com", SURFACE % "enabled no; regionType patch; name left; operation max; fields (p);", {}),
    ],
)
def test_what_a_function_object_measures(read, fork, text, expected):
    assert read(text, fork) == (expected, [])


@pytest.mark.parametrize(
    ("fork", "text", "cause"),
    [
        ("com", SURFACE % "regionType patch; name left; operation max; fields (p);", "operation max"),
        ("com", SURFACE % "regionType patch; name left; operation absWeightedSum; fields (p);", "absWeightedSum"),
        ("com", SURFACE % "regionType patch; name left; operation sum; postOperation mag; fields (p);", "mag"),
        ("com", SURFACE % "regionType patch; name left; operation sum; fields (k);", "for k"),
        ("com", SURFACE % "regionType patch; name nowhere; operation sum; fields (p);", "nowhere"),
        ("com", SURFACE % "regionType patch; name front; operation sum; fields (p);", "empty"),
        ("com", SURFACE % "regionType sampledSurface; name left; operation sum; fields (p);", "sampledSurface"),
        ("com", VOLUME % "operation weightedSum; weightFields (T p); fields (p);", "weight T p"),
        ("com", VOLUME % 'operation sum; scaleFactor #calc "2"; fields (p);', "scaleFactor"),
        ("org", VOLUME % "cellZone { type box; } operation sum; fields (p);", "cellZone"),
        ("org", SURFACE % "faceZone cut; operation sum; fields (phi);", "orientedSum"),
        ("org", "#includeFunc patchDifference(name=f, patch1=left, patch2=right, p)", "fieldValueDelta"),
        ("org", "#includeFunc cellMaxMag(name=f, U)", "maxMag"),
        ("org", "#includeFunc triSurfaceAverage(name=f, triSurface=plane.obj, p)", "sampledSurface"),
    ],
)
def test_one_that_cannot_be_modelled_is_named_with_the_cause(read, fork, text, cause):
    values, (note,) = read(text, fork)
    assert not values and "function object f is" in note and cause in note


@pytest.mark.parametrize(
    ("file", "arguments", "folder", "name"),
    [
        ("functions", "name=body", "", "body"),
        ("functions", "\n  magUInf = $far,\n  CofR=$centre\n", "", "loads(magUInf=30,CofR=(00.50))"),
        ("functions", 'patches=("wall.*" lid)', "", "loads(patches=(wall.*lid))"),
        ("controlDict", "magUInf=$far", "", "loads(magUInf=$far)"),
        ("controlDict", "magUInf=$far", "loads(magUInf=30)", "loads(magUInf=30)"),
    ],
)
def test_an_included_function_has_the_name_of_its_folder(tmp_path, file, arguments, folder, name):
    call = f"#includeFunc loads({arguments})\n"
    write_text(tmp_path / "system/loads", "type forceCoeffs;")
    write_text(tmp_path / "system/controlDict", "far 30.0; centre (0 0.5 0);")
    with (tmp_path / "system" / file).open("a") as stream:
        stream.write(call if file == "functions" else f"functions {{ {call} }}")
    (tmp_path / "postProcessing" / folder).mkdir(parents=True)
    assert list(function_objects(tmp_path)[0]) == [name]


def test_the_columns_of_a_table_name_their_outputs(read, tmp_path):
    read(SURFACE % "patch left; operation average; weightField phi; fields (p U);", "org")
    scalar, vector = read_field_values(open_case(tmp_path), {"U": 3, "p": 1})[0]
    assert [scalar.output_of(column) for column in ("average(p)", "average(phi,p)", "Area")] == ["f_p", "f_p", None]
    assert [vector.output_of(column) for column in ("average(U)y", "average(p)")] == ["f_Uy", None]
