"""The report: one HTML page that needs no other file."""

from functools import cache
from importlib.resources import files
from pathlib import PurePath

from jinja2 import Environment, StrictUndefined, Template

from foamrom import __version__
from foamrom.openfoam.names import VELOCITY
from foamrom.views.report import plots
from foamrom.views.report.advice import (
    advise,
    count,
    estimated_fields,
    further_errors,
    leading_field,
    listed,
    number,
    percent,
    telling_outputs,
)
from foamrom.views.report.animation import Animation, animation
from foamrom.views.report.content import LEADING_MODES, Content, Film
from foamrom.views.report.curves import curves_figure, pulsation_figure, shaft_frequencies
from foamrom.views.report.drawing import MODEL_COLOURS, embedded, house_style
from foamrom.views.report.field_pictures import basis_gallery, error_gallery, scalar_gallery
from foamrom.views.report.spectra_plots import spectra_figure
from foamrom.views.report.vortices import vortex_gallery

_TABULATED_MODES = 10
_MOST_PROBE_PANELS = 12
_MOST_OUTPUT_PANELS = 6
# Each adds about a megabyte.
_MOST_CHECK_FILMS = 3
_MOST_FILMED_FIELDS = 2


@cache
def _template() -> Template:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"number": number, "percent": percent, "count": count, "listed": listed}
    environment.filters["folder"] = lambda path: PurePath(path).name
    return environment.from_string((files("foamrom.views.report") / "page.html").read_text("utf-8"))


def render_page(content: Content) -> str:
    summary = content.summary
    truncation = enumerate(plots.truncation_errors(content.singular_values).tolist(), 1)
    field = leading_field(summary)
    is_steady = field != VELOCITY
    check_films = list(content.check_films.items())[-_MOST_CHECK_FILMS:]
    film = content.film
    return _template().render(
        version=__version__,
        content=content,
        summary=summary,
        advice=advise(summary, content.default_model),
        estimated=estimated_fields(summary.get("estimate", {})),
        field=field,
        is_steady=is_steady,
        further_errors=further_errors(summary),
        colours=MODEL_COLOURS,
        leading=min(LEADING_MODES, summary["modes"]),
        most_probe_panels=_MOST_PROBE_PANELS,
        truncation={r: error for r, error in truncation if r <= _TABULATED_MODES or r == summary["modes"]},
        basis_galleries=[basis_gallery(view, is_steady) for view in content.views],
        error_galleries=[error_gallery(view, content) for view in content.views if not is_steady],
        scalar_galleries=[scalar_gallery(film, name) for name in film.scalars] if film else [],
        vortices=content.volume and vortex_gallery(content.volume, content.chosen),
        films=_animations(film, is_steady) if film else [],
        check_films={case: _animations(one, is_steady) for case, one in check_films},
        shaft_frequencies=shaft_frequencies(content.pulsation) if content.pulsation else {},
        plots=_plots(content),
    )


def _animations(film: Film, is_steady: bool) -> list[Animation]:
    fields = list(film.scalars) if is_steady else [VELOCITY, *film.scalars]
    return [animation(film, field) for field in fields[:_MOST_FILMED_FIELDS]]


def _plots(content: Content) -> dict[str, str]:
    """Those that this result has the data for."""
    summary = content.summary
    # Otherwise the prediction is one of the free runs, which have their own plot.
    is_new = (
        not summary["prediction"].get("isReplay", summary["prediction"]["atCaseNu"])
        or content.prediction_times[-1] > content.times[-1]
    )
    coefficients = {plots.coefficient_label(k): row for k, row in enumerate(content.coefficients.T)}
    varying = [(name, content.outputs[name]) for name in telling_outputs(content.outputs, summary.get("scalars", ()))]
    with house_style():
        figures = {
            "errors": plots.error_figure(summary),
            "growth": plots.error_growth_figure(content),
            "coefficients": plots.coefficient_figure(content),
            "orbits": plots.orbit_figure(content),
            "floquet": plots.floquet_figure(summary["models"]),
            "prediction": plots.prediction_figure(content, coefficients if is_new else {}),
            "forces": plots.prediction_figure(content, content.forces),
            "probes": plots.prediction_figure(content, dict(list(content.probes.items())[:_MOST_PROBE_PANELS])),
            "outputs": plots.prediction_figure(content, dict(varying[:_MOST_OUTPUT_PANELS])),
            "sweep": plots.sweep_figure(summary["sweep"]) if "sweep" in summary else None,
            "curves": curves_figure(summary["inputSweep"]) if "inputSweep" in summary else None,
            "pulsation": pulsation_figure(content.pulsation, content.chosen) if content.pulsation else None,
            "spectra": spectra_figure(summary["spectra"]) if "spectra" in summary else None,
            "singular": plots.singular_value_figure(content.singular_values, summary["modes"]),
            "costs": plots.cost_figure(summary),
        }
        figures |= {
            f"check{k}": plots.comparison_figure(run.times, run.predicted, run.inputs | run.solver, run.model)
            for k, run in enumerate(content.checks)
        }
        figures |= {
            name: plots.comparison_figure(one.times, one.ours, one.theirs, content.default_model)
            for name, one in content.comparisons.items()
        }
        return {name: embedded(figure) for name, figure in figures.items() if figure}
