"""What a model can answer and what it cannot, and the user's own quantities, in words for report and terminal."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import floor, log10
from typing import Any

from foamrom.assessment.tuning import LOST_FORECAST
from foamrom.views.report.advice import (
    MISSING,
    hardest_test,
    is_accurate,
    is_stable,
    listed,
    number,
    percent,
    poor_fields,
    verdict_word,
)

#: A run that ends with a smaller RMS error has followed the record, as it can where a flow has few frequencies.
_FOLLOWED = 0.1
#: Whether the model can, and the sentence.
_Answers = Iterator[tuple[bool, str]]


@dataclass(frozen=True)
class Scope:
    can: list[str]
    cannot: list[str]


def scope_of(summary: dict[str, Any], name: str | None) -> Scope:
    """Of the advised model. One that is visibly wrong on what it was trained for is promised nothing."""
    if name is None:
        return Scope([], [])
    is_forecast = hardest_test(summary, name) == "forecast"
    of_time = _of_forecasts(summary, name) if is_forecast else _of_record(summary, name)
    answers = [*of_time, *_of_long_runs(summary, name), *_of_inputs(summary, name), *_of_viscosity(summary)]
    cannot = [text for is_able, text in answers if not is_able]
    if not is_forecast and not is_accurate(summary, name):
        return Scope([], ["Any detail of the flow: its error shows in a picture.", *cannot])
    if poor := poor_fields(summary, name):
        cannot.insert(0, f"Details of {listed(poor)}: the error shows in a picture.")
    return Scope([text for is_able, text in answers if is_able], cannot)


def _cases(summary: dict[str, Any]) -> list[dict[str, Any]]:
    return [summary, *summary["with"]]


def _of_record(summary: dict[str, Any], name: str) -> _Answers:
    """What it repeats of the solved case."""
    last = number((summary["times"]["heldOut"] or summary["times"]["fit"])[1], 6)
    is_lone = not summary["with"]
    if summary.get("inputs"):
        return
    if summary["period"]:
        length = "for as long as you like" if is_stable(summary, name) else f"up to t = {last}"
        yield True, f"The solved cycle, with a period of {number(summary['period'], 6)} s, at any time and {length}."
        if is_lone:
            yield False, "Anything off that cycle, such as a start-up or a disturbance: a lone cycle is only replayed."
    elif summary["regime"] == "settling":
        yield True, f"How the solved flow settles, up to t = {last}."
        if is_lone:
            yield False, "Another start: a lone run is only replayed."
    else:
        yield True, f"The solved flow, which does not repeat, up to t = {last}."
        yield False, f"The flow after t = {last}, where nothing tests it."
    if len({case["nu"] for case in _cases(summary)}) < len(_cases(summary)):
        yield True, f"Runs that start like its {len(_cases(summary))} training runs. foamrom check tests another."


def _of_forecasts(summary: dict[str, Any], name: str) -> _Answers:
    model = summary["models"][name]
    reach = f"{number(model['horizon'] or model['forecast']['leads'][-1], 3)} s"
    lost = percent(LOST_FORECAST)
    typical = "A longer run is at best typical of the flow, and not the solver's own."
    if not is_accurate(summary, name):
        yield False, f"The flow at a given time: a forecast is off by {lost} after {reach}. {typical}"
    elif model["horizon"] is None:
        yield True, f"Forecasts from a known field (-start). They are off by less than {lost} for {reach} at least."
        yield False, f"The flow more than {reach} after the start: the record is too short to test it. {typical}"
    else:
        yield True, f"Forecasts from a known field (-start). The horizon is {reach}, where they are off by {lost}."
        yield False, f"The flow at a given time beyond that horizon. {typical}"
    if (error := model["heldOutRmsError"]) is not None and error < _FOLLOWED:
        last = number(summary["times"]["heldOut"][1], 6)
        yield True, f"The solved flow in one run up to t = {last}: it is off by {percent(error)} where it is held out."
    if is_stable(summary, name) and (found := model.get("statistics")):
        yield (
            True,
            f"Statistics of a long run (foamrom statistics). Its energy is off by {found['energyError']:.1%}, and its "
            f"mean by {found['meanError']:.1%} of the fluctuation, where the record's own halves would differ by "
            f"{found['energySampling']:.1%} and {found['meanSampling']:.1%}.",
        )


def _of_long_runs(summary: dict[str, Any], name: str) -> _Answers:
    for case in _cases(summary):
        if (result := case["models"][name])["verdict"] != "attracting":
            where = "" if case is summary else f" at ν = {number(case['nu'])}"
            yield False, f"Long runs: it is {verdict_word(summary, name, result['verdict'])}{where}. {result['detail']}"
            return


def _of_inputs(summary: dict[str, Any], name: str) -> _Answers:
    if not (inputs := summary.get("inputs")):
        yield False, "Other boundary values, sources or shaft speeds: it has no inputs. foamrom excite trains them."
        return
    ranges = listed([_input_range(item) for item in inputs])
    if not summary["with"]:
        yield True, f"The response to the one signal that was solved: {ranges}."
        yield False, "Any other signal: a lone run is only replayed. foamrom excite trains it for new ones."
        return
    if hardest_test(summary, name) == "newSignal":
        yield True, f"New signals and held values of {ranges}."
        yield False, "Inputs outside those ranges, or much faster than in its training runs."
    else:
        yield True, f"Runs like its {len(_cases(summary))} training runs, with {ranges}."
        yield False, "Inputs outside those ranges. New signals within them are untested: foamrom check tests one."


def _input_range(item: dict[str, Any]) -> str:
    text = f"{item['name']} from {number(item['low'])} to {number(item['high'])} {item['unit']}".rstrip()
    return f"{text} (repeating every {number(item['period'], 6)} s)" if item.get("period") else text


def _of_viscosity(summary: dict[str, Any]) -> _Answers:
    viscosities = [case["nu"] for case in _cases(summary)]
    low = number(min(viscosities))
    high = number(max(viscosities))
    if low == high:
        yield False, f"Another geometry, or another viscosity than {low} m²/s: -nu extrapolates, and -with adds cases."
    else:
        yield True, f"Viscosities from {low} to {high} m²/s (-nu, foamrom sweep)."
        yield False, "Another geometry, or viscosities outside that range."


def quantity_window(quantities: dict[str, Any]) -> str:
    """`quantities` is that entry of summary.json."""
    first, last = (number(time, 6) for time in quantities["times"])
    if quantities["over"] == "end":
        return f"At t = {last}"
    over = {"cycle": "the last cycle", "heldOut": "the held-out snapshots", "record": "the whole record"}
    return f"Over {over[quantities['over']]}, from t = {first} to {last}"


def quantity_rows(quantities: dict[str, Any]) -> list[list[str]]:
    """The name, the solver's value, the model's, and their difference."""
    return [
        [f"{row['name']}, {row['unit']}" if row["unit"] else row["name"], *_values(row)] for row in quantities["rows"]
    ]


def _values(row: dict[str, Any]) -> list[str]:
    solver = row["solver"]
    model = row["model"]
    if solver is None or model is None:
        return [number(solver), number(model), MISSING]
    difference = model - solver
    if abs(difference) < abs(solver) and not row["isLevel"]:
        return [number(solver), number(model), f"{difference / abs(solver):+.2%}".replace("-0.00", "+0.00")]
    # A temperature needs more digits for its difference to show.
    digits = min(max(floor(log10(abs(solver / difference))) + 2, 4), 6) if solver and difference else 4
    return [number(solver, digits), number(model, digits), f"{difference:+.2g} {row['unit']}".rstrip()]
