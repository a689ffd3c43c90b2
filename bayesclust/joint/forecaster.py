"""What the paper's model and the general one must each compute from a result's draws. The tables are made from that."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayesclust.joint.either import EitherEncoding
from bayesclust.joint.future_visits import FutureVisits
from bayesclust.joint.new_subjects import NewSubjects
from bayesclust.results.quantity import Draws
from frequentist.arrays import Array
from frequentist.joint.effects import NormalMixture, Rule
from frequentist.joint.general.parameters import MarkerSpans
from frequentist.joint.sobol_rules import sobol_rule

# Quadrature is repeated for each of a posterior's draws, and so a prediction uses at most this many.
JOINT_PREDICTION_DRAWS = 500
# A prediction holds this many blocks' worth of numbers.
BLOCKS_AT_ONCE = 4
# One subject's quadrature, over their effects and over time, works through about this many numbers.
QUADRATURE_COST = 5000


@dataclass(frozen=True)
class MarkerDraw:
    """One draw of the markers' `beta` and `phi`, in standardised units; and each marker's share of those and of b."""

    beta: Array
    phi: Array
    spans: Sequence[MarkerSpans]


@dataclass(frozen=True)
class EffectSample:
    """At one `draw`, subjects' effects given their history: b (subjects, effects, points), with (subjects, points)."""

    draw: MarkerDraw
    effects: Array
    weights: Array


@dataclass(frozen=True)
class OwnSubjects:
    """At one `draw`, means over the effects of the subjects that were fitted, given all of their data.

    Attributes
    ----------
    mean, mean_square : (subjects, effects)
        Of b.
    expected_events : (subjects, causes)
        The cumulative hazard from entry to the end of follow-up.
    """

    draw: MarkerDraw
    mean: Array
    mean_square: Array
    expected_events: Array


@dataclass(frozen=True)
class Forecaster(ABC):
    """Some `draws` of a result, with what is needed to predict from them.

    A plain fit's predictions may have fewer draws than it has: the estimate, and a step along the standard error.
    """

    encoding: EitherEncoding
    draws: Draws

    @property
    def integration_cost(self) -> float:
        """About how many numbers a subject's risk works through at each draw."""
        return QUADRATURE_COST

    def jointly(self) -> "Forecaster":
        """Return one whose risks keep all the draws, and so give the error of a function of several of them."""
        return self

    @abstractmethod
    def cost(self, new: NewSubjects) -> float:
        """Return about how many numbers a prediction holds for each of these subjects."""

    @abstractmethod
    def risk(self, new: NewSubjects) -> Array:
        """Return each cause's incidence between the landmark and each time: (draws, subjects, causes, times)."""

    @abstractmethod
    def marker_means(self, new: NewSubjects, futures: Sequence[FutureVisits]) -> Array:
        """Return the expected markers, in the user's units and for one trial: (draws, subjects, futures, times)."""

    @abstractmethod
    def effect_samples(self, new: NewSubjects, n_points: int) -> list[EffectSample]:
        """Return so many weighted points for each subject, at each draw."""

    @abstractmethod
    def own_subjects(self) -> Iterator[OwnSubjects]:
        """Yield each draw's view of the subjects that were fitted."""

    @abstractmethod
    def replicate_risk(self, subjects: Array, times: Array, rng: np.random.Generator) -> Array:
        """Return `risk` from time 0, for people with the covariates of these fitted subjects and with new effects."""

    @property
    def _has_mixture(self) -> bool:
        return "dp_sd" in self.draws.arrays

    def _mixture(self, number: int) -> NormalMixture | None:
        draws = self.draws
        if not self._has_mixture:
            return None
        return NormalMixture(draws["dp_weights"][number], draws["dp_means"][number], draws["dp_sd"][number])

    def _sampling_rules(self, n_points: int) -> list[Rule]:
        """Return other points for each draw, so that their errors do not add up."""
        n_effects = len(self.encoding.effect_unit)
        return [sobol_rule(n_effects, n_points, self._has_mixture, number) for number in range(len(self.draws))]
