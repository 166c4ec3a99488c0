"""Numbers as the page writes them."""

MISSING = "–"


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return MISSING
    # Rounding first keeps 7240 from being written as 7.24e+03.
    return f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"


def coordinate(value: float, size: float, digits: int) -> str:
    """A place on an axis of that size, where rounding noise must not pass for a tiny number."""
    return number(value if abs(value) > 1e-5 * abs(size) else 0.0, digits)


def percent(fraction: float | None) -> str:
    return MISSING if fraction is None else f"{number(100 * fraction, 3)}%"


def count(value: int | None) -> str:
    return MISSING if value is None else f"{value:,}"
