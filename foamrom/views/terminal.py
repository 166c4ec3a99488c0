"""Results as plain text."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

from foamrom.openfoam.names import VELOCITY
from foamrom.views.report.advice import estimated_fields, first_sentence, further_errors, leading_field

_ERRORS = {
    "heldOutRmsError": "RMS held out",
    "trainingRmsError": "RMS training",
    "heldOutError": "held out²",
    "romError": "ROM²",
    "totalError": "total²",
    "reconstructionError": "reconstruction",
}
_SWEEP = {
    "nu": "nu",
    "Re": "Re",
    "frequency": "frequency",
    "St": "St",
    "energy": "energy",
    "meanDrag": "mean Cd",
    "liftAmplitude": "Cl amplitude",
}
_MOST_COLUMNS = 6


def model_table(summary: dict[str, Any]) -> str:
    _, lead = first_sentence(summary, (summary["headline"] or {}).get("model"))
    passive = "".join(f", {count} of {name}" for name, count in summary.get("passiveModes", {}).items())
    heading = f"Errors in %, with {summary['modes']} modes{passive}. "
    heading += f"RMS is the error of {leading_field(summary)} over its fluctuation"
    if any("newSignalError" in model for model in summary["models"].values()):
        columns = {"newSignalError": "RMS new signal"}
        heading += ", estimated from the training runs; foamrom check measures it"
    else:
        columns = _ERRORS
        if any(model.get("recordRmsError") is not None for model in summary["models"].values()):
            columns = {"recordRmsError": "RMS record"} | columns
            heading += " in the whole record"
        heading += ", in one run through the record" if (summary["headline"] or {}).get("of") == "forecast" else ""
        heading += ", in this case alone" if summary["with"] else ""
        heading += f"; ² marks the paper's squared errors (truncation {percent_text(summary['truncationError'])})"
    models = summary["models"]
    first, *others = ((head, {name: model.get(key) for name, model in models.items()}) for key, head in columns.items())
    scalars = [(f"RMS of {field}", errors) for field, errors in further_errors(summary).items()]
    shown = dict([first, *scalars, *others])
    rows = [
        [name, *(percent_text(errors[name]) for errors in shown.values()), model["verdict"]]
        for name, model in models.items()
    ]
    return f"{lead}\n\n{heading}:\n" + text_table(["model", *shown, "verdict"], rows)


def sweep_table(sweep: dict[str, Any]) -> str:
    rows = [[*(number_text(point[key]) for key in _SWEEP), point["verdict"]] for point in sweep["points"]]
    text = text_table([*_SWEEP.values(), "verdict"], rows)
    text += "\n\nHere attracting means only that a run arrives on a stable cycle: there are no data to match."
    if not sweep["leaveOneOut"]:
        return text + "\nTrain on three or more cases (-with) to get a leave-one-out error."
    rows = [
        [
            number_text(case["nu"]),
            *(percent_text(case[key]) for key in ("periodError", "energyError", "romError")),
            f"{case['verdict']}, extrapolated" if case["extrapolated"] else case["verdict"],
        ]
        for case in sweep["leaveOneOut"]
    ]
    heading = "Leave-one-out errors in %, each from a memory fit without that case (the basis still holds it):"
    return f"{text}\n\n{heading}\n" + text_table(["nu", "period", "energy", "ROM", "verdict"], rows)


def input_sweep_table(sweep: dict[str, Any]) -> str:
    held = "".join(f", {name} = {value:.6g}" for name, value in sweep["held"].items())
    parts = [f"Mean ± RMS swing by {sweep['input']} in {sweep['unit']}, at nu = {sweep['nu']:g}{held}:"]
    names = sweep["varying"]
    for start in range(0, max(len(names), 1), _MOST_COLUMNS // 2):
        heads = names[start : start + _MOST_COLUMNS // 2]
        rows = [
            [
                f"{point['value']:.6g}",
                *(_mean_and_swing(point, name) for name in heads),
                point["verdict"] + (", extrapolated" if point["extrapolated"] else ""),
            ]
            for point in sweep["points"]
        ]
        parts.append(text_table([sweep["input"], *heads, "verdict"], rows))
    if solved := sweep.get("solver"):
        heads = names[: _MOST_COLUMNS // 2]
        rows = [
            [
                ", ".join(f"{name} = {value:.6g}" for name, value in point["inputs"].items()),
                *(
                    f"{number_text(point['means'].get(name))} ({number_text(point['modelMeans'].get(name))})"
                    for name in heads
                ),
                PurePath(point["case"]).name,
            ]
            for point in solved
        ]
        parts.append("The solver's means where a run held its inputs, and the model's there in brackets:")
        parts.append(text_table(["at", *heads, "run"], rows))
    return "\n\n".join(parts)


def _mean_and_swing(point: dict[str, Any], name: str) -> str:
    return f"{point['means'][name]:.6g} ± {point['swings'][name]:<8.3g}" if point["means"] else "-"


def info_text(info: dict[str, Any]) -> str:
    times = info["times"]
    corners = " ".join("(" + " ".join(map(number_text, corner)) + ")" for corner in info["box"])
    rows = {
        "case": info["case"],
        "layout": f"{info['layout']}, {info['subdomains']} subdomain(s)",
        "mesh": f"{info['cells']} cells, {info['dimensions']}D, volume {info['volume']:.6g}, box {corners}",
        "patches": ", ".join(f"{name} ({patch[VELOCITY] or patch['type']})" for name, patch in info["patches"].items()),
        "nu": number_text(info["nu"]),
        "times": f"{len(times)}, from {times[0]:.10g} to {times[-1]:.10g}" if times else "none",
        "fields": " ".join(info["fields"]) or "none",
    }
    lines = [f"{name:<8} {text}" for name, text in rows.items()]
    lines += ["", "Equations:", *(f"  {text}" for text in info["equations"])] if info["equations"] else []
    lines += [f"Left out: {text}" for text in info["leftOut"] if text not in info["warnings"]]
    lines += ["", *(f"Stops a model: {text}" for text in info["problems"])]
    lines += [*info["notes"], *map(input_text, info["inputs"]), *(f"Warning: {text}" for text in info["warnings"])]
    if not info["problems"]:
        lines.append("Nothing seen here stops a model.")
    return "\n".join(lines)


def text_table(heads: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The first and last columns are words, and flush left."""
    widths = [max(map(len, column)) for column in zip(heads, *rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:]), row[-1]]) for row in (heads, *rows)
    )


