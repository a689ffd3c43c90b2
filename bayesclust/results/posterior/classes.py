"""The classes that a Dirichlet process finds among the clusters.

The process's components are no answer: it spreads one normal class over several, more of them as the data grow, and
their labels change places as the chains run. So a class here is a peak of the effects' density. At each draw, every
component joins the peak that it climbs to. The components' labels play no part in that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

from bayesclust._problems import DataError
from bayesclust.bayes.effect_law import EffectMixture
from bayesclust.results import display
from bayesclust.results.quantity import Draws, visible
from frequentist.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.plots.canvas import GivenAxes

# Steps of the climb to a peak, and how near two ends must be to be one peak, in sds within a component.
CLIMBING_STEPS = 200
SAME_PEAK = 0.5
# The classes are matched between draws this many times, each time to their mean places from the time before.
MATCHING_ROUNDS = 3
# The units' chances are averaged over at most this many draws, since each takes an integral for every unit.
MEMBERSHIP_DRAWS = 200
FEWEST_DRAWS = 20


@dataclass(frozen=True)
class Partition:
    """Which class each component is in, at each draw. `labels` (draws, components) run from 0 within a draw."""

    mixture: EffectMixture
    labels: Array

    @classmethod
    def of(cls, mixture: EffectMixture, least_weight: float) -> "Partition":
        """Group the components by peak. A peak with less than `least_weight` joins the nearest that has more."""
        centres = mixture.centres @ np.linalg.inv(mixture.root).swapaxes(1, 2)
        peaks = _peaks(centres, mixture.weights)
        distances = np.linalg.norm(peaks[:, :, None] - peaks[:, None], axis=3)
        # Each peak is named by the first component that reaches it.
        first = (distances < SAME_PEAK).argmax(axis=2)
        is_member = first[:, None] == np.arange(first.shape[1])[:, None]
        weights = (is_member * mixture.weights[:, None]).sum(axis=2)
        is_class = weights >= np.minimum(least_weight, weights.max(axis=1, keepdims=True))
        nearest = np.where(is_class[:, None], distances, np.inf).argmin(axis=2)
        return cls(mixture, np.take_along_axis(np.cumsum(is_class, axis=1) - 1, nearest, axis=1))

    @property
    def counts(self) -> Array:
        """The number of classes at each draw."""
        return self.labels.max(axis=1) + 1

    def matched(self, count: int) -> tuple[Array, Array, Array]:
        """Describe the draws that have `count` classes, with each class in the same place in all.

        The result is which components each class has (draws, classes, components), its weight (draws, classes), and its
        mean standardised effects (draws, classes, mixed effects). The classes are in order of the first effect.
        """
        chosen = self.counts == count
        members = self.labels[chosen][:, None] == np.arange(count)[:, None]
        shares = members * self.mixture.weights[chosen][:, None]
        weights = shares.sum(axis=2)
        means = shares @ self.mixture.centres[chosen] / weights[..., None]
        order = _common_order(means)
        draw = np.arange(len(order))[:, None]
        return members[draw, order], weights[draw, order], means[draw, order]


def _peaks(centres: Array, weights: Array) -> Array:
    """Return the peak that each centre climbs to by mean shift. `centres` are in units of the components' own sds."""
    log_heights = np.log(weights + 1e-300) - (centres**2).sum(axis=2) / 2
    points = centres
    for _ in range(CLIMBING_STEPS):
        points = softmax(points @ centres.swapaxes(1, 2) + log_heights[:, None], axis=2) @ centres
    return points


def _common_order(means: Array) -> Array:
    """Return the order (draws, classes) that puts each draw's class `means` nearest to their average over the draws."""
    # The classes are first sorted along the direction in which they differ most.
    centred = means - means.mean(axis=1, keepdims=True)
    direction = np.linalg.eigh(np.einsum("dca,dcb->ab", centred, centred)).eigenvectors[:, -1]
    order = np.argsort(means @ direction, axis=1)
    for _ in range(MATCHING_ROUNDS):
        average = np.take_along_axis(means, order[..., None], axis=1).mean(axis=0)
        average = average[np.argsort(average[:, 0])]
        costs = ((average[:, None] - means[:, None]) ** 2).sum(axis=3)
        order = np.array([linear_sum_assignment(own)[1] for own in costs])
    return order


