"""The paper's flop counts, from the totals of its Tables 1 to 4."""


def flop_counts(points: int, dimensions: int, modes: int) -> dict[str, int]:
    """Offline counts are for the paper's algorithms; online ones are for one explicit Euler step."""
    d, r, n = dimensions, modes, dimensions * points
    # ω1 + ω2: the paper's 12 and 18 for three dimensions, in proportion for fewer.
    w = (4 + 6) * d
    galerkin = 2 * r**3 + (2 * d + 2) * r**2 + (5 * d + w + 4) * r + 3 * d + w + 1
    eapg = 2 * r**4 + (4 * d + 7) * r**3 + (11 * d + w + 10) * r**2 + (14 * d + 2 * w + 12) * r + 8 * d + 2 * w + 3
    return {
        "galerkinOffline": galerkin * n - r**3 - r**2 - r,
        "eapgOffline": eapg * n - r**4 - 2 * r**3 - 2 * r**2 - 2 * r,
        "galerkinOnline": 2 * r**3 + 2 * r**2 + 3 * r,
        "eapgOnline": 2 * r**4 + 2 * r**3 + 2 * r**2 + 4 * r,
        "apgOnline": (6 * d + 10 * r + 2 * w + 2) * n + 2 * r**2 - r,
    }
