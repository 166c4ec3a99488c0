"""A model with inputs as C, MATLAB and FMU, and its fields as arrays."""

import ctypes
import shutil
import subprocess

import fmpy
import numpy as np
import pytest
import pyvista
from fmpy.validation import validate_fmu
from foamlib import FoamCase
from numpy.testing import assert_allclose
from scipy.io import loadmat
from support import processes
from support.flows import decompose, wave_case
from support.systems import circle, random_family, tapped_oscillator

import foamrom
from foamrom.model.export.writers import export_c, export_fmu, export_mat
from foamrom.model.feedback.law import Law

pytestmark = [pytest.mark.openfoam, pytest.mark.xdist_group("whatif")]


@pytest.fixture(params=["driven", "small"])
def model(request):
    if request.param == "small":
        return random_family(4).model()
    return foamrom.load(request.getfixturevalue("driven") / "case")


def compiled(model, folder, law=None):
    export_c(model, folder / "model.c", law)
    flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O1", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "model.c", "-o", "model.so", "-lm"], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "model.so"))
    return lambda name, *values: getattr(library, f"foamrom_{name}")(
        *(ctypes.c_double(v) if isinstance(v, float) else ctypes.c_void_p(v.ctypes.data) for v in values)
    )


@pytest.mark.compiler
def test_the_filter_in_c_agrees_with_python(model, tmp_path):
    call, r, names = compiled(model, tmp_path), model.modes, model.output_map.names
    estimator, memory, step = model.estimator(names), np.zeros(10**5), 0.3 * model.time_scale
    inputs = {item.name: lambda t: 1 + 0.1 * t for item in model.inputs}

    def given(time):
        return (np.array([1 + 0.1 * time]), np.array([0.1])) if inputs else ()

    call("filter_reset", memory)
    for n in range(4):
        y = np.array(list(model.outputs(model.training[0].states[n], inputs, [0.0]).values()))
        y[1::2] = np.nan
        if n:
            call("filter_predict", memory, *given((n - 1) * step), step)
        call("filter_correct", memory, *given(n * step), y, 0.05, step * bool(n))
        assert_allclose(memory[:r], estimator.update(n * step, y, inputs), atol=1e-8)
    assert_allclose(memory[r : r + r * r], estimator.covariance.ravel(), atol=1e-8)


@pytest.mark.compiler
def test_the_filter_in_c_searches_for_the_phase_as_python_does(tmp_path):
    model, memory = tapped_oscillator(), np.zeros(10**3)
    call, estimator, truth = compiled(model, tmp_path), model.estimator(["tap"]), circle(0.8, 0.36, 2.64, periods=4)
    signal = model.outputs(truth.states)["tap"] + 0.02 * np.random.default_rng(0).standard_normal(120)
    signal[20:40], step = np.nan, float(truth.times[1])
    call("filter_reset", memory)
    for n in range(13, 120):
        if n > 13:
            call("filter_predict", memory, step)
        call("filter_correct", memory, signal[n : n + 1], 0.05, {13: 0.0, 40: 21 * step}.get(n, step))
        assert_allclose(memory[:2], estimator.update(n * step, signal[n : n + 1]), atol=1e-8)


@pytest.mark.compiler
def test_the_law_in_c_agrees_with_python(driven, tmp_path):
    model, random = foamrom.load(driven / "case"), np.random.default_rng(0)
    law = Law(np.ones(1), np.array([0.2]), 0.1, *random.standard_normal((1, 16)), 0.2 * random.standard_normal((1, 16)))
    inputs, rates = np.array([1.1]), np.zeros(1)
    compiled(model, tmp_path, law)("law", model.initial_state, inputs, rates)
    assert_allclose(rates, law.rates(model.initial_state, inputs))


@pytest.mark.compiler
def test_fmpy_validates_and_simulates_the_unit(model, tmp_path):
    path = str(tmp_path / "model.fmu")
    assert export_fmu(model, path) and not validate_fmu(path)
    start, inputs = model.start_time, {item.name: 1.1 for item in model.inputs}
    found = fmpy.simulate_fmu(path, start_time=start, stop_time=start + 0.2, output_interval=0.05, start_values=inputs)
    states = model.predict(found["time"], rtol=1e-13, inputs=inputs)
    for name, values in (model.outputs(states) | {"a2": states[:, 1]}).items():
        assert_allclose(found[name], values, rtol=1e-9, atol=1e-9)


