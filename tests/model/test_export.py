import ctypes
import shutil
import subprocess

import fmpy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat
from support.systems import random_family

from foamrom.model.export.writers import export_c, export_fmu, export_mat

DRIVER = r"""
#include <stdio.h>
#define FOAMROM_DECLARATIONS_ONLY
#include "model.c"

static void show(const double *values, int count)
{
    for (int i = 0; i < count; ++i) printf("%.17g ", values[i]);
    puts("");
}

int main(void)
{
    double a[FOAMROM_MODES], slope[FOAMROM_MODES], y[FOAMROM_OUTPUTS + 1];
    foamrom_reset(a);
    foamrom_rhs(a, slope);
    show(slope, FOAMROM_MODES);
    for (int n = 0; n < 1000; ++n) foamrom_step(a, 2e-4);
    show(a, FOAMROM_MODES);
    foamrom_outputs(a, y);
    show(y, FOAMROM_OUTPUTS);
    for (int k = 0; foamrom_output_names[k]; ++k) printf("%s ", foamrom_output_names[k]);
    puts("");
    return FOAMROM_START_TIME != 5.0;
}
"""


@pytest.mark.compiler
@pytest.mark.parametrize(("name", "names"), [("galerkin", ()), ("eapg-matrix", ("Cd", "probe0_p"))])
def test_the_c_file_agrees_with_python(tmp_path, name, names):
    model = random_family(8, names).model(name)
    export_c(model, tmp_path / "model.c")
    (tmp_path / "main.c").write_text(DRIVER)
    flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O2"]
    subprocess.run(["cc", *flags, "main.c", "model.c", "-o", "main"], cwd=tmp_path, check=True)
    *numbers, labels = subprocess.check_output([tmp_path / "main"], text=True).splitlines()
    slope, state, outputs = (np.array(line.split(), dtype=float) for line in numbers)

    expected = model.predict([model.start_time + 0.2], rtol=1e-14)[0]
    assert_allclose(slope, model.rhs(model.initial_state), rtol=0, atol=1e-12)
    assert_allclose(state, expected, rtol=0, atol=1e-12)
    assert_allclose(outputs, list(model.outputs(expected).values()), rtol=0, atol=1e-12)
    assert tuple(labels.split()) == names


def test_the_mat_file_holds_the_tensors_as_columns_and_matrices(tmp_path):
    model = random_family(4).model()
    export_mat(model, tmp_path / "model.mat")
    m = loadmat(tmp_path / "model.mat")
    a = m["a0"]
    slope = m["C"] + m["L"] @ a + m["Q"] @ np.kron(a, a) + m["K"] @ np.kron(a, np.kron(a, a))
    outputs = m["Cy"] + m["Ly"] @ a + m["Qy"] @ np.kron(a, a)
    assert_allclose(slope, model.rhs(model.initial_state)[:, None])
    assert_allclose(outputs[:, 0], list(model.outputs(model.initial_state).values()))
    assert_allclose(m["T"], model.memory_length)
    assert [name.item() for name in m["outputs"].ravel()] == ["Cd", "probe0_p"]
    assert (m["t0"].item(), m["nu"].item(), m["period"].item()) == (5.0, 0.3, 0.7)


@pytest.mark.compiler
def test_two_units_link_together_from_their_sources_under_their_own_names(tmp_path):
    names = {"one.fmu": "one", "2 pumps.fmu": "m_2_pumps"}
    for file, identifier in names.items():
        export_fmu(random_family(3).model(), tmp_path / file)
        shutil.unpack_archive(tmp_path / file, tmp_path / identifier, "zip")
        assert fmpy.read_model_description(tmp_path / file).coSimulation.modelIdentifier == identifier
        assert ctypes.CDLL(tmp_path / identifier / f"binaries/linux64/{identifier}.so").fmi2Instantiate
    sources = [f"{identifier}/sources/unit.c" for identifier in names.values()]
    subprocess.run(["cc", "-std=c99", "-shared", "-fPIC", *sources, "-o", "both.so"], cwd=tmp_path, check=True)
    both = ctypes.CDLL(tmp_path / "both.so")
    assert both.one_fmi2DoStep and both.m_2_pumps_fmi2DoStep and not hasattr(both, "fmi2DoStep")
