"""One case, written by OpenFOAM in each of its forms, gives one model."""

import shutil

import pytest
from support.flows import decompose
from support.processes import execute
from support.results import operator_gap

import foamrom


@pytest.fixture(scope="module")
def reference(waves, tmp_path_factory):
    output = tmp_path_factory.mktemp("reference")
    foamrom.run(waves, "fit", modes=4, output=output)
    return output


@pytest.mark.openfoam
@pytest.mark.parametrize("form", ["binary", "ascii", "ascii gzip", "decomposed", "collated", "collated ascii"])
def test_every_form_gives_the_same_model(case, reference, tmp_path, form):
    controls = case / "system/controlDict"
    text = controls.read_text().replace("writePrecision 14", "writePrecision 10")
    text = text.replace("binary", "ascii") if "ascii" in form else text
    controls.write_text(text + "writeCompression on;" * ("gzip" in form))
    if "decomposed" in form or "collated" in form:
        decompose(case, (2, 2, 1), *["-fileHandler", "collated"] * ("collated" in form))
    else:
        execute("foamFormatConvert", cwd=case)
    assert len(list(case.glob("**/2.2/U.gz" if "gzip" in form else "**/2.2/U"))) == (4 if form == "decomposed" else 1)

    foam_file = shutil.move(case, tmp_path / "écoulement n°1") / "case.foam"
    foam_file.touch()
    foamrom.run(foam_file, "reconstruct", modes=4, model="galerkin")
    assert operator_gap(reference, foam_file.with_name("rom")) < 1e-6
    assert foamrom.info(foam_file.with_name("rom") / "fields")["cells"] == foamrom.info(foam_file)["cells"] == 90
