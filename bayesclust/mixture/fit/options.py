"""A fit's options, and what fitting returns."""

from dataclasses import dataclass, field, fields, replace

import numpy as np

from bayesclust._types import Json
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.results.checks import Check
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.mixture.sample import Penalty, Sample, Ties
from frequentist.penalised import precision_of

# The extra that holds the estimated sizes of a fit's smooths.
SMOOTH_SIZES = "smooth_sizes"


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """A fit's options. The defaults are the values that a saved fit omits, and are not those of ``fit``.

    The `smooth_sizes` are empty until the fit has found them.
    """

    method: str
    se: str
    firth: bool = False
    ties: Ties = "breslow"
    group_weights: str = "size"
    smooth_sizes: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, state: State) -> "FitOptions":
        """Return the options that a fit was made with."""
        return cls(method=state.method, smooth_sizes=state.extras.get(SMOOTH_SIZES, np.zeros(0)), **state.options)

    def stored(self) -> dict[str, Json]:
        """Return the options as a fit stores them: the kind of errors, and any that differ from their defaults."""
        chosen = {own.name: getattr(self, own.name) for own in fields(self) if own.name not in ("method", SMOOTH_SIZES)}
        return {name: value for name, value in chosen.items() if value != getattr(FitOptions, name, None)}

    def sample(self, encoding: MixtureEncoding, rows: Sample | None = None) -> Sample:
        """Return the stacked sample, or that of other `rows`, with this form for ties and these smooths."""
        sample = replace(encoding.stacked if rows is None else rows.stacked(), tie_form=self.ties)
        if not len(self.smooth_sizes):
            return sample
        return replace(
            sample, penalty=Penalty.of(precision_of(encoding.smooth_blocks, self.smooth_sizes, sample.n_coefficients))
        )


@dataclass(frozen=True)
class Fitted:
    """A fit's `state`, which holds its own warnings, not yet raised, and the `checks` made of it."""

    state: State
    checks: list[Check]
