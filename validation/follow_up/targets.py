"""What the studies of follow-up aim for, and how they sample."""

from collections.abc import Iterable

SHORT = {"draws": 250, "tune": 150, "chains": 1, "cores": 1, "seed": 0, "progress": False, "backend": "numba"}
# Both are in percent.
LARGEST_BIAS = 5.0
COVERAGE = (92.0, 98.0)


def verdict(bias: float, coverages: Iterable[float]) -> str:
    """Return "met", or name the targets that this bias and these coverages miss."""
    is_met = {
        "bias": abs(bias) < LARGEST_BIAS,
        "coverage": all(COVERAGE[0] <= coverage <= COVERAGE[1] for coverage in coverages),
    }
    missed = [target for target, met in is_met.items() if not met]
    return f"**missed: {', '.join(missed)}**" if missed else "met"
