"""The schemes that the solver used."""

from dataclasses import dataclass

from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.syntax.parser import read_dictionary
from foamrom.openfoam.syntax.values import as_items, is_number, look_up, word_of

# What each scheme amounts to where the flow is smooth. All others move waves as the central one does.
_SMOOTH_FORMS = {"LUST": "LUST", "QUICK": "QUICK"} | dict.fromkeys(
    ("linearUpwind", "vanLeer", "vanAlbada", "MUSCL"), "linearUpwind"
)


@dataclass(frozen=True)
class ConvectionScheme:
    name: str  # linear, linearUpwind, LUST or QUICK
    #: Where the solver's is another, or cannot be read.
    note: str = ""
    warning: str = ""


def read_convection_scheme(case: Case) -> ConvectionScheme:
    path, advice = (
        case.path / "system" / "fvSchemes",
        "The model takes it as linear: give -convectionScheme for another.",
    )
    try:
        schemes = read_dictionary(path, case.path).get("divSchemes")
    except FoamromError as error:
        return ConvectionScheme("linear", warning=f"The convection scheme cannot be read. {error} {advice}")
    entry = look_up(schemes, "div(phi,U)") or schemes.get("default", "") if isinstance(schemes, dict) else ""
    words = [str(item) for item in as_items(entry)]
    if "Gauss" not in words[:-1]:
        return ConvectionScheme(
            "linear", warning=f"{path}: div(phi,U) cannot be read ({' '.join(words) or 'missing'}). {advice}"
        )
    given = words[words.index("Gauss") + 1]
    name = _SMOOTH_FORMS.get(given.removesuffix("V"), "linear")
    if given.removesuffix("V") == name:
        return ConvectionScheme(name)
    return ConvectionScheme(name, f"The convection scheme {given} is taken as {name}.")


def solver_step(case: Case, time: Time) -> float:
    """The one that led to this time, or else that of controlDict."""
    written, path = case.copy.find(0, f"{time.name}/uniform/time"), case.path / "system/controlDict"
    step = (written.read_entries()[0] if written else read_dictionary(path, case.path)).get("deltaT")
    if not is_number(step) or step <= 0:
        raise FoamromError(f"{path}: deltaT cannot be read.")
    return step


def read_time_stepping(case: Case, time: Time) -> tuple[float, float]:
    """In seconds: how long after the middle of a step the solver takes its equation, and how old its flux is."""
    controls, schemes, solution = (
        read_dictionary(case.path / "system" / name, case.path) for name in ("controlDict", "fvSchemes", "fvSolution")
    )
    step = solver_step(case, time)
    listed = schemes.get("ddtSchemes")
    words = as_items(look_up(listed, "ddt(U)") or listed.get("default")) if isinstance(listed, dict) else ()
    name, last = next((word for word in words if word != "bounded"), None), words[-1:]
    off_centring = {"Euler": 0.0, "backward": 1.0, "CrankNicolson": last[0] if last else None}.get(str(name))
    if not is_number(off_centring):
        raise FoamromError(f"{case.path / 'system'}: the ddt scheme cannot be read.")
    loop = solution.get("PIMPLE") if word_of(controls, "application") not in ("pisoFoam", "icoFoam") else None
    outer = loop.get("nOuterCorrectors", 1) if isinstance(loop, dict) else 1
    return step * (1 / (1 + off_centring) - 0.5), step * (outer == 1)
