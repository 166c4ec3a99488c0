import base64
import json
import re
import shutil
import sys
from dataclasses import replace
from html import unescape
from io import BytesIO
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image
from support.flows import wave_case
from support.processes import python
from support.results import field_of

import foamrom
from foamrom.parallel.communicator import world
from foamrom.views.report import plots
from foamrom.views.report.advice import percent
from foamrom.views.report.content import View, Volume
from foamrom.views.report.field_pictures import basis_gallery, error_gallery
from foamrom.views.report.page import render_page
from foamrom.views.report.vortices import vortex_gallery
from foamrom.workflow.settings.layers import resolve
from foamrom.workflow.stages.report_stage import gather
from foamrom.workflow.workspace import Workspace


@pytest.fixture(scope="module")
def page(demo_result):
    return (demo_result / "report.html").read_text("utf-8")


@pytest.fixture(scope="module")
def content(demo_result):
    work = Workspace(demo_result.parent, resolve(demo_result.parent, {}, {}), world())
    work.records = work.store.current({})
    return gather(work)


def words(html):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


def part(page, tag, name):
    return re.search(rf'<{tag} id="{name}".*?</{tag}>', page, re.S)[0]


def figures(page):
    return set(re.findall(r'<figure id="(\w+)"', page))


def decoded(address):
    return BytesIO(base64.b64decode(address.split(",")[1]))


def test_the_page_stands_alone(page):
    assert len(page.encode()) < 2e6
    assert not re.search(r"<script|<link|href=|url\(|@import", page)
    addresses = re.findall(r'src="([^"]*)"', page)
    assert len(addresses) == len(figures(page)) + 4 + 9 + 1
    for address in addresses:
        if address.startswith("data:image/svg+xml;base64,"):
            assert ElementTree.parse(decoded(address)).getroot().tag.endswith("svg")
        else:
            assert address.startswith(("data:image/png;base64,", "data:image/gif;base64,"))
            assert len(Image.open(decoded(address)).getcolors()) > 20


def test_the_verdict_comes_first_and_every_figure_follows(page, content):
    error = content.summary["models"]["eapg-matrix"]["heldOutRmsError"]
    first = re.search(r"<h2>(.*?)</h2>", page)[1]
    assert first == f"Use eapg-matrix: it is stable, and its RMS error on the held-out snapshots is {percent(error)}."
    always = {"errors", "growth", "coefficients", "singular", "costs"}
    assert figures(page) == always | {"orbits", "floquet", "prediction", "forces", "probes", "outputs"}


def test_the_table_holds_the_errors_of_the_summary(page, demo_result):
    summary = json.loads((demo_result / "summary.json").read_text())
    keys = ("heldOutRmsError", "heldOutError", "romError", "totalError", "reconstructionError", "rmsError", "maxError")
    rows = [words(row).split() for row in part(page, "table", "models").split("</tr>")[1:-1]]
    assert [row[0] for row in rows] == list(summary["models"])
    for name, *cells in rows:
        shown = [None if cell == "–" else float(cell[:-1]) / 100 for cell in cells[:7]]
        assert shown == pytest.approx([summary["models"][name][key] for key in keys], rel=5e-3)


def test_names_stay_text(page, content):
    assert "<h1>&lt;b&gt;wake &amp; $x^$</h1>" in page and "<b>wake" not in page
    forces = content.summary["forces"] | {"patches": ["<i>hull"]}
    summary = content.summary | {"forces": forces, "warnings": ["patch <u>inlet varies"]}
    odd = render_page(replace(content, summary=summary, probes={"probe0_$x^$": content.forces["Cd"]}))
    assert "&lt;i&gt;hull" in part(odd, "figure", "forces")
    assert "&lt;u&gt;inlet" in part(odd, "section", "verdict")
    assert b">probe0_$x^$<" in decoded(re.search(r'src="(.*?)"', part(odd, "figure", "probes"))[1]).read()


