"""The maximum likelihood estimate with random effects, and the profiles of its sds. Not from the paper.

Newton's method maximises the likelihood of `marginal`, less the penalties of the blocks, whose sizes `penalised` finds.
The quadrature is then made finer until that no longer moves the estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array
from frequentist.mixture.banded import Factorisation
from frequentist.mixture.effects import Layout
from frequentist.mixture.marginal import MarginalLikelihood
from frequentist.mixture.newton import LONGEST_STEP, Direction, Estimate, advance_levels, diverging
from frequentist.mixture.sample import Parameters, Penalty, Sample
from frequentist.numerics.newton import divergent_direction, positive_definite
from frequentist.penalised import LEAST_SIZE, ROOT_STEP, Block, Quadratic, Sized, estimate_sizes, trace_profile

# The nodes on each axis that are tried in turn, by the number of axes.
NODES = {0: (1,), 1: (5, 8, 12, 18, 27, 40), 2: (3, 5, 7, 10, 14), 3: (3, 4, 6, 8), 4: (3, 4, 5, 6)}
# A rule is fine enough if the one before it gave an estimate within this many standard errors, or within this much.
SETTLED_IN_SE = 0.05
SETTLED_BY = 0.001
# A search ends at this Newton decrement; a rough one, or one along a profile, at `ROUGH_TOLERANCE`.
TOLERANCE = 1e-8
ROUGH_TOLERANCE = 1e-3
# A long step with a decrement under this gains nothing, which indicates a diverging coefficient.
NEGLIGIBLE_DECREMENT = 1e-7
MOST_STEPS = 100
# A profile ends where it needs more than this from one point to the next, which happens only at sds far beyond the
# data.
MOST_STEPS_ON_PROFILE = 25
MOST_HALVINGS = 20
# The nodes move with the parameters, so the value is exact only to the rule's error. A step may lower it by this much.
SLACK = 0.02
# This leaves an error of about a millionth in the profile information.
SOLVER_TOLERANCE = 1e-3
# A penalty on the loadings that is far too weak to move them. It fixes the rotation that an sd of zero leaves free.
LOADING_RIDGE = 1e-4
# The loadings allow for the estimation of the blocks if those have over this many coefficients for each group.
LEAST_SHARE_TO_ADJUST = 0.002
DIFFERENCE_STEP = 1e-3
# The profile of an sd that is this many standard errors from zero needs only three points on each side.
NEARLY_QUADRATIC = 10
LONG_ROOT_STEP = 1.3


@dataclass(frozen=True)
class _Local:
    """The likelihood without any penalty at one point, with the levels eliminated.

    Attributes
    ----------
    at, value, corner
    score, information, sensitivity
        The profile's; and the derivative of the best levels in the coefficients.
    level_step, level_decrement
        Newton's step in the levels alone, and its decrement.
    is_exact
        Whether the information is the observed one, and not the safeguarded.
    """

    at: Parameters
    value: float
    corner: Array
    score: Array
    information: Array
    sensitivity: Array
    level_step: Array
    level_decrement: float
    is_exact: bool


class Search:
    """Newton's method on a likelihood with no penalty of its own, which goes on from wherever it last ended."""

    def __init__(self, likelihood: MarginalLikelihood, start: Parameters) -> None:
        self.likelihood = likelihood
        self.steps = 0
        self.last_step = np.zeros(len(start.coefficients))
        local = self._local(start, Penalty.of(np.zeros((len(self.last_step),) * 2)), -np.inf)
        if local is None:
            raise np.linalg.LinAlgError("the likelihood is not finite at the start")
        self.local = local

    def _local(self, at: Parameters, penalty: Penalty, least: float) -> _Local | None:
        """Return the likelihood at a point; or None if its value with the `penalty` is not above `least`."""
        for safeguarded in (False, True):
            with np.errstate(all="ignore"):
                evaluation = self.likelihood.evaluate(at, safeguarded=safeguarded)
            if not evaluation.value + penalty.at(at.coefficients) > least:
                return None
            score = evaluation.score
            try:
                factors = Factorisation(evaluation.information, SOLVER_TOLERANCE)
                level_step = factors.solve_levels(score.levels)
            except np.linalg.LinAlgError:
                continue
            return _Local(
                at=at,
                value=evaluation.value,
                corner=evaluation.information.corner,
                score=score.coefficients + score.levels @ factors.level_sensitivity,
                information=(factors.profile_information + factors.profile_information.T) / 2,
                sensitivity=factors.level_sensitivity,
                level_step=level_step,
                level_decrement=float(score.levels @ level_step),
                is_exact=not safeguarded,
            )
        return None

    def _moved(self, step: Array, level_step: Array | float) -> Parameters:
        at = self.local.at
        levels = advance_levels(self.likelihood.steps, at.levels, level_step + self.local.sensitivity @ step)
        return Parameters(at.coefficients + step, levels)

    def following(self, penalty: Penalty, place: int) -> Array:
        """Return how the best coefficients move as the one at `place` rises by 1."""
        information = self.local.information + penalty.precision
        others = np.arange(len(information)) != place
        step = 1.0 * ~others
        step[others] = -np.linalg.solve(positive_definite(information[others][:, others]), information[others, place])
        return step

    def move(self, step: Array, penalty: Penalty) -> bool:
        """Take a `step` in the coefficients, with the levels following, and tell whether that was possible."""
        local = self._local(self._moved(step, 0.0), penalty, -np.inf)
        self.local = local or self.local
        return local is not None

    def adjustment(self, precision: Array, penalised: Array, step: Array | None = None) -> float:
        """Return what the loadings' likelihood has beyond the search's value, here or after such a `step`.

        That is Laplace's term for the `penalised` coefficients, given the levels, and the correction under kinship.
        Without the first, the centres' effects would count as known, and take up a part of the spread between their
        patients.
        """
        at = self.local.at if step is None else self._moved(step, 0.0)
        is_moved = step is not None and len(penalised)
        corner = self.likelihood.evaluate(at).information.corner if is_moved else self.local.corner
        return self.likelihood.correction(at) - _log_determinant(corner + precision, penalised) / 2

    def run(self, penalty: Penalty, tolerance: float, *, held: int | None = None, pause: float = 0.0) -> bool:
        """Raise the penalised likelihood, and tell whether it has reached its maximum.

        The coefficient numbered `held` stays. The search pauses after a step whose decrement was under `pause`.
        """
        is_free = np.arange(len(self.last_step)) != held
        for _ in range(MOST_STEPS if held is None else MOST_STEPS_ON_PROFILE):
            local = self.local
            value, score, information = penalty.added_to(
                local.at.coefficients, local.value, local.score, local.information
            )
            step = np.zeros(len(score))
            step[is_free] = np.linalg.solve(positive_definite(information[is_free][:, is_free]), score[is_free])
            self.last_step = step
            decrement = score @ step + local.level_decrement
            is_diverging = divergent_direction(step[: self.likelihood.layout.n_fixed]).any()
            if decrement < tolerance or (is_diverging and decrement < NEGLIGIBLE_DECREMENT):
                return local.is_exact
            # Near a saddle the step in a loading is long, and far out the likelihood is nothing like a quadratic.
            reach = np.full(len(step), LONGEST_STEP)
            reach[self.likelihood.layout.loadings] = LONGEST_STEP / 6
            length = min(1.0, 1 / np.abs(step / reach).max(initial=1e-9))
            for _ in range(MOST_HALVINGS):
                trial = self._local(self._moved(length * step, length * local.level_step), penalty, value - SLACK)
                if trial is not None:
                    break
                length /= 2
            else:
                return False
            self.local = trial
            self.steps += 1
            if decrement < pause:
                break
        return False


