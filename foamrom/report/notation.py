"""Numbers as the page writes them."""

MISSING = "–"


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return MISSING
    # Rounding first keeps 7240 from being written as 7.24e+03.
    return f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"


def percent(fraction: float | None) -> str:
    return MISSING if fraction is None else f"{number(100 * fraction, 3)}%"


def count(value: int | None) -> str:
    return MISSING if value is None else f"{value:,}"
