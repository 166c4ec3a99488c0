"""The schemes that the solver used."""

from dataclasses import dataclass
from typing import Any

from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.names import RELATIVE_VELOCITY, VELOCITY
from foamrom.openfoam.setup.forks import PISO_SOLVERS, actual_solver
from foamrom.openfoam.syntax.parser import read_dictionary
from foamrom.openfoam.syntax.values import Entries, as_items, is_number, look_up

# What each scheme amounts to where the flow is smooth. All others move waves as the central one does.
_SMOOTH_FORMS = {"LUST": "LUST", "QUICK": "QUICK"} | dict.fromkeys(
    ("linearUpwind", "vanLeer", "vanAlbada", "MUSCL"), "linearUpwind"
)


@dataclass(frozen=True)
class ConvectionScheme:
    name: str  # linear, linearUpwind, LUST or QUICK; for a scalar also upwind
    #: Where the solver's is another, or cannot be read.
    note: str = ""
    warning: str = ""
    #: The solver's is `upwind`, whose damping only convection through faces has.
    is_first_order: bool = False


def scheme_items(schemes: Entries, section: str, term: str) -> tuple[Any, ...]:
    """The words and numbers of the term's scheme in fvSchemes, or else of the default."""
    listed = schemes.get(section)
    return as_items(look_up(listed, term) or listed.get("default", ())) if isinstance(listed, dict) else ()


def steady_scheme(schemes: Entries, name: str) -> str | None:
    """The field's ddt scheme, if it is one that only iterates."""
    words = scheme_items(schemes, "ddtSchemes", f"ddt({name})")
    return next((word for word in words if isinstance(word, str) and word in ("steadyState", "localEuler")), None)


def _as_solved(case: Case, field: str) -> str:
    """The SRF solvers name their schemes after the relative velocity."""
    is_relative = field == VELOCITY and any(case.has_field(time, RELATIVE_VELOCITY) for time in case.times[-1:])
    return RELATIVE_VELOCITY if is_relative else field


def read_convection_scheme(case: Case) -> ConvectionScheme:
    path = case.path / "system/fvSchemes"
    advice = "The model takes it as linear: give -convectionScheme for another."
    try:
        schemes = read_dictionary(path, case.path)
    except FoamromError as error:
        return ConvectionScheme("linear", warning=f"The convection scheme cannot be read. {error} {advice}")
    term = f"div(phi,{_as_solved(case, VELOCITY)})"
    words = [str(item) for item in scheme_items(schemes, "divSchemes", term)]
    if "Gauss" not in words[:-1]:
        return ConvectionScheme(
            "linear", warning=f"{path}: {term} cannot be read ({' '.join(words) or 'missing'}). {advice}"
        )
    stated = words[words.index("Gauss") + 1]
    name = _SMOOTH_FORMS.get(stated.removesuffix("V"), "linear")
    if stated.removesuffix("V") == name:
        return ConvectionScheme(name)
    return ConvectionScheme(
        name, f"The convection scheme {stated} is taken as {name}.", is_first_order=stated == "upwind"
    )


def read_scalar_scheme(schemes: Entries, name: str) -> ConvectionScheme:
    """`bounded` changes nothing where the flux has no divergence, nor do bounds on the values within them."""
    words = [str(item) for item in scheme_items(schemes, "divSchemes", f"div(phi,{name})")]
    if "Gauss" not in words[:-1]:
        found = " ".join(words) or "missing"
        return ConvectionScheme(
            "linear", warning=f"system/fvSchemes: div(phi,{name}) cannot be read ({found}), and is taken as linear."
        )
    stated = words[words.index("Gauss") + 1]
    if stated == "upwind":
        return ConvectionScheme(stated, is_first_order=True)
    unbounded = {"limitedVanLeer": "vanLeer", "limitedMUSCL": "MUSCL"}.get(stated, stated.removesuffix("01"))
    smooth = _SMOOTH_FORMS.get(unbounded, "linear")
    note = f"The convection scheme {stated} of {name} is taken as {smooth}."
    return ConvectionScheme(smooth, "" if stated == smooth else note)


def solver_step(case: Case, time: Time) -> float:
    """The one that led to this time, or else that of controlDict."""
    written = case.copy.find(0, f"{time.name}/uniform/time")
    path = case.path / "system/controlDict"
    step = (written.read_entries()[0] if written else read_dictionary(path, case.path)).get("deltaT")
    if not is_number(step) or step <= 0:
        raise FoamromError(f"{path}: deltaT cannot be read.")
    return step


def read_time_stepping(case: Case, time: Time, field: str = VELOCITY) -> tuple[float, float]:
    """In seconds: how long after the middle of a step the solver takes its equation, and how old its flux is."""
    controls, schemes, solution = (
        read_dictionary(case.path / "system" / name, case.path) for name in ("controlDict", "fvSchemes", "fvSolution")
    )
    step = solver_step(case, time)
    words = scheme_items(schemes, "ddtSchemes", f"ddt({_as_solved(case, field)})")
    name = next((word for word in words if word != "bounded"), None)
    off_centring = {"Euler": 0.0, "backward": 1.0, "CrankNicolson": words[-1] if words else None}.get(str(name))
    if not is_number(off_centring):
        raise FoamromError(f"{case.path / 'system'}: the ddt scheme cannot be read.")
    loop = solution.get("PIMPLE") if actual_solver(case, controls) not in PISO_SOLVERS else None
    outer = loop.get("nOuterCorrectors", 1) if isinstance(loop, dict) else 1
    return step * (1 / (1 + off_centring) - 0.5), step if outer == 1 else 0.0
