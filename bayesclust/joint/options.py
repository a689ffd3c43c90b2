"""The options of a joint fit, as its result keeps them."""

from dataclasses import dataclass

from bayesclust.results.state import State
from frequentist.joint.ties import Ties


@dataclass(frozen=True)
class FitOptions:
    """A fit's options. The defaults are those of a file that does not state them.

    Attributes
    ----------
    nodes
        The size of the quadrature rule that the user asked for, if any.
    ties
        The form that was taken for tied times.
    whole_intervals
        Whether, in the interval form, each event counts as at the end of its interval, as it did before version 2.
    """

    nodes: int | None = None
    ties: Ties = "breslow"
    whole_intervals: bool = True

    @classmethod
    def of(cls, state: State) -> "FitOptions":
        """Return the options that a fit was made with."""
        return cls(**state.options)
