"""The schemes that the solver used."""

from contextlib import suppress

from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.times import Time
from foamrom.openfoam.syntax.dictionary import read_dictionary
from foamrom.openfoam.syntax.values import as_items, is_number, look_up, word_of

# What each scheme amounts to where the flow is smooth. All others move waves as the central one does.
_SMOOTH_FORMS = {"LUST": "LUST", "QUICK": "QUICK"} | dict.fromkeys(
    ("linearUpwind", "vanLeer", "vanAlbada", "MUSCL"), "linearUpwind"
)


def read_convection_scheme(case: Case) -> str:
    """One of linear, linearUpwind, LUST and QUICK. Linear where fvSchemes does not tell."""
    schemes = None
    with suppress(FoamromError):
        schemes = read_dictionary(case.path / "system" / "fvSchemes", case.path).get("divSchemes")
    if not isinstance(schemes, dict):
        return "linear"
    words = [str(item) for item in as_items(look_up(schemes, "div(phi,U)") or schemes.get("default", ""))]
    after_gauss = words[words.index("Gauss") + 1 :] if "Gauss" in words else []
    return _SMOOTH_FORMS.get("".join(after_gauss[:1]).removesuffix("V"), "linear")


def read_time_stepping(case: Case, time: Time) -> tuple[float, float]:
    """In seconds: how long after the middle of a step the solver takes its equation, and how old its flux is."""
    controls, schemes, solution = (
        read_dictionary(case.path / "system" / name, case.path) for name in ("controlDict", "fvSchemes", "fvSolution")
    )
    written = case.copy.find(0, f"{time.name}/uniform/time")
    step = (written.read_entries()[0] if written else controls).get("deltaT")
    listed = schemes.get("ddtSchemes")
    words = as_items(look_up(listed, "ddt(U)") or listed.get("default")) if isinstance(listed, dict) else ()
    name, last = next((word for word in words if word != "bounded"), None), words[-1:]
    off_centring = {"Euler": 0.0, "backward": 1.0, "CrankNicolson": last[0] if last else None}.get(str(name))
    if not is_number(step) or not is_number(off_centring):
        raise FoamromError(f"{case.path / 'system'}: deltaT or the ddt scheme cannot be read.")
    loop = solution.get("PIMPLE") if word_of(controls, "application") not in ("pisoFoam", "icoFoam") else None
    outer = loop.get("nOuterCorrectors", 1) if isinstance(loop, dict) else 1
    return step * (1 / (1 + off_centring) - 0.5), step * (outer == 1)
