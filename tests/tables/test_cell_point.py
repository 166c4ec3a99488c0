import numpy as np
import pytest
from support.flows import box_mesh, new_case, warp, warp_plane, write_snapshot
from support.processes import execute

from foamrom.discretisation.cartesian.slices import probe_cells
from foamrom.discretisation.mesh.cell_point import cell_point_weights
from foamrom.discretisation.mesh.local_mesh import load_local_mesh
from foamrom.discretisation.mesh.mesh_fields import read_extended
from foamrom.openfoam.case.directory import open_case
from foamrom.parallel.communicator import Communicator


@pytest.mark.openfoam
@pytest.mark.parametrize(("counts", "move"), [((5, 4, 3), warp), ((6, 5, 1), warp_plane)])
def test_the_weights_give_what_openfoams_probes_do(tmp_path, counts, move):
    outline, random = box_mesh(counts, move), np.random.default_rng(0)
    new_case(tmp_path, outline)
    write_snapshot(tmp_path, outline, "1", "U", lambda places: random.standard_normal(places.shape))
    places = random.uniform(0.02, 0.98, (30, 3))
    listed = " ".join("({} {} {})".format(*place) for place in places)
    with open(tmp_path / "system/controlDict", "a") as controls:
        controls.write(
            'functions { taps { type probes; libs ("libsampling.so"); fields (U); interpolationScheme cellPoint;'
            f"probeLocations ({listed}); }} }}"
        )
    execute("postProcess", "-field", "U", "-time", "1", cwd=tmp_path)
    row = next(tmp_path.glob("postProcessing/taps/*/U")).read_text().splitlines()[-1]
    theirs = np.array(row.replace("(", " ").replace(")", " ").split()[1:], float).reshape(-1, 3)

    case = open_case(tmp_path)
    mesh = load_local_mesh(case, Communicator())
    field = read_extended(mesh, case, case.times[0], "U")
    stencils = [cell_point_weights(mesh, [outline], probe_cells(mesh, place), place) for place in places]
    np.testing.assert_allclose([weights @ field[rows] for rows, weights in stencils], theirs, atol=1e-9)