def test_the_plotted_truncation_error_is_that_of_the_basis(content):
    errors = plots.truncation_errors(content.singular_values)
    assert errors[content.summary["modes"] - 1] == pytest.approx(content.summary["truncationError"], rel=1e-6)


def test_the_plotted_forces_are_those_of_the_table(content, demo_result):
    table = np.loadtxt(demo_result / "forceCoeffs.dat")
    assert np.allclose(np.column_stack([content.prediction_times, *content.forces.values()]), table[:, :4])


def test_the_plotted_cycle_is_the_thousandth_period(content, demo_result):
    model = foamrom.load(demo_result)
    late = model.predict(model.start_time + model.period * np.linspace(999, 1000.1, 2000))
    distances = np.linalg.norm(content.runs[model.name].stability.orbit[:, None] - late, axis=2).min(axis=1)
    assert distances.max() < 0.005 * model.state_size


def test_the_error_field_is_shown_at_its_worst_time(content):
    picture = error_gallery(content.views[0], content).pictures[-1]
    assert picture.ends[1] == percent(content.summary["models"]["eapg-matrix"]["maxError"])


def test_pictures_have_their_second_axis_upwards_and_solids_grey():
    basis = np.zeros((3, 3, 2))
    basis[:, 2, 1] = [-2.0, 0.0, 2.0]
    view = View(np.array([0, 2, 1]), np.array([0, 4, 0, 1, 0.5]), np.array([[0, 1], [2, -1]]), basis, None)
    gallery = basis_gallery(view)
    mode = gallery.pictures[1]
    assert (gallery.shape, mode.title, mode.ends) == (4, "Mode 1, z component", ("-2", "2"))
    (high, solid), (low, zero) = np.asarray(Image.open(decoded(mode.image)).convert("RGB"), int)
    assert high[0] > 2 * high[2] and low[2] > 2 * low[0] and zero.min() > 240
    assert np.ptp(solid) == 0 and solid[0] < 200


def test_a_model_that_blows_up_leaves_the_axes_alone(content):
    def exploding(states):
        growth = np.exp(np.linspace(0, 300, len(states)))[:, None]
        return np.where(growth < 1e60, states * growth, np.nan)

    run = content.runs["eapg-matrix"]
    run = replace(run, curve=exploding(run.curve), stability=replace(run.stability, orbit=None))
    wild = replace(content, runs=content.runs | {"eapg-matrix": run}, pictured=len(content.times) - 1)
    for figure in (plots.coefficient_figure(wild), plots.orbit_figure(wild)):
        assert max(np.abs(axes.get_ylim()).max() for axes in figure.axes) < 2 * np.abs(wild.reference).max()
    assert plots.error_growth_figure(wild).axes[0].get_ylim()[1] <= 1e4
    pictures = error_gallery(wild.views[0], wild).pictures
    assert [picture.image is None for picture in pictures] == [False, True, False, True]


def test_a_long_prediction_keeps_its_extremes_and_stays_small(content):
    times = np.linspace(0, 1, 100_000)
    long = replace(content, prediction_times=times)
    (band,) = plots.prediction_figure(long, {"Cl": times * np.sin(9000 * times)}).axes[0].collections
    heights = band.get_paths()[0].vertices[:, 1]
    assert len(heights) < 1000 and [heights.min(), heights.max()] == pytest.approx([-1, 1], abs=2e-3)


@pytest.mark.filterwarnings("error")
def test_48_modes_of_which_every_run_blows_up_at_once(content):
    def lost(states):
        return np.vstack([np.tile(states[:1], 6), np.full((len(states) - 1, 48), np.nan)])

    runs = {
        name: replace(run, curve=lost(run.curve), stability=replace(run.stability, orbit=None))
        for name, run in content.runs.items()
    }
    (view,) = content.views
    blown = dict.fromkeys(("heldOutRmsError", "heldOutError", "romError", "reconstructionError", "maxError"))
    models = {name: model | blown for name, model in content.summary["models"].items()}
    page = render_page(
        replace(
            content,
            summary=content.summary | {"modes": 48, "models": models},
            reference=np.tile(content.reference, 6),
            runs=runs,
            views=[replace(view, basis=np.tile(view.basis, 6)[..., :49])],
            pictured=1,
            prediction_times=content.times[:1],
            forces={"Cd": np.ones(1)},
            outputs={},
            probes={},
        )
    )
    assert "every one blows up" in part(page, "section", "verdict") and "the first 8 of 48 modes" in page
    assert "Mode 8," in page and "Mode 9," not in page


