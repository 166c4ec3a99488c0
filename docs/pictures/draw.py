"""Draws the manual's pictures. Usage: python draw.py DEMO POROUS TURNING

These are output folders: of `foamrom demo`, of tutorials/porous, and of a turning cylinder that has been checked.
The pyvista picture needs a display, or `xvfb-run`.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyvista

import foamrom
from foamrom.parallel.communicator import Communicator
from foamrom.views.report.drawing import INK, MODEL_COLOURS
from foamrom.workflow.settings.layers import resolve
from foamrom.workflow.stages.report_stage import gather
from foamrom.workflow.workspace import Workspace

HERE, BLUE = Path(__file__).parent, MODEL_COLOURS["eapg-matrix"]
plt.rcParams.update(
    {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False, "axes.titlelocation": "left"}
)


def content_of(output):
    work = Workspace(output, resolve(output, {}, {"output": str(output)}), Communicator())
    work.records = work.store.current({})
    return gather(work)


def save(figure, name):
    figure.savefig(HERE / name, dpi=100, pil_kwargs={"optimize": True})


def show(axes, view, values, title, **style):
    axes.imshow(np.append(values, np.nan)[view.pixels], origin="lower", extent=view.extent[:4], **style)
    axes.set(title=title, xticks=[], yticks=[], facecolor="0.6", frame_on=True)
    axes.spines[:].set_visible(False)


def modes(content):
    view, figure = content.views[0], plt.figure(figsize=(9, 3.9), layout="constrained")
    rows = figure.subplots(4, 2)
    show(rows[0, 0], view, view.basis[:, 0, 0], "The mean flow, Ux")
    rows[0, 1].set_axis_off()
    rows[0, 1].text(0, 0.4, "U(x, t) = mean + a₁(t) × mode 1 + a₂(t) × mode 2 + …", size=11)
    for mode, (left, right) in enumerate(rows[1:], 1):
        limit = np.abs(view.basis[:, 1, mode]).max()
        show(left, view, view.basis[:, 1, mode], f"Mode {mode}, Uy", cmap="RdBu_r", vmin=-limit, vmax=limit)
        right.plot(content.times, content.reference[:, mode - 1], ".-", color=INK, linewidth=0.6, markersize=3)
        right.set(
            ylabel=f"a{'₁₂₃'[mode - 1]}", ylim=1.1 * np.abs(content.reference).max() * np.array([-1, 1]), xticks=[]
        )
    save(figure, "modes.png")


def models(content, output):
    figure, panels = plt.subplots(1, 4, figsize=(9, 2.5), layout="constrained", sharex=True, sharey=True)
    words = "No memory", "Memory", "Fitted", "Fitted matrix"
    size = np.abs(content.reference[:, 0]).max()
    for axes, (name, colour), text in zip(panels, MODEL_COLOURS.items(), words, strict=False):
        model = foamrom.load(output, name)
        periods = np.linspace(0, 25, 1500)
        try:
            states = model.predict(model.start_time + model.period * periods, 0.7 * model.initial_state)
        except foamrom.BlowUpError as error:
            states = error.states
        axes.plot(periods, states[:, 0] / size, color=colour, linewidth=0.8)
        axes.axhspan(-1, 1, color="0.9", zorder=0)
        verdict = content.summary["models"][name]["verdict"]
        axes.set(title=f"{name}\n{text}: {verdict}", xlabel="Periods", ylim=(-2.2, 2.2))
    panels[0].set_ylabel("a₁ over the solver's amplitude")
    save(figure, "models.png")


def checked(content, name, curve, unit):
    run = content.checks[0]
    film, figure = content.check_films[run.case], plt.figure(figsize=(9, 3.9), layout="constrained")
    fields, curves = (part.subplots(count) for part, count in zip(figure.subfigures(1, 2), (2, 2), strict=True))
    for axes, speeds, title in zip(fields, film.speeds[-1], ("Solver, |U| at the end", "foamrom"), strict=False):
        show(axes, film, speeds, title, vmin=0, vmax=film.speeds[-1, 0].max())
    ((label, values),) = run.inputs.items()
    curves[0].plot(run.times, values, color=INK)
    curves[0].set(title="An input that training never saw", ylabel=f"{label} in {unit}")
    curves[1].plot(run.times, run.predicted[curve], color=BLUE, linewidth=2)
    curves[1].plot(run.times, run.solver[curve], "--", color=INK, linewidth=0.9)
    curves[1].set(title="foamrom (blue) and solver (dashed)", xlabel="t in s", ylabel=curve)
    save(figure, name)


def with_pyvista(output):
    model, basis = foamrom.load(output), foamrom.load_basis(output)
    states = model.predict([190.0], basis.project(output.parent / "160"), start_time=160, inputs={"inlet": 1.1})
    plotter = pyvista.Plotter(off_screen=True, window_size=(800, 440))
    plotter.add_mesh(basis.to_pyvista(states[0], {"inlet": 1.1}), scalars="U", lighting=False)
    plotter.view_xy()
    plotter.camera.zoom(1.55)
    plotter.screenshot(HERE / "walk-pyvista.png")


if __name__ == "__main__":
    demo, porous, turning = (Path(word).absolute() for word in sys.argv[1:])
    modes(content_of(demo))
    models(content_of(demo), demo)
    checked(content_of(porous), "walk-check.png", "a₁", "m/s")
    checked(content_of(turning), "what-if.png", "Cl", "rad/s")
    with_pyvista(porous)
