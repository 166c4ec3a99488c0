"""Which copy of a case is read, and which of its times."""

import pickle
import shutil

import pytest
from openfoam.small_cases import BINARY, FORMS, collate, put, replace_in, write_case, write_mesh

from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import open_case
from foamrom.workflow.preparation.cases import with_used_times


def names(case):
    return [time.name for time in case.times]


def decomposed(root, times=("0", "1", "2"), form=BINARY, parts=3):
    for rank in range(parts):
        write_case(root / f"processor{rank}", form, times)
    return root


def test_time_names(tmp_path):
    times = ["-1", "0", "1e-05", "0.30000000004", "2", "10"]
    write_case(tmp_path, times=[*times, "0.orig", "nan", "inf", "1_0", "1e999"])
    put(tmp_path / "0.1/p", "")
    put(tmp_path / "5", "a file")
    case = open_case(tmp_path)
    assert [(time.name, time.value) for time in case.times] == [(name, float(name)) for name in times]
    assert (case.layout, case.decomposed, case.subdomains, case.notes, case.warnings) == (
        "serial",
        False,
        1,
        (),
        (),
    )


def test_one_time_under_two_names(tmp_path):
    case = open_case(write_case(tmp_path, times=["1", "1.0"]))
    assert [time.name for time in case.times] == ["1.0"] and "twice, such as 1 and 1.0" in case.warnings[0]


def test_a_foam_file_in_a_folder_with_spaces_and_accents(tmp_path):
    root = write_case(tmp_path / "mon étude [2]")
    case = pickle.loads(pickle.dumps(open_case(put(root / "case.foam", ""))))
    assert (case.path, case.read_mesh(0).cell_count) == (root, 3)
    assert case.field_file(0, case.times[1], "U") == root / "1/U"
    assert sorted(case.mesh_files(0)) == sorted((root / "constant/polyMesh").iterdir())


def test_a_mesh_without_times_opens(tmp_path):
    assert open_case(write_case(tmp_path, times=[])).times == ()


@pytest.mark.parametrize(
    ("file", "given", "cause"),
    [
        ("x", "absent", "does not exist"),
        ("x", "x", "neither a folder nor a .foam file"),
        ("x", ".", "not an OpenFOAM case"),
        ("system/controlDict", ".", "Mesh and solve the case first"),
        ("constant/solid/polyMesh/points", ".", "regions solid"),
    ],
)
def test_what_is_no_case(tmp_path, file, given, cause):
    put(tmp_path / file, "")
    with pytest.raises(FoamromError, match=cause):
        open_case(tmp_path / given)


@pytest.mark.parametrize(
    ("reconstructed", "layout", "note"),
    [
        ("01", "decomposed", "Reading the decomposed copy (processor0 to processor2), which has 3 times"),
        ("012", "decomposed", "the undecomposed copy has 3"),
        ("0123", "serial", "Reading the undecomposed copy, which has 4 times"),
    ],
)
def test_the_copy_with_more_times_is_read(tmp_path, reconstructed, layout, note):
    case = open_case(write_case(decomposed(tmp_path), times=reconstructed))
    assert case.layout == layout
    assert note in case.notes[0]


def test_a_broken_decomposed_copy_matters_only_if_it_has_more_times(tmp_path):
    shutil.rmtree(decomposed(tmp_path) / "processor1")
    with pytest.raises(FoamromError, match="the folder of processor 1 is missing"):
        open_case(write_case(tmp_path, times="01"))
    case = open_case(write_case(tmp_path))
    assert case.layout == "serial" and "is incomplete" in case.notes[0]


def test_processors_without_their_mesh_are_not_passed_over(tmp_path):
    shutil.rmtree(decomposed(tmp_path) / "processor0/constant")
    with pytest.raises(FoamromError, match="processor0: has times but no constant/polyMesh"):
        open_case(write_case(tmp_path, times="0"))


def test_a_missing_last_processor_shows_in_the_patches(tmp_path):
    boundary = decomposed(tmp_path, parts=2) / "processor1/constant/polyMesh/boundary"
    replace_in(boundary, b"type patch;", b"type processor; myProcNo 1; neighbProcNo 2;")
    with pytest.raises(FoamromError, match="A processor folder is missing"):
        open_case(tmp_path).read_mesh(1)
    with pytest.raises(FoamromError, match="one part of a decomposed mesh"):
        open_case(tmp_path / "processor1").read_mesh(0)


def test_a_run_that_switched_to_collated_files(tmp_path):
    part = write_case(tmp_path / "part", BINARY, times="34")
    shutil.rmtree(part / "constant")
    case = open_case(collate(decomposed(tmp_path / "case"), [part] * 3, "processors3"))
    assert names(case) == list("01234")
    layout = case.read_mesh(2).layout
    assert [len(case.read_field(2, time, "U", layout).internal) for time in case.times] == [3] * 5


def test_a_subdomain_needs_only_its_own_files(tmp_path):
    case = open_case(decomposed(tmp_path))
    for rank in (0, 2):
        shutil.rmtree(tmp_path / f"processor{rank}")
    assert case.read_field(1, case.times[2], "U", case.read_mesh(1).layout).internal.shape == (3, 3)


def cut(path, keep):
    path.write_bytes(path.read_bytes()[:keep])


@pytest.mark.parametrize("form", ["ascii", "binary", "ascii gzip"])
@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("name", ["U", "p"])
@pytest.mark.parametrize(
    "harm",
    [
        lambda path: shutil.rmtree(path.parent),
        lambda path: path.unlink(),
        lambda path: cut(path, 0),
        lambda path: cut(path, 130),
        lambda path: cut(path, -83),
    ],
    ids=["no folder", "no file", "empty", "cut early", "cut late"],
)
def test_an_incomplete_last_time_is_skipped(tmp_path, form, rank, name, harm):
    harm(next((decomposed(tmp_path, form=FORMS[form]) / f"processor{rank}/2").glob(f"{name}*")))
    case = open_case(tmp_path)
    assert names(case) == ["0", "1"]
    assert "The last time, 2, is incomplete" in case.warnings[0] and f"processor{rank}" in case.warnings[0]


def test_a_last_directory_that_is_still_empty(tmp_path):
    (write_case(tmp_path) / "3").mkdir()
    case = open_case(tmp_path)
    assert names(case) == ["0", "1", "2"] and "3/U: the file is missing" in case.warnings[0]


def test_a_last_time_without_the_closing_comment_is_whole(tmp_path):
    cut(write_case(tmp_path) / "2/U", -81)
    assert names(open_case(tmp_path)) == ["0", "1", "2"]


@pytest.mark.parametrize("rank", [0, 1])
def test_an_earlier_time_missing_on_one_processor(tmp_path, rank):
    shutil.rmtree(decomposed(tmp_path) / f"processor{rank}/1")
    with pytest.raises(FoamromError, match=f"processor{rank}: time 1 is missing"):
        open_case(tmp_path)


def test_a_mesh_in_the_first_time_replaces_the_constant_one(tmp_path):
    write_mesh(write_case(tmp_path) / "0/polyMesh", normal=0)
    case = open_case(tmp_path)
    assert case.read_mesh(0).points[:, 0].max() == 0.25
    assert case.mesh_changes == () and "time directory 0" in with_used_times(case, None).notes[-1]