class Classes(display.Shown):
    """The classes among the clusters or subjects, under a Dirichlet process. Made by a posterior's ``classes``.

    Attributes
    ----------
    number : pandas.DataFrame
        The posterior ``probability`` of each number of ``classes``.
    n : int
        The number of classes that the other tables take as given.
    weights : pandas.DataFrame
        Each ``class``'s share of the population. Classes are numbered from 1, in order of the first effect.
    places : pandas.DataFrame
        Each class's mean of each random ``term``, in the term's own units, where 0 is the population's mean.
    membership : pandas.DataFrame
        Each unit's chance of each class given its outcomes. It is indexed by id, with a column for each class.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
    >>> classes = model.sample(random_effects="dp", seed=1).classes(2)
    >>> classes.weights["class"].tolist(), classes.membership.shape
    ([1, 2], (197, 2))
    """

    def __init__(
        self, number: pd.DataFrame, weights: pd.DataFrame, places: pd.DataFrame, membership: pd.DataFrame
    ) -> None:
        self.number = number
        self.n = len(weights)
        self.weights = weights
        self.places = places
        self.membership = membership

    def _page(self) -> display.Page:
        probability = self.number.set_index("classes")["probability"][self.n]
        facts = {
            "Classes": "the peaks of the random effects' density",
            "Tables": f"each number's probability; then, given {self.n} (probability {probability:.2f}), the weights"
            " and the places",
        }
        return display.Page("Classes under a Dirichlet process", facts, [self.number, self.weights, self.places], ())

    def plot(self, *, ax: "GivenAxes" = None) -> "Figure":
        """Plot the probability of each number of classes, each class's weight and place, and the units' chances.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on, one for each panel. A single one is divided among the panels.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
        >>> figure = model.sample(random_effects="dp", seed=1).classes().plot()
        """
        from bayesclust.plots.classes import plot_classes

        return plot_classes(self.number, self.weights, self.places, self.membership, ax=ax)


def find_classes(
    draws: Draws,
    terms: pd.DataFrame,
    loadings: Array,
    component_chances: Callable[[int], Array],
    units: pd.Index,
    *,
    n: int | None,
    least_weight: float,
    level: float,
) -> Classes:
    """Return the classes of a posterior, given that there are `n`; by default the most probable number.

    `loadings` (draws, terms, mixed effects) take the standardised effects to the user's `terms`. Given the number of a
    draw, `component_chances` returns (units, components).
    """
    partition = Partition.of(EffectMixture.of(draws.arrays), least_weight)
    tally = np.bincount(partition.counts)
    number = pd.DataFrame({"classes": np.arange(1, len(tally)), "probability": tally[1:] / len(draws)})
    n = int(tally.argmax()) if n is None else n
    chosen = np.flatnonzero(partition.counts == n)
    if len(chosen) < min(FEWEST_DRAWS, tally.max()):
        raise DataError(
            f"Only {len(chosen)} of {len(draws)} draws have {n} classes, which is too few to describe them. The most"
            f" probable number is {tally.argmax()}."
        )

    members, weights, means = partition.matched(n)
    labels = pd.DataFrame({"class": np.arange(1, n + 1)})
    places = means @ loadings[chosen].swapaxes(1, 2)
    used = np.unique(np.linspace(0, len(chosen) - 1, MEMBERSHIP_DRAWS).astype(int))
    with np.errstate(over="ignore", under="ignore"):
        chances = np.mean([component_chances(int(chosen[place])) @ members[place].T for place in used], axis=0)
    return Classes(
        number,
        visible(draws.quantity(labels, weights).table(level)),
        visible(draws.quantity(labels.merge(terms, how="cross"), places).table(level)),
        pd.DataFrame(chances, index=units, columns=pd.Index(labels["class"])),
    )
