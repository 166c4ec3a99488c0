"""The spectra of SPOD and DMD, from the entry `spectra` of summary.json."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from foamrom.arrays import Floats
from foamrom.views.report.drawing import GREY, INK, MODEL_COLOURS, frame, house_style, logarithmic, panels

_COLOURS = (MODEL_COLOURS["eapg-matrix"], MODEL_COLOURS["eapg"], MODEL_COLOURS["apg"])
_ORDINALS = ("first", "second", "third")
#: Of the strongest energy. Anything weaker is off the plots.
_FAINTEST = 1e-7


def spectra_figure(spectra: dict[str, Any]) -> Figure:
    figure, (by_blocks, energies, rates) = panels(3, 1, 2.0)
    _draw_spod(by_blocks, spectra)
    _draw_dmd(energies, rates, spectra)
    highest = _highest_frequency(spectra)
    for axes in (by_blocks, energies, rates):
        axes.set(xlabel="Frequency in Hz", xlim=(-0.01 * highest, 1.01 * highest))
    for axes, method in ((by_blocks, "SPOD"), (energies, "DMD")):
        for mode in spectra["modes"]:
            if mode["method"] == method and not mode["name"].endswith("Second"):
                place = mode["frequency"], 100 * mode["energy"] / spectra["energy"]
                number = mode["name"].removeprefix(spectra["field"] + method.capitalize())
                axes.annotate(number, place, (0, 5), textcoords="offset points", ha="center")
    return figure


def _highest_frequency(spectra: dict[str, Any]) -> float:
    """A little beyond the last at which there is something to see."""
    seen = [mode["frequency"] for mode in spectra["modes"]]
    for method, key in (("spod", "totals"), ("dmd", "energies")):
        energies = np.array(spectra[method][key])
        seen += np.compress(energies >= _FAINTEST * energies.max(), spectra[method]["frequencies"]).tolist()
    return min(1.1 * max(seen), 0.5 / spectra["step"])


def _energy_axis(axes: Axes, shares: Floats) -> None:
    top = shares.max() or 1.0
    logarithmic(axes, "y", "%")
    axes.set(ylim=(max(shares.min(), _FAINTEST * top) / 3, 10 * top))


def _draw_spod(axes: Axes, spectra: dict[str, Any]) -> None:
    spod = spectra["spod"]
    shares = 100 * np.array(spod["energies"])[:, : len(_ORDINALS)] / spectra["energy"]
    _energy_axis(axes, shares)
    if not spectra["isPeriodic"]:
        band = np.outer(spod["confidence"], shares[:, 0])
        axes.fill_between(spod["frequencies"], *band, color=_COLOURS[0], alpha=0.15, linewidth=0, label="95% band")
    for curve, colour, ordinal in zip(shares.T, _COLOURS, _ORDINALS, strict=False):
        axes.plot(spod["frequencies"], curve, color=colour, label=f"{ordinal} mode")
    axes.set_title(
        f"Share of the energy: SPOD of {spectra['field']}, from {spod['blocks']} block(s) of {spod['block']} snapshots"
    )
    axes.legend(loc="upper right", ncols=4)


def _draw_dmd(energies: Axes, rates: Axes, spectra: dict[str, Any]) -> None:
    dmd = spectra["dmd"]
    shares = 100 * np.array(dmd["energies"]) / spectra["energy"]
    is_shown = shares >= _FAINTEST * shares.max()
    shares = shares[is_shown]
    frequencies, growth, is_confirmed = (
        np.array(dmd[key])[is_shown] for key in ("frequencies", "growthRates", "areConfirmed")
    )
    _energy_axis(energies, shares)
    energies.vlines(frequencies, energies.get_ylim()[0], shares, GREY, linewidth=0.8)
    rates.axhline(0.0, color=GREY, linewidth=0.8)
    sizes = 6 + 60 * (shares / (shares.max() or 1.0)) ** 0.25
    for chosen, fill, label in ((is_confirmed, INK, "found in both halves"), (~is_confirmed, "white", "uncertain")):
        if chosen.any():
            energies.scatter(frequencies[chosen], shares[chosen], 20, fill, edgecolors=INK, zorder=3, label=label)
            rates.scatter(frequencies[chosen], growth[chosen], sizes[chosen], fill, edgecolors=INK, zorder=3)
    # A wave that changes by a hundredth in the whole record is steady, and should look it.
    least = 0.01 / (spectra["snapshots"] * spectra["step"])
    rates.set(title="Growth rate in 1/s, of the same waves", ylim=frame(np.append(growth, [-least, least]), 0.1))
    energies.set_title(f"Share of the energy: DMD of {spectra['field']}, of rank {dmd['rank']}")
    energies.legend(loc="upper right", ncols=2)


def save_spectra_picture(spectra: dict[str, Any], path: Path) -> None:
    with house_style():
        spectra_figure(spectra).savefig(path, format="png", dpi=120)