def test_the_mat_file_holds_the_factors(driven, tmp_path):
    model = foamrom.load(driven / "case")
    export_mat(model, tmp_path / "model.mat")
    m = loadmat(tmp_path / "model.mat")
    z = np.vstack([1.1 - m["u0"], [[0.3]], m["a0"]])
    fine = m["Cf"] + m["Lf"] @ z + m["Qf"] @ np.kron(z, z)
    slope = m["C"] + m["L"] @ z + m["Q"] @ np.kron(z, z) + m["T"] @ (m["Jf"] @ fine + m["Jzf"] @ np.kron(z, fine))
    assert_allclose(slope[:, 0], model.rhs(model.initial_state, {"left": 1.1}, {"left": 0.3}), atol=1e-10)


def test_fields_and_meshes_are_in_the_order_of_the_undecomposed_case(tmp_path):
    whole = wave_case(tmp_path / "whole", (8, 6, 4))
    parts = decompose(shutil.copytree(whole, tmp_path / "parts"), (2, 1, 2))
    foamrom.run(FoamCase(parts), "fit", modes=6, pressure_projection=False)
    basis, snapshot = foamrom.load_basis(FoamCase(parts)), FoamCase(whole)["1.1"]
    state = basis.project(snapshot)
    assert_allclose(basis.project(parts / "processor1/1.1"), state, atol=1e-10)
    fields, grid = basis.fields(state), basis.to_pyvista(state)
    assert_allclose(fields["U"], snapshot["U"].internal_field, atol=1e-6)
    assert_allclose(fields["p"], snapshot["p"].internal_field, atol=2e-3)
    assert basis.fields([state, state])["U"].shape == (2, grid.n_cells, 3)

    processes.execute("postProcess", "-func", "writeCellVolumes", "-time", "1.1", cwd=whole)
    assert_allclose(grid.compute_cell_sizes()["Volume"], snapshot["V"].internal_field, rtol=0.1)
    (whole / "whole.foam").touch()
    theirs = pyvista.OpenFOAMReader(whole / "whole.foam").read()["internalMesh"]
    assert grid.n_points == theirs.n_points and np.array_equal(grid.cell_data["U"], fields["U"])
    assert_allclose(grid.cell_centers().points, theirs.cell_centers().points, atol=0.02)


def test_a_row_of_a_prediction_has_its_own_inputs_and_a_plain_one_is_warned_of(driven):
    model, basis = foamrom.load(driven / "case"), foamrom.load_basis(driven / "case")
    states = model.predict(np.linspace(4, 5, 11), basis.project(4), start_time=4, inputs={"left": lambda t: t / 4})
    whole = basis.fields(states)
    for row in (basis.fields(states[-1]), basis.to_pyvista(states[-1]).cell_data):
        assert_allclose(row["U"], whole["U"][-1], atol=1e-12)
        assert_allclose(row["p"], whole["p"][-1], atol=1e-12)
    assert_allclose(model.outputs(states[-1])["right_flowRate"], 1.25)
    with pytest.warns(UserWarning, match="those of the start"):
        assert np.abs(basis.fields(np.array(states[-1]))["U"] - whole["U"][-1]).max() > 0.1


def test_the_basis_has_its_modes_and_takes_a_time_of_its_case_after_a_move(tmp_path):
    foamrom.run(wave_case(tmp_path / "first"), "fit", modes=4, pressure_projection=False)
    case = (tmp_path / "first").rename(tmp_path / "moved")
    basis = foamrom.load_basis(case / "rom")
    state = basis.project(case / "0.165")
    assert all(np.array_equal(basis.project(time), state) for time in (0.165, 3 * 0.055 + 3e-17, "0.165"))
    with pytest.raises(foamrom.FoamromError, match=r"0\.17"):
        basis.project(0.17)
    assert_allclose(basis.modes["U"][1], FoamCase(case / "rom/modes")["1"]["UMode2"].internal_field)
    swings = foamrom.load(case).training[0].states.std(axis=0)
    assert_allclose(basis.singular_values[:4] / basis.singular_values[0], swings / swings[0], rtol=0.05)