@dataclass(frozen=True)
class Hierarchical:
    """An estimate with random effects.

    Attributes
    ----------
    estimate
        Its coefficients are as `Layout` has them. Its log-likelihood is Laplace's approximation in the groupings'
        blocks.
    likelihood, penalty
        The likelihood with no penalty, on the finest rule that was used; and the penalty at the estimate.
    information
        The profile information, with that penalty.
    sized
        The sizes of the smooths' blocks, and then of the groupings'. None if there are no blocks.
    has_settled_rule
        Whether the last two rules agreed.
    """

    estimate: Estimate
    likelihood: MarginalLikelihood
    penalty: Penalty
    information: Array
    sized: Sized | None
    has_settled_rule: bool

    @property
    def _penalised(self) -> Array:
        return _adjusted_for(self.likelihood, [] if self.sized is None else self.sized.model.blocks)

    def sd_in_errors(self, cause: int, term: int) -> float:
        """Return an integrated term's sd on one cause, divided by its standard error."""
        layout = self.likelihood.layout
        of_cause, of_term, _ = np.nonzero(layout.is_loading)
        own = layout.n_fixed + np.flatnonzero((of_cause == cause) & (of_term == term))
        loadings = self.estimate.parameters.coefficients[own]
        covariance = np.linalg.inv(positive_definite(self.information))[np.ix_(own, own)]
        return float(loadings @ loadings / np.sqrt(np.maximum(loadings @ covariance @ loadings, 1e-300)))

    def profile_in_sd(self, cause: int, term: int) -> "SdProfile":
        """Return the profile likelihood of that sd."""
        layout = self.likelihood.layout
        at = self.estimate.parameters
        reordered, loadings, number = layout.with_first(cause, term, at.coefficients[layout.loadings])
        coefficients = at.coefficients.copy()
        coefficients[layout.loadings] = loadings
        search = Search(self.likelihood.with_layout(reordered), replace(at, coefficients=coefficients))
        # The adjustment that the linear part stands for is taken exactly along the profile.
        return SdProfile(search, Penalty.of(self.penalty.precision), layout.n_fixed + number, self._penalised)

    def sd_profile(self, cause: int, term: int) -> tuple[Array, Array]:
        """Return values of that sd, and the signed roots of its profile likelihood at them."""
        profile = self.profile_in_sd(cause, term)
        root_step = LONG_ROOT_STEP if profile.estimate > NEARLY_QUADRATIC * profile.se else ROOT_STEP
        return trace_profile(profile.fall, profile.estimate, min(profile.se, 0.5), root_step)


