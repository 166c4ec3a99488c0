"""Real mpirun on really decomposed cases."""

import shutil

import numpy as np
import pytest
import pyvista
from support import processes
from support.flows import decompose, demo_case, wave_case
from support.results import field_of, gap_between, operator_gap, read_table, summary_of, time_names
from support.spaces import cyclic_pair

import foamrom
from foamrom.workflow.cache.archives import load_result
from foamrom.workflow.results import Assembled

pytestmark = [pytest.mark.mpi, pytest.mark.openfoam, pytest.mark.xdist_group("parallel")]
FORMS = {
    "cartesian": (["-spacing", "0.05"], 1e-10),
    "mesh": (["-pressureProjection", "off"], 1e-10),
    "projection": ([], 1e-7),
}
WRITTEN = ["-spacing", "0.05", "-endTime", "2.3", "-probes", "((0.5 0.5 0.5) (0.9 0.1 0.05))"]
# One across the processor patches needs their values too.
GRADIENT = ["postProcess", "-func", "grad(U)", "-latestTime"]


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    """A 3D case that is periodic along z: whole, and in three parts that cut the periodic direction."""
    root = tmp_path_factory.mktemp("parallel")
    wave_case(root / "whole", (14, 10, 6), **cyclic_pair("back", "front"))
    decompose(shutil.copytree(root / "whole", root / "parts"), (1, 1, 3))
    return root


def run(case, output, ranks, *words, stage="fit"):
    arguments = [stage, "-case", case, "-output", output, "-modes", 4, "-model", "galerkin", *words]
    processes.foamrom(*arguments, *["-parallel"] * (ranks > 1), ranks=ranks)
    assert summary_of(output)["ranks"] == ranks
    return output


def assembled_gap(*outputs):
    return gap_between(*(load_result(output / "work/assemble", Assembled).operators(4) for output in outputs))


@pytest.mark.parametrize("form", FORMS)
def test_operators_do_not_depend_on_the_ranks(cases, tmp_path, form):
    words, tolerance = FORMS[form]
    serial = run(cases / "whole", tmp_path / "serial", 1, *words)
    # The fit is the dear part, and is the root's alone.
    for ranks, stage in [(1, "assemble"), (2, "assemble"), (3, "assemble"), (4, "fit")]:
        parts = run(cases / "parts", tmp_path / str(ranks), ranks, *words, stage=stage)
        assert assembled_gap(serial, parts) < tolerance
    assert operator_gap(serial, parts) < tolerance
    assert assembled_gap(serial, run(cases / "whole", tmp_path / "whole", 3, *words, stage="assemble")) < tolerance


@pytest.fixture(scope="module")
def serial(cases, tmp_path_factory):
    output = run(cases / "whole", tmp_path_factory.mktemp("serial"), 1, *WRITTEN, stage="reconstruct")
    processes.execute(*GRADIENT, cwd=output / "fields")
    return output


@pytest.mark.parametrize(("case", "ranks"), [("parts", 2), ("parts", 4), ("whole", 3)])
def test_written_fields_have_no_seams_and_openfoam_reads_them(cases, serial, tmp_path, case, ranks):
    parallel = run(cases / case, tmp_path / "parallel", ranks, *WRITTEN, stage="run")
    if case == "whole":
        processes.execute(*GRADIENT, cwd=parallel / "fields")
    else:
        assert not time_names(parallel / "fields")
        processes.execute(*GRADIENT, "-parallel", cwd=parallel / "fields", ranks=3)
        for folder, times in [("fields", "2.2:"), ("modes", "1")]:
            processes.execute("reconstructPar", "-time", times, cwd=parallel / folder)
            for processor in (parallel / folder).glob("processor*"):
                shutil.rmtree(processor)
    written = [("fields", "2.3", name) for name in ("U", "p", "grad(U)")]
    for folder, time, name in [*written, ("fields", "2.2", "UError"), ("modes", "1", "UMode4")]:
        ours, theirs = (field_of(output / folder, time, name) for output in (parallel, serial))
        np.testing.assert_allclose(ours.internal, theirs.internal, atol=1e-8)
        # reconstructPar extrapolates a gradient's patches anew, and writes no values for zeroGradient.
        if name != "grad(U)" and (case == "whole" or ours.patches["right"].type != "zeroGradient"):
            np.testing.assert_allclose(ours.patches["right"].values, theirs.patches["right"].values, atol=1e-8)
    for table in ("forceCoeffs.dat", "probes.dat"):
        ours, theirs = (np.array(list(read_table(output / table).values())) for output in (parallel, serial))
        np.testing.assert_allclose(ours, theirs, atol=1e-8)
    images = [pyvista.read(output / "modes/modes.vti")["UMode3"] for output in (parallel, serial)]
    np.testing.assert_allclose(*images, atol=1e-9)
    errors = [summary_of(output)["models"]["galerkin"]["maxError"] for output in (parallel, serial)]
    assert errors[0] == pytest.approx(errors[1])


