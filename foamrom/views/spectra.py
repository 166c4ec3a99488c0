"""SPOD and DMD as tables, in files and on the terminal. Each function takes the entry `spectra` of summary.json."""

from pathlib import Path
from typing import Any

from foamrom.views.files import write_table

_WAVE = "Real cos(2 pi frequency s) - Imag sin(2 pi frequency s), times exp(growthRate s), where s = t - time"


def write_tables(spectra: dict[str, Any], folder: Path) -> None:
    spod = spectra["spod"]
    dmd = spectra["dmd"]
    notes = {
        "cases": spectra["cases"],
        "stretches": spectra["stretches"],
        "step": spectra["step"],
        "energy": f"mean square over volume and time, of which the fluctuation has {spectra['energy']:.12g}",
    }
    energies = {f"energy{k}": column for k, column in enumerate(zip(*spod["energies"], strict=True), 1)}
    write_table(
        folder / "spod.dat",
        f"SPOD of {spectra['field']}: the energies of its leading modes, and of all",
        notes | {key: spod[key] for key in ("block", "blocks", "confidence")},
        {"frequency": spod["frequencies"], **energies, "total": spod["totals"]},
    )
    lists = {
        "frequency": "frequencies",
        "growthRate": "growthRates",
        "uncertainty": "uncertainties",
        "energy": "energies",
    }
    write_table(
        folder / "dmd.dat",
        f"DMD of {spectra['field']}: its waves, strongest first",
        notes | {key: dmd[key] for key in ("rank", "inARow")},
        {"number": range(1, len(dmd["energies"]) + 1)} | {head: dmd[key] for head, key in lists.items()},
    )
    heads = ("name", "frequency", "growthRate", "energy", "time")
    write_table(
        folder / "modes.dat",
        "The modes in this case",
        {"wave": _WAVE},
        {head: [mode[head] for mode in spectra["modes"]] for head in heads},
    )


def spectra_text(spectra: dict[str, Any]) -> str:
    spod = spectra["spod"]
    width = max(len(mode["name"]) for mode in spectra["modes"])
    lines = [
        f"Results are in {spectra['output']}/spectra",
        "",
        f"{spectra['snapshots']} snapshots of {spectra['field']}, {spectra['step']:.6g} s apart. "
        f"SPOD: {spod['blocks']} block(s) of {spod['block']}, which resolve {spod['frequencies'][1]:.3g} Hz. "
        f"DMD: rank {spectra['dmd']['rank']}.",
        "",
        f"{'mode':<{width}}  frequency, Hz  energy, %  growth rate, 1/s  uncertainty, 1/s",
    ]
    for mode in spectra["modes"]:
        share = 100 * mode["energy"] / spectra["energy"]
        of_dmd = f"  {mode['growthRate']:16.4g}  {mode['uncertainty']:16.2g}" if mode["method"] == "DMD" else ""
        lines.append(f"{mode['name']:<{width}}  {mode['frequency']:13.6g}  {share:9.3g}{of_dmd}")
    return "\n".join(lines)
