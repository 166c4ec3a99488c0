"""Blocks and boundary pressures, from a case's files."""

from dataclasses import replace

import numpy as np
import pytest
from support.flows import box_mesh, new_case, write_snapshot, write_text

import foamrom
from foamrom.basis.training import MANY_MODES, Decisions, Training
from foamrom.model.variables import Block, Variables
from foamrom.parallel.communicator import Communicator
from foamrom.workflow.preparation.case_pod import pod_of_cases
from foamrom.workflow.settings.layers import dictionary_layer, resolve
from foamrom.workflow.workspace import Workspace


def test_blocks_and_variables_are_found_by_name():
    variables = Variables(5, ("jet",), (Block("U", "U", 3), Block("T", "T", 3, joined_to="U"), Block("s", "s", 2)))
    names = np.array(variables.names)
    assert names[variables.of_block("T")].tolist() == ["1", "jet", "a1", "a2", "a3"]
    assert names[variables.of_block("s")].tolist() == ["1", "jet", "a4", "a5"]
    assert names[1:][variables.place("d(jet)/dt")] == "d(jet)/dt"
    assert replace(Variables(5), modes=2) == Variables(2, (), (Block("U", "U", 2),))
    with pytest.raises(ValueError, match="do not add up"):
        replace(variables, modes=4)


def test_a_training_that_was_stored_without_decisions_has_those_of_its_kind():
    training = Training((), np.ones(1), points=1, dimensions=2, volume=1.0, speed=1.0)
    assert training.decisions == Decisions() and replace(training, time_scale=2.0).decisions == MANY_MODES


@pytest.mark.parametrize("space", ["mesh", "cartesian"])
def test_each_field_gets_a_block_of_its_own_modes(tmp_path, space):
    mesh = box_mesh((6, 5, 1))
    case = new_case(tmp_path / "case", mesh)
    free = dict.fromkeys(("left", "right", "bottom", "top"), "zeroGradient")  # Or their values would be inputs.
    for time in range(1, 41):
        wave = np.array([np.cos(0.4 * time), np.sin(0.4 * time)])
        write_snapshot(
            case, mesh, time, "U", lambda x, wave=wave: (x * wave[0] + x[:, [1, 0, 2]] ** 2 * wave[1]) * (1, 1, 0), free
        )
        write_snapshot(case, mesh, time, "T", lambda x, wave=wave: 300 + x[:, 0] * wave[0], free)
    write_text(case / "system/foamromDict", "transport { T { D 0.1; } }")
    settings = resolve(case, dictionary_layer(case), {"output": str(tmp_path), "space": space})
    work = Workspace(case, settings, Communicator())
    pod = pod_of_cases(work.open_cases(), work.snapshot_reader(), work.build_sampling(), work.settings)
    assert [part.block for part in pod.parts] == [Block("U", "U", 2), Block("T", "T", 1)]
    states = pod.series[0].views["T"].reference.states
    rebuilt = pod.parts[1].basis[:30, 0] @ np.vstack([np.ones(40), states.T])
    exact = 300 + np.outer(work.load_mesh().centres[:30, 0], np.cos(0.4 * np.arange(1, 41)))
    np.testing.assert_allclose(rebuilt, exact, rtol=0, atol=1e-9)


@pytest.mark.parametrize("projecting", [True, False])
def test_a_total_pressure_brakes_the_inflow_of_a_small_model(tmp_path, projecting):
    """A plug in a duct of length 1 obeys du/dt = p0 - u²/2. With p0 = 2, that is u = 2 tanh t."""
    mesh = box_mesh((10, 3, 1), top="symmetryPlane", bottom="symmetryPlane")
    case = new_case(tmp_path, mesh)
    for time in (np.arange(5, 45) / 20).tolist():
        speed = 2 * np.tanh(time)
        free = {"left": "zeroGradient", "right": "zeroGradient"}
        write_snapshot(case, mesh, time, "U", lambda x, speed=speed: 0 * x + (speed, 0, 0), free)
        write_snapshot(
            case, mesh, time, "p", lambda x, speed=speed: (1 - x[:, 0]) * (2 - speed**2 / 2), {"left": "totalPressure"}
        )
    summary = foamrom.run(case, "fit", pressure_projection=projecting)
    assert summary["modes"] == 1 and summary["models"]["galerkin"]["trainingRmsError"] < 1e-4
