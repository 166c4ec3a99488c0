"""The pump that `foamrom new` writes, meshed and solved by OpenFOAM."""

import math
import re

import numpy as np
import pytest
from foamlib import FoamCase
from support.cylinder import set_entries
from support.processes import execute

from foamrom.openfoam.running.templates import write_template

pytestmark = pytest.mark.openfoam


@pytest.mark.parametrize(("preset", "directions"), [("turbulent", 2), ("turbulent3d", 3)])
def test_the_mesh_is_sound_and_the_blades_take_up_room(tmp_path, preset, directions):
    write_template("pump", tmp_path, preset)
    execute("blockMesh", cwd=tmp_path)
    report = execute("checkMesh", cwd=tmp_path).stdout
    assert "Mesh OK" in report and "severely" not in report and f"Mesh has {directions} solution" in report
    area = float(re.search(r"Total volume = (\d\.\d+)", report)[1]) / 0.016
    # A blade is a lens of 3 mm, about 85 mm long, and a vane one of 46 mm.
    assert math.pi * (0.19**2 - 0.035**2) - area == pytest.approx(2 / 3 * 0.003 * (5 * 0.085 + 7 * 0.046), rel=0.05)


def test_the_impeller_turns_and_drives_the_flow(tmp_path):
    write_template("pump", tmp_path)
    set_entries(tmp_path / "system/controlDict", endTime=0.005, writeInterval=0.005)
    execute("blockMesh", cwd=tmp_path)
    execute("pimpleFoam", cwd=tmp_path)
    fluxes = FoamCase(tmp_path)[-1]["phi"].boundary_field
    assert [fluxes[name].value.sum() for name in ("statorAMI", "outlet")] == pytest.approx([-0.033, 0.033], rel=1e-3)
    # Euler's equation with Wiesner's slip. The start, and the blades' thickness, are worth a quarter at most.
    slip = 1 - math.sqrt(math.sin(math.radians(34))) / 5**0.7
    swirl = 15 * slip - 0.033 / (2 * math.pi * 0.1 * 0.016) / math.tan(math.radians(34))
    moments = (tmp_path / "postProcessing/forces/0/moment.dat").read_text().splitlines()[-1]
    assert -float(re.search(r"(\S+)\)", moments)[1]) == pytest.approx(0.033 * 0.1 * swirl, rel=0.25)
    taps = np.loadtxt(tmp_path / "postProcessing/taps/0/p")[-1, 1:]
    assert len(taps) == 6 and np.abs(taps).max() < 15**2