class SdProfile:
    """The profile likelihood in the loading at one `place`, which is an sd. The `search` is at the maximum."""

    def __init__(self, search: Search, penalty: Penalty, place: int, penalised: Array) -> None:
        self._search = search
        self._penalty = penalty
        self._place = place
        self._penalised = penalised
        self._maximum = search.local
        self._sign = -1.0 if search.local.at.coefficients[place] < 0 else 1.0
        self._height = self._value()
        sd = abs(float(search.local.at.coefficients[place]))
        self.estimate = sd if sd > LEAST_SIZE else 0.0
        self.se = float(
            np.linalg.inv(positive_definite(search.local.information + penalty.precision))[place, place] ** 0.5
        )

    def _value(self) -> float:
        local = self._search.local
        adjustment = self._search.adjustment(self._penalty.precision, self._penalised)
        return local.value + self._penalty.at(local.at.coefficients) + adjustment

    def fall(self, sd: float) -> float:
        """Return how far the log-likelihood is under its maximum at this `sd`, or NaN if no fit is found."""
        search = self._search
        if abs(sd - self.estimate) < abs(self._sign * sd - search.local.at.coefficients[self._place]):
            search.local = self._maximum
        change = self._sign * sd - search.local.at.coefficients[self._place]
        step = change * search.following(self._penalty, self._place)
        # Far from where it starts, the other coefficients' linear path is no guide.
        if np.abs(step).max() > 1:
            step = change * (np.arange(len(step)) == self._place)
        if search.move(step, self._penalty) and search.run(self._penalty, ROUGH_TOLERANCE, held=self._place):
            return self._height - self._value()
        return np.nan


def _log_determinant(matrix: Array, places: Array) -> float:
    return float(np.linalg.slogdet(matrix[np.ix_(places, places)])[1])


def _adjusted_for(likelihood: MarginalLikelihood, blocks: Sequence[Block]) -> Array:
    """Return the places of the penalised coefficients, if they are enough to bias the loadings; or else none."""
    places = np.concatenate([np.zeros(0, int), *(block.positions.ravel() for block in blocks)])
    return places if len(places) > LEAST_SHARE_TO_ADJUST * likelihood.n_groups else places[:0]


def _adjustment_slope(search: Search, precision: Array, penalised: Array) -> Array:
    """Return the slope of the search's `adjustment` in the loadings, along the profile."""
    layout = search.likelihood.layout
    slope = np.zeros(len(precision))
    for place in np.arange(len(slope))[layout.loadings] if len(penalised) or layout.has_kinship else []:
        step = DIFFERENCE_STEP * search.following(Penalty.of(precision), place)
        step /= max(1.0, np.abs(step).max() / (10 * DIFFERENCE_STEP))
        above, below = (search.adjustment(precision, penalised, own) for own in (step, -step))
        slope[place] = (above - below) / (2 * step[place])
    return np.nan_to_num(slope)


