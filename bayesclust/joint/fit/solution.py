"""What each of the joint model's estimators gives back, so that one set of intervals and checks serves them all."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from bayesclust._types import Json
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.predict import stratified
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.joint.cohort import Cohort
from frequentist.joint.jumps import Jumps
from frequentist.joint.sizes import Complexity
from frequentist.joint.ties import Ties
from frequentist.penalised import Sized
from frequentist.survival.steps import indices_dense_at_ends

# The baseline's uncertainty is kept at knots. Each costs a solve with all subjects, so a large cohort gets fewer.
KNOTS = 200
KNOTS_IF_LARGE = 48
LEAST_KNOTS_IN_A_STRATUM = 16
# A resample diverges if a standardised coefficient moves further than this from the original fit. That is many standard
# errors in any data set that can be fitted at all.
DIVERGENCE_DISTANCE = 4


@dataclass(frozen=True)
class Penalties:
    """Of a model with penalised terms: the `cohort` at their sizes, how those were found, and what AIC needs."""

    cohort: Cohort
    sized: Sized
    complexity: Complexity


@dataclass(frozen=True, kw_only=True)
class Solution:
    """An estimate in standardised units, with its errors and the facts of how it was found.

    Attributes
    ----------
    theta
        In the estimator's own parameters, which a state holds under the name `theta_name`.
    covariance
        Of theta, and then of the log cumulative hazards at the `knots`. Independent strata have theirs in
        `errors_by_stratum` instead: see `stratified`.
    jumps, sizes
        The baseline hazards' jumps under the form of ties that was used, and their sizes.
    effects : (subjects, effects)
        Each subject's conditional mode of b.
    is_definite
        Whether Louis's information is positive definite.
    node_error, node_tolerance
        By how many standard errors more quadrature nodes would move the estimates, and how much is accepted.
    time_error
        The same for finer time nodes; None if nothing was interpolated in time.
    separated
        The keys of the coefficients whose estimates are infinite.
    is_at_bound : (ancillary,)
        Marks the families' own parameters that are held at their upper bounds.
    """

    theta: Array
    theta_name: str = "theta"
    covariance: Array
    knots: Array
    errors_by_stratum: dict[str, Array] = field(default_factory=dict)
    jumps: Jumps
    sizes: Array
    effects: Array
    log_likelihood: float
    converged: bool
    iterations: int
    n_nodes: int
    is_definite: bool
    node_error: float
    node_tolerance: float
    time_error: float | None
    separated: list[dict[str, Json]]
    is_at_bound: Array
    penalties: Penalties | None = None

    @property
    def is_sound(self) -> bool:
        """Whether the fit converged, with enough quadrature nodes and a positive definite information."""
        return self.converged and self.is_definite and self.node_error <= self.node_tolerance


@dataclass(frozen=True, kw_only=True)
class Refit:
    """The fit of a resample: `theta` as the original fit has it, the `sizes` of its own jumps, and how it went."""

    theta: Array
    sizes: Array
    converged: bool
    time_error: float
    has_infinite_coefficient: bool
    group_sizes: Array = field(default_factory=lambda: np.zeros(0))


class Estimator(Protocol):
    """A way of fitting one encoding."""

    def solve(self, ties: Ties, nodes: int | None) -> Solution:
        """Fit, with Louis's errors. `nodes` is the size of the quadrature rule, or None to choose it."""

    def refit(self, state: State, subjects: Array) -> Refit:
        """Fit these subjects as the fit in `state` was made."""

    def null_log_likelihood(self, state: State) -> float:
        """Return the maximised log-likelihood with no association, on the fit's own rule; NaN if not converged."""


def baseline_knots(encoding: JointEncoding, *, is_large: bool) -> Array:
    """Return the numbers of the jumps, under Breslow's form, at which the baselines' uncertainty is kept."""
    cohort = encoding.cohort
    n_sharing = cohort.n_causes * (1 if stratified.are_independent(cohort) else cohort.n_strata)
    most = max(LEAST_KNOTS_IN_A_STRATUM, (KNOTS_IF_LARGE if is_large else KNOTS) // n_sharing)
    return np.concatenate([jumps[indices_dense_at_ends(len(jumps), most)] for jumps in encoding.jumps.by_baseline])