def number_text(value: float | None) -> str:
    return "-" if value is None else f"{value:.5g}"


def percent_text(fraction: float | None) -> str:
    return "-" if fraction is None else f"{100 * fraction:.3g}"


def input_text(entry: dict[str, Any]) -> str:
    text = f"Input {entry['name']} ({entry['field']}): from {entry['low']:.5g} to {entry['high']:.5g} {entry['unit']}"
    return f"{text}, repeating every {entry['period']:.9g} s" if entry.get("period") else text


def check_table(check: dict[str, Any]) -> str:
    first, last = check["times"]
    measure = (
        "the training's fluctuation (this run hardly moves)" if check.get("atRest") else "the solver's fluctuation"
    )
    heading = f"RMS errors in % of {measure}, from t = {first:.8g} to {last:.8g} at nu = {check['nu']:g}:"
    # What the inputs set is right but for rounding.
    errors = {name: error and round(error, 7) for name, error in check["rmsErrors"].items()}
    names = list(errors)
    tables = []
    for start in range(0, len(names), _MOST_COLUMNS):
        heads = names[start : start + _MOST_COLUMNS]
        row = [check["model"], *(percent_text(errors[name]) for name in heads), ""]
        tables.append(text_table(["model", *heads, ""], [row]))
    return f"\n{heading}\n" + "\n\n".join(tables)


def estimate_text(estimate: dict[str, Any]) -> str:
    lines = [f"The estimate from {len(estimate['sensors'])} signal(s) is in {estimate['output']}/estimate"]
    for name, errors in estimated_fields(estimate).items():
        rms, basis, inside = (percent_text(errors[key]) for key in ("rmsError", "basisRmsError", "withinTwoSigma"))
        lines.append(
            f"After two periods {name} is off by {rms}% RMS (the modes miss {basis}%); {inside}% is within 2 sigma."
        )
    for name, error in estimate.get("angleErrors", {}).items():
        lines.append(f"The angle of {name} is off by {error:.2g} rad RMS, with the blades numbered as in the truth.")
    return "\n".join(lines)