def _at_one_rule(
    search: Search, blocks: Sequence[Block], sizes: Array | None, tolerance: float
) -> tuple[Sized | None, Penalty, bool]:
    """Find the estimate under the search's rule. Return the sizes, the penalty, and whether it converged."""
    layout = search.likelihood.layout
    ridge = np.zeros(layout.n_coefficients)
    ridge[layout.loadings] = LOADING_RIDGE
    on_loadings = Penalty.of(np.diag(ridge))
    penalised = _adjusted_for(search.likelihood, blocks)
    if not blocks:
        if layout.has_kinship and search.run(on_loadings, ROUGH_TOLERANCE):
            on_loadings = replace(on_loadings, linear=_adjustment_slope(search, on_loadings.precision, penalised))
        return None, on_loadings, search.run(on_loadings, tolerance)

    def fit(precision: Array) -> Quadratic:
        nonlocal on_loadings
        whole = precision + on_loadings.precision
        on_loadings = replace(on_loadings, linear=_adjustment_slope(search, whole, penalised))
        is_settled = search.run(replace(on_loadings, precision=whole), tolerance, pause=1.0)
        local = search.local
        _, score, information = on_loadings.added_to(local.at.coefficients, 0.0, local.score, local.information)
        return Quadratic(local.at.coefficients, score, information, is_settled)

    sized = estimate_sizes(blocks, layout.n_coefficients, fit, sizes, tolerance)
    return sized, replace(on_loadings, precision=sized.precision + on_loadings.precision), sized.converged


def _has_settled(before: Array, search: Search, penalty: Penalty) -> bool:
    """Tell whether theta and the loadings are where they were under the last rule."""
    change = np.abs(search.local.at.coefficients) - np.abs(before)
    variances = np.diag(np.linalg.inv(positive_definite(search.local.information + penalty.precision)))
    is_close = np.abs(change) < np.maximum(SETTLED_IN_SE * np.sqrt(variances), SETTLED_BY)
    return bool(is_close[: search.likelihood.layout.loadings.stop].all())


def first_parameters(layout: Layout, without_effects: Parameters, of_membership: Array | float = 0.0) -> Parameters:
    """Return a start, from the estimate of the same model with no random effects, and the membership's parameters."""
    coefficients = np.zeros(layout.n_coefficients)
    coefficients[: layout.n_fixed] = without_effects.coefficients
    coefficients[layout.loadings] = layout.first_loadings()
    coefficients[layout.membership] = of_membership
    return Parameters(coefficients, without_effects.levels)


def maximum(
    sample: Sample,
    smooths: Sequence[Block],
    start: Parameters,
    *,
    n_nodes: int | None = None,
    sizes: Array | None = None,
) -> Hierarchical:
    """Return the estimate of a stacked sample whose `smooths` are penalised, on `n_nodes` or on as many as it needs.

    It raises `LinAlgError` if the likelihood cannot be evaluated at the `start`.
    """
    layout = Layout.of(sample)
    blocks = [*smooths, *layout.blocks]
    n_axes = min(layout.n_dimensions, layout.n_causes) if layout.has_kinship else layout.n_dimensions
    rules = NODES[n_axes] if n_nodes is None else (n_nodes,)
    if layout.has_kinship and len(rules) > 1:
        # A person's tilted law is skewed, and on the roughest rule the sd can run far off.
        rules = rules[1:]
    likelihood = MarginalLikelihood(replace(sample, penalty=None), rules[0])
    at = start
    steps = 0
    for rule in rules:
        likelihood.n_nodes = rule
        search = Search(likelihood, at)
        is_rough = rule == rules[0] and len(rules) > 1
        sized, penalty, converged = _at_one_rule(search, blocks, sizes, ROUGH_TOLERANCE if is_rough else TOLERANCE)
        has_settled = len(rules) == 1 or (not is_rough and _has_settled(at.coefficients, search, penalty))
        at = search.local.at
        sizes = None if sized is None else sized.sizes
        steps += search.steps
        if has_settled:
            break
        if is_rough:
            # A loading of zero is stationary under any rule, and the rough one may have been wrong to end there.
            at.coefficients[layout.loadings] += (
                0.1 * layout.first_loadings() * (np.abs(at.coefficients[layout.loadings]) < 0.05)
            )

    information = search.local.information + penalty.precision
    theta = slice(layout.n_fixed)
    direction = Direction(replace(at, coefficients=search.last_step[theta]), information[theta, theta])
    running = diverging(sample, direction) if converged else divergent_direction(search.last_step[theta])
    coefficients = at.coefficients.copy()
    coefficients[layout.loadings] *= np.abs(coefficients[layout.loadings]) > LEAST_SIZE

    effects = np.arange(layout.n_coefficients)[layout.of_blocks]
    of_effects = penalty.precision[np.ix_(effects, effects)]
    laplace = coefficients[effects] @ of_effects @ coefficients[effects]
    laplace += _log_determinant(information, effects) - _log_determinant(penalty.precision, effects)
    value = search.local.value - likelihood.value_beyond_the_rows(at) + likelihood.correction(at) - laplace / 2
    estimate = Estimate(Parameters(coefficients, at.levels), value, converged, steps, running)
    return Hierarchical(estimate, likelihood, penalty, information, sized, has_settled)
