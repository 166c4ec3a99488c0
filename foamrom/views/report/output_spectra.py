"""The spectra of the outputs in a long run, beside those of the snapshots."""

from collections.abc import Mapping
from pathlib import Path

from foamrom.arrays import Floats
from foamrom.views.report.drawing import INK, MODEL_COLOURS, house_style, logarithmic, panels

_MOST_PANELS = 12
# Of the highest peak. Anything weaker is off the plots.
_FAINTEST = 1e-7


def save_output_spectra(
    frequencies: Floats, densities: Mapping[str, tuple[Floats, Floats]], model: str, path: Path
) -> None:
    """By output, the `densities` are the model's and the snapshots'."""
    names = list(densities)[:_MOST_PANELS]
    with house_style():
        figure, made = panels(len(names), min(len(names), 3), 1.7)
        for axes, name in zip(made, names, strict=True):
            ours, theirs = densities[name]
            top = max(ours.max(), theirs.max())
            axes.plot(frequencies, theirs, color=INK, label="snapshots")
            axes.plot(frequencies, ours, color=MODEL_COLOURS[model], label=model)
            logarithmic(axes, "y")
            axes.set(title=f"{name}, per Hz", xlabel="Frequency in Hz", xlim=(0, frequencies[-1]))
            axes.set_ylim(max(min(ours.min(), theirs.min()), _FAINTEST * top) / 3, 3 * top)
        made[0].legend()
        figure.savefig(path, format="png", dpi=120)