def test_one_mode_with_no_pressure_and_nothing_held_out(tmp_path):
    case = wave_case(tmp_path / "case")
    for path in case.glob("*/p"):
        path.unlink()
    foamrom.run(case, modes=1, hold_out=0, model="galerkin")
    page = (case / "rom/report.html").read_text("utf-8")
    assert figures(page) == {"errors", "growth", "coefficients", "singular", "costs"}
    verdict = words(part(page, "section", "verdict"))
    assert verdict.startswith("No model is accurate") and "No snapshots were held out" in verdict


def test_a_3d_case_at_another_viscosity_after_its_snapshots_are_deleted(tmp_path):
    case = wave_case(tmp_path / "case", (8, 6, 4), snapshots=30)
    foamrom.run(case, stage="reconstruct", modes=4, nu=0.02)
    for folder in (case / "constant", *case.glob("[0-9]*")):
        shutil.rmtree(folder)
    foamrom.run(case, stage="report")
    page = (case / "rom/report.html").read_text("utf-8")
    assert len(set(re.findall(r"Plane ([xyz]) = ", page))) == 2
    assert "The errors on this page are for ν = 0.01, not for that viscosity" in page
    assert "largest error in any cell" not in page
    assert "Vortices: surfaces of Q" in page


def test_the_film_is_the_last_period_of_the_written_fields(content, demo_result, page):
    film, name = content.film, f"{content.film.times[-1]:g}"
    assert np.ptp(film.times) == pytest.approx(content.summary["period"] * 19 / 20, rel=0.05)
    written = [
        field_of(*where).internal
        for where in (
            (demo_result.parent, name, "U"),
            (demo_result / "fields", name, "U"),
            (demo_result / "fields", name, "UError"),
        )
    ]
    np.testing.assert_allclose(film.speeds[-1].max(axis=1), np.linalg.norm(written, axis=2).max(axis=1), rtol=1e-5)
    assert Image.open(decoded(re.search(r'src="(data:image/gif[^"]*)"', page)[1])).n_frames == len(film.times)


def test_vortices_are_drawn_where_they_are_and_left_out_without_vtk(monkeypatch):
    z, y, x = np.indices((12, 14, 40))
    swirl = np.array([30 - (x - centre) ** 2 - (y - 7) ** 2 - (z - 6) ** 2 for centre in (8, 32)], float)
    volume = Volume(np.zeros(3), np.ones(3), np.ones(x.shape, bool), swirl, np.ones_like(swirl))
    images = [np.asarray(Image.open(decoded(one.image)), int) for one in vortex_gallery(volume, "model").pictures]
    places = [np.nonzero(np.ptp(image, axis=2) > 60)[1].mean() / image.shape[1] for image in images]
    assert places[0] < 0.35 and places[1] > 0.65
    monkeypatch.setitem(sys.modules, "vtkmodules.vtkFiltersCore", None)
    assert vortex_gallery(volume, "model") is None


def test_a_sweep_adds_its_plot(demo_result, tmp_path):
    output = shutil.copytree(demo_result, tmp_path / "rom")
    foamrom.sweep(demo_result.parent, "0.0009:0.0011:3", output=output)
    assert "sweep" in figures((output / "report.html").read_text("utf-8"))
    assert Image.open(output / "sweep.png").size[0] > 1000


def test_matplotlib_is_imported_only_to_draw_and_pyplot_never():
    python(
        "-c",
        "import sys, foamrom.workflow.runner; assert 'matplotlib' not in sys.modules;"
        "import foamrom.views.report.page; assert 'matplotlib.pyplot' not in sys.modules",
    )