def test_each_rank_reads_and_writes_its_own_processor_folder_alone(cases, tmp_path):
    words = ["run", "-case", cases / "parts", "-output", tmp_path / "rom", "-model", "galerkin"]
    processes.warm_python(processes.TESTS / "support/watched.py", "reads", tmp_path, *words, ranks=3)
    for rank in range(3):
        parts = {part for line in (tmp_path / str(rank)).read_text().splitlines() for part in line.split("/")}
        assert {part for part in parts if part[:-1] == "processor"} == {f"processor{rank}"}


def test_a_rank_may_own_no_grid_point(cases, tmp_path):
    words = ["-spacing", "0.05", "-box", "(0.5 0 0) (1 1 0.2)"]
    serial = run(cases / "whole", tmp_path / "serial", 1, *words, stage="assemble")
    assert assembled_gap(serial, run(cases / "parts", tmp_path / "parallel", 3, *words, stage="run")) < 1e-10


def test_stages_can_change_their_number_of_ranks(cases, tmp_path):
    for stage, ranks in [("pod", 4), ("assemble", 1), ("fit", 2)]:
        processes.foamrom(stage, "-case", cases / "parts", "-output", tmp_path / "rom", ranks=ranks)
    assert summary_of(tmp_path / "rom")["ranks"] == 4
    foamrom.run(cases / "whole", "fit", output=tmp_path / "serial")
    assert operator_gap(tmp_path / "rom", tmp_path / "serial") < 1e-7


def test_a_closed_domain_and_a_second_case_under_mpi(tmp_path):
    for name, nu in [("first", 0.01), ("second", 0.02)]:
        case = wave_case(tmp_path / name, (40, 30, 1), nu=nu, conditions={"right": "noSlip"})
        for file in case.glob("*/p"):
            file.unlink()
    outputs = [run(tmp_path / "first", tmp_path / f"on{n}", n, "-with", tmp_path / "second") for n in (1, 3)]
    assert operator_gap(*outputs) < 1e-7 and summary_of(outputs[1])["with"][0]["nu"] == 0.02


def test_a_real_flow_gives_the_same_fitted_model_on_four_ranks(tmp_path):
    case = demo_case(tmp_path / "case")
    serial = foamrom.run(case, "fit", output=tmp_path / "serial")
    processes.warm_python("-m", "foamrom", "fit", cwd=decompose(case, (2, 2, 1)), ranks=4)
    assert operator_gap(tmp_path / "serial", case / "rom") < 1e-10
    ours, theirs = (summary["models"]["eapg-matrix"]["heldOutError"] for summary in (summary_of(case / "rom"), serial))
    assert ours == pytest.approx(theirs, rel=0.01)


@pytest.mark.parametrize("damaged", [[2], [1, 2], [0, 1, 2]])
def test_a_failure_on_any_rank_is_printed_once_and_ends_all(cases, tmp_path, damaged):
    case = shutil.copytree(cases / "parts", tmp_path / "case")
    for rank in damaged:
        (case / f"processor{rank}/1.1/U").write_bytes(b"")
    done = processes.foamrom("run", cwd=case, ranks=3, status=1)
    assert done.stderr.count("foamrom: error") == 1 and "/1.1/U" in done.stderr and "Traceback" not in done.stderr


def test_a_wrong_call_is_printed_once():
    done = processes.foamrom("run", "-mode", "3", ranks=3, status=2)
    assert done.stderr.count("Did you mean '-modes'?") == 1


def test_grid_points_are_shared_evenly_and_keep_their_values():
    code = """
import numpy as np, scipy.sparse
from foamrom.discretisation.cartesian.sampling import Handover
from foamrom.discretisation.stencil import Stencil
from foamrom.parallel.communicator import world
comm, everything = world(), np.arange(103)
found = [everything[everything % 5 > 1], everything[:0], everything[0::5], everything[1::5]]
handover = Handover.plan(comm, found[comm.rank])
own = handover.move(found[comm.rank])
assert len(own) in (25, 26) and (np.diff(own) > 0).all()
assert np.array_equal(handover.move(np.outer(found[comm.rank], [1.0, -2.0])), np.outer(own, [1, -2]))
assert sorted(np.concatenate(comm.all_gather(own))) == list(everything)
# Each rank interpolates from a field of another length, and the points' new owners must get the same values.
random = np.random.default_rng(comm.rank)
matrix = scipy.sparse.random_array((len(found[comm.rank]), 9 + comm.rank), density=0.3, random_state=random).tocsr()
field, (weights, halo) = random.normal(size=(9 + comm.rank, 3)), handover.move_weights(Stencil.from_matrix(matrix))
assert np.allclose(weights.times(np.vstack([field, halo.fetch(field)])), handover.move(matrix @ field), atol=1e-14)
"""
    processes.warm_python("-c", code, ranks=4)


def test_ranks_take_turns_so_that_a_loop_is_compiled_once(tmp_path, monkeypatch):
    code = """
import numpy as np
from numba.core.event import install_recorder
from foamrom.lanes import move_columns
from foamrom.parallel.communicator import world
world().barrier()
with install_recorder("numba:compile") as recorder:
    move_columns(np.ones((2, 2)), 0, np.ones((2, 2)), 0, 1, True)
assert world().sum(int(bool(recorder.buffer))) == 1
"""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    processes.python("-c", code, ranks=3)
