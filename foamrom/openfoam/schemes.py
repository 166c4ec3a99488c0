"""The convection scheme that the solver used."""

from contextlib import suppress

from foamrom.errors import FoamromError
from foamrom.openfoam.case import Case
from foamrom.openfoam.dictionary import read_dictionary
from foamrom.openfoam.values import as_items, look_up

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
