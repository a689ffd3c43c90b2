"""Fitting the mixture transformation model with random terms, probands, or a model for its subgroups.

Beside ``coefficients``, such a fit's parameters are those of ``loadings``, ``effects``, ``membership`` and ``sizes``
that it has, as in `frequentist.mixture.effects`. The last are the sizes of the groupings' blocks. A bootstrap draws
other groups, so it keeps the effects among its extras.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from bayesclust._parallel import one_thread
from bayesclust._problems import ConvergenceWarning, DataError, FitWarning
from bayesclust._types import Json
from bayesclust.data.limits import check_limit
from bayesclust.mixture.data import chained_rows
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.data.hierarchy import MOST_INTEGRATED
from bayesclust.mixture.data.labels import MEMBERSHIP
from bayesclust.mixture.fit import checks, family_checks, ties
from bayesclust.mixture.fit.few_clusters import ClusterCounts
from bayesclust.mixture.fit.options import SMOOTH_SIZES, FitOptions, Fitted
from bayesclust.mixture.predict.coefficients import keys_of, separated_coefficients, smoothness_of, standard_errors
from bayesclust.results import hypotheses
from bayesclust.results.facts import Facts
from bayesclust.results.intervals import Profile
from bayesclust.results.state import State
from frequentist.arrays import Array, group_sum
from frequentist.mixture import hierarchy, npmle
from frequentist.mixture.covariance import LikelihoodErrors
from frequentist.mixture.effects import Layout
from frequentist.mixture.hierarchy import Hierarchical
from frequentist.mixture.marginal import GroupEffects
from frequentist.mixture.newton import Estimate, newton
from frequentist.mixture.sample import Parameters, Sample
from frequentist.numerics.newton import positive_definite
from frequentist.penalised import Block, roots_of

IN_ORDER = ("coefficients", "loadings", "effects", MEMBERSHIP)
# An integrated sd that is this many standard errors from zero has Satterthwaite's interval, and needs no profile.
# Nearer, that interval lies too high: at 10 errors, by a quarter of one.
FAR_FROM_ZERO = 25
# An sd above this, on the scale of the errors' spread, is running to infinity.
LARGEST_SD = 8.0
# Laplace's approximation misjudges the sd of a block whose groups have fewer events than this, on average. With few
# groups that is slight beside the sd's error.
FEWEST_EVENTS_IN_A_BLOCK = 3.0
FEW_GROUPS = 50
# The variances of predictions are quadratic in the error that this leaves.
SOLVER_TOLERANCE = 1e-4


def _require_applies(encoding: MixtureEncoding, options: FitOptions) -> None:
    refused = {
        f"method={options.method!r}, which is the paper's and has none. Use method='newton'": options.method
        != "newton",
        "firth=True. Use sample(), whose prior keeps every coefficient finite": options.firth,
        "ties='efron', which is a form of the partial likelihood. ties='adjusted-interval' is close to it": options.ties
        == "efron",
        "interval or left censoring in fit(). Use sample(), which allows for both": encoding.outcome.has_intervals,
        "se='sandwich' when they are crossed, as no clusters are then independent": options.se == "sandwich"
        and encoding.is_crossed,
        "a choice of ties= beside incidence=, since no event then gives H a jump": options.ties != "breslow"
        and encoding.sample.population is not None,
    }
    special = "Random terms" if encoding.hierarchy else "Probands, a Genotype and a Membership"
    for what, applies in refused.items():
        if applies:
            raise DataError(f"{special} do not go with {what}.")
    layout = Layout.of(encoding.stacked)
    n_effects = layout.of_blocks.stop - layout.of_blocks.start
    remedy = "Merge groups, or use sample()."
    check_limit("effects that a fit does not integrate out", n_effects, remedy)
    check_limit("those effects times the event times", n_effects * len(encoding.steps), f"Round the times. {remedy}")
    _require_events_in_blocks(encoding)
    checks.require_recurrences(encoding)
    checks.require_large_strata(encoding)
    checks.require_uninformative_gaps(encoding, has_effects=bool(encoding.hierarchy))
    if encoding.hierarchy.has_families:
        chained_rows.require_subjects_for_posterior(encoding, has_effects=True)
    if options.se == "sandwich":
        checks.require_several_units(encoding, "A sandwich")


def _estimate(sample: Sample, smooths: Sequence[Block], of_membership: Array) -> Hierarchical:
    """Start from the best estimate that takes the rows for independent, and leaves out any probands."""
    jumping = npmle.exact_likelihood(sample.of_jumps())
    plain = npmle.maximum(jumping if sample.population is None else npmle.likelihood_of(sample), npmle.EXTRA_STARTS)
    start = (
        plain.parameters
        if plain.is_finite_maximum or (plain.converged and sample.membership_model is None)
        else npmle.null_start(jumping)
    )
    if sample.population is not None:
        start = newton(
            jumping, replace(npmle.null_start(jumping), coefficients=start.coefficients), hold_coefficients=True
        ).parameters
    found = hierarchy.maximum(sample, smooths, hierarchy.first_parameters(Layout.of(sample), start, of_membership))
    return replace(found, estimate=replace(found.estimate, other_maxima=plain.other_maxima))


def fit(encoding: MixtureEncoding, options: FitOptions, *, choose_ties: bool) -> Fitted:
    """Fit with these `options`, choosing the form for ties from the data if asked to."""
    _require_applies(encoding, options)
    with one_thread():
        options = replace(options, ties=ties.choose(encoding).form) if choose_ties else options
        solved = Solved(
            encoding, options, _estimate(options.sample(encoding), encoding.smooth_blocks, encoding.first_membership)
        )
        estimate = solved.found.estimate
        is_bounded = solved.largest_sd < LARGEST_SD * encoding.spreads.max()
        converged = estimate.is_finite_maximum and is_bounded
        counts = ClusterCounts.of(encoding) if options.se == "sandwich" else None
        covariance = solved.covariance(counts)
        profiles = solved.profiles() if converged else []
        of_families = family_checks.check_family_effect(encoding, solved.found) if converged else []

    theta = slice(solved.layout.n_fixed)
    of_theta = replace(
        estimate, parameters=replace(estimate.parameters, coefficients=estimate.parameters.coefficients[theta])
    )
    errors = standard_errors(encoding, covariance[theta, theta])
    separated = separated_coefficients(encoding, of_theta, errors)
    facts = Facts(
        converged=converged,
        iterations=estimate.iterations,
        other_maxima=estimate.other_maxima,
        log_likelihood=estimate.log_likelihood,
        separated=[keys_of(coefficient) for coefficient in separated],
        ties_by_default=choose_ties,
        nodes=solved.found.likelihood.n_nodes,
        profiles=profiles,
        smooths=smoothness_of(encoding, solved.found.sized),
    )
    z_scores = encoding.transform @ of_theta.parameters.coefficients / np.where(errors > 0, errors, np.inf)
    made = list(of_families)
    if options.ties == "breslow" and encoding.sample.population is None:
        made.append(ties.check_breslow(encoding, of_theta.parameters.coefficients, z_scores))
    made += checks.check_stratum_size(encoding, z_scores)
    made += checks.check_cluster_size(encoding, encoding.hierarchy)
    if not encoding.hierarchy.has_families:
        made += chained_rows.fit_checks(encoding, options.method, options.se)
    if counts is not None:
        made.append(counts.check())
        facts = replace(facts, df=counts.degrees_of_freedom(), corrected=counts.corrected_labels)

    warnings = checks.late_entry_warnings(encoding) + solved.warnings(is_bounded)
    warnings += checks.convergence_warnings(encoding, of_theta, separated, converged or not is_bounded)
    warnings += family_checks.membership_warnings(
        encoding, covariance[solved.layout.membership, solved.layout.membership]
    )
    sizes_covariance = solved.size_covariance()
    extras = {"levels": estimate.parameters.levels}
    if solved.n_smooth_sizes:
        extras[SMOOTH_SIZES] = solved.sizes[: solved.n_smooth_sizes]
    state = State(
        kind="fit",
        method=options.method,
        options=options.stored(),
        parameters=solved.parameters(),
        uncertainty=linalg.block_diag(covariance, sizes_covariance) if sizes_covariance.size else covariance,
        extras=extras,
        facts=facts,
        warnings=tuple(warnings),
    )
    return Fitted(state, made)


def _require_events_in_blocks(encoding: MixtureEncoding) -> None:
    """Refuse groups that cannot be integrated out, and have too few events for Laplace's approximation."""
    events = np.bincount(encoding.outcome.cause)[1:].min()
    for own, effects in zip(encoding.hierarchy.groupings, encoding.sample.effects):
        each = events / len(own)
        if not effects.is_integrated and len(own) > FEW_GROUPS and each < FEWEST_EVENTS_IN_A_BLOCK:
            raise DataError(
                f"Each {own.name!r} has {each:.1f} events on average, so its effects must be integrated out exactly. A"
                f" fit can do that for the two innermost of nested groupings, with {MOST_INTEGRATED} effects in all."
                " Use sample(), which has no such limit, or fewer random terms."
            )


@dataclass(frozen=True)
class Solved:
    """An estimate with random effects, and what is read from it."""

    encoding: MixtureEncoding
    options: FitOptions
    found: Hierarchical

    @classmethod
    def of(cls, encoding: MixtureEncoding, state: State) -> "Solved":
        """Return a stored fit's, by a search that starts at its estimate and so ends at once."""
        options = FitOptions.of(state)
        sizes = np.append(options.smooth_sizes, state.parameters.get("sizes", []))
        at = fitted_parameters(state)
        with one_thread():
            found = hierarchy.maximum(
                options.sample(encoding), encoding.smooth_blocks, at, n_nodes=state.facts.nodes, sizes=sizes
            )
        return cls(encoding, options, replace(found, estimate=replace(found.estimate, parameters=at)))

    @property
    def layout(self) -> Layout:
        """Where the effects stand among the coefficients."""
        return self.found.likelihood.layout

    @property
    def sizes(self) -> Array:
        """The sizes of the smooths, and then of the groupings' blocks."""
        return np.zeros(0) if self.found.sized is None else self.found.sized.sizes

    @property
    def n_smooth_sizes(self) -> int:
        """The number of the first."""
        return sum(block.n_sizes for block in self.encoding.smooth_blocks)

    def parameters(self) -> dict[str, Array]:
        """Return the parameters of a fit's state."""
        return _by_name(self.layout, self.found, self.n_smooth_sizes)

    @property
    def largest_sd(self) -> float:
        """The largest entry of any grouping's root."""
        loadings = self.found.estimate.parameters.coefficients[self.layout.loadings]
        return float(np.abs(np.append(loadings, self.sizes[self.n_smooth_sizes :])).max(initial=0.0))

    def warnings(self, is_bounded: bool) -> list[FitWarning]:
        """Warn of an sd that is infinite, or too large for the finest rule."""
        if not is_bounded:
            message = "An sd is running to infinity, as when the times within groups are nearly the same."
        elif not self.found.has_settled_rule:
            message = "The estimates still moved between the two finest rules of quadrature."
        else:
            return []
        return [ConvergenceWarning(f"{message} Use fewer random terms, or sample().")]

    @cached_property
    def errors(self) -> LikelihoodErrors:
        """The model's errors, with the penalties."""
        likelihood = self.found.likelihood.with_penalty(self.found.penalty)
        return LikelihoodErrors(likelihood, self.found.estimate.parameters, tolerance=SOLVER_TOLERANCE)

    @cached_property
    def group_effects(self) -> list[GroupEffects]:
        """For each integrated grouping, the law of each group's u."""
        return self.found.likelihood.group_effects(self.found.estimate.parameters)

    def _unit_of_groups(self, grouping: int) -> Array | None:
        """Return the unit that holds each of a grouping's groups; None if some span several."""
        own = self.encoding.hierarchy.groupings[grouping]
        unit = np.zeros(len(own), int)
        unit[own.group] = self.encoding.unit_of_row
        return unit if own.lies_within(self.encoding.unit_of_row) else None

    def influence(self) -> Array:
        """Return each unit's first-order pull on all the coefficients. A group takes its effects' penalty with it."""
        influence = self.errors.influence(self.encoding.unit_of_stacked)
        slopes = self.found.penalty.slope(self.found.estimate.parameters.coefficients)
        of_penalty = np.zeros(influence.shape)
        for grouping, positions in enumerate(self.layout.positions):
            if (unit := self._unit_of_groups(grouping)) is not None:
                of_penalty[unit[:, None], positions] = slopes[positions]
        return influence + of_penalty @ self.errors.model_covariance

    def pulls(self) -> dict[str, Array]:
        """Return each unit's first-order pull on the parameters that the summary rests on."""
        coefficients, loadings, _, of_membership = self.layout.split(self.influence())
        pulls = {"coefficients": coefficients, "loadings": loadings, MEMBERSHIP: of_membership}
        if self.layout.blocks and self.found.sized is not None:
            by_block = self.found.sized.model.size_scores(self.sizes)[len(self.encoding.curves) :]
            scores = []
            for number, own in enumerate(by_block):
                unit = self._unit_of_groups(number // self.layout.n_causes)
                in_units = np.zeros((len(coefficients), own.shape[1]))
                scores.append(in_units if unit is None else group_sum(own, unit, len(coefficients)))
            pulls["sizes"] = np.hstack(scores) @ self.size_covariance()
        return {name: values for name, values in pulls.items() if values.size or name == "coefficients"}

    def size_covariance(self) -> Array:
        """Return the covariance of the groupings' sizes."""
        if self.found.sized is None:
            return np.zeros((0, 0))
        own = slice(self.n_smooth_sizes, None)
        return self.found.sized.model.size_covariance(self.sizes)[own, own]

    def covariance(self, counts: ClusterCounts | None) -> Array:
        """Return the covariance of all the coefficients. With `counts` of clusters, that of theta is the sandwich."""
        model = np.linalg.inv(positive_definite(self.found.information))
        covariance = model if self.found.sized is None else model + self.found.sized.added_covariance()
        theta = slice(self.layout.n_fixed)
        if counts is None or not self.layout.n_fixed:
            return covariance
        influence = counts.corrected(self.influence()[:, theta])
        of_smooths = model[theta, theta] @ self.found.penalty.precision[theta, theta] @ model[theta, theta]
        sandwich = counts.at_least_model_variance(influence.T @ influence + of_smooths, model[theta, theta])
        # Given theta, the rest keep the model's law.
        regression = np.linalg.solve(positive_definite(covariance[theta, theta]), covariance[theta]).T
        return covariance + regression @ (sandwich - covariance[theta, theta]) @ regression.T

    def sds(self) -> list[tuple[dict[str, Json], int, int, int]]:
        """Return each sd's keys, and the numbers of its grouping, cause and term."""
        found = []
        groupings = self.encoding.hierarchy
        for number, grouping in enumerate(groupings.groupings):
            for cause, label in enumerate(self.encoding.cause_keys[: 1 if groupings.is_family(number) else None]):
                for term, name in enumerate(grouping.terms):
                    keys: dict[str, Json] = {"term": f"sd({name})", "group": grouping.name, "cause": label}
                    found.append((keys, number, cause, term))
        return found

    def _block(self, grouping: int, cause: int) -> int | None:
        """Return the number of a grouping's block for one cause, or None if it is integrated."""
        is_block = grouping < len(self.layout.positions)
        return len(self.encoding.curves) + grouping * self.layout.n_causes + cause if is_block else None

    def _integrated_term(self, grouping: int, term: int) -> int:
        """Return the place of a grouping's term among all that are integrated."""
        return int(self.layout.spans[grouping - len(self.layout.positions)][0].start + term)

    def profiles(self) -> list[Profile]:
        """Return the profile of each sd that needs one, in the user's units."""
        found = []
        for keys, grouping, cause, term in self.sds():
            block = self._block(grouping, cause)
            if block is not None and self.found.sized is not None:
                profile = self.found.sized.profiles[block, term]
                values, roots = profile.values, profile.roots
            elif self.found.sd_in_errors(cause, self._integrated_term(grouping, term)) < FAR_FROM_ZERO:
                values, roots = self.found.sd_profile(cause, self._integrated_term(grouping, term))
            else:
                continue
            scale = self.encoding.hierarchy.groupings[grouping].scale[term]
            found.append(Profile(keys, (values / scale).tolist(), roots.tolist()))
        return found

    def test_of_sd(self, grouping: int, cause: int, term: int) -> hypotheses.TestResult:
        """Test that an sd is zero, by the likelihood ratio.

        Zero is the edge of its range, and takes with it k correlations. The null law is then an equal mixture of
        chi-squares on k and k + 1 degrees of freedom. While other causes load on the effect, zero is no edge.
        """
        block = self._block(grouping, cause)
        with one_thread():
            if block is not None and self.found.sized is not None:
                fall = self.found.sized.model.fall_at_zero(self.sizes, block, term)
            else:
                fall = self.found.profile_in_sd(cause, self._integrated_term(grouping, term)).fall(0.0)
        is_free = self.encoding.hierarchy.groupings[grouping].is_free
        df = int((is_free | is_free.T)[term].sum())
        statistic = float(np.maximum(2 * fall, 0.0))
        statistic *= statistic > 1e-6
        is_inside = self.encoding.hierarchy.is_family(grouping) and self.layout.n_causes > 1
        with_fewer = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0)
        tail = special.chdtrc(df, statistic)
        return {
            "method": "lr",
            "statistic": statistic,
            "df": df,
            "p_value": float(tail if is_inside else (tail + with_fewer) / 2),
        }

    def expected_effects(self) -> list[tuple[Array, Array]]:
        """Return, for each node, what the effects add to each stacked row, and the node's chance for that row."""
        sample = self.found.likelihood.sample
        layout = self.layout
        at = self.found.estimate.parameters
        rows = np.arange(len(sample))
        cause = sample.baseline // sample.n_strata
        of_blocks = layout.block_columns(rows, cause) @ at.coefficients[layout.of_blocks]
        if not layout.integrated:
            return [(of_blocks, np.ones(len(sample)))]
        given = self.found.likelihood.given(at)
        group = layout.integrated[-1].group
        loadings = np.einsum("rt,rtk->kr", layout.values(rows), layout.root(at.coefficients[layout.loadings])[cause])
        return [
            (of_blocks + (loadings * node[:, group]).sum(axis=0), chance[group])
            for node, chance in zip(given.nodes, given.chances)
        ]


def _by_name(layout: Layout, found: Hierarchical, n_smooth_sizes: int) -> dict[str, Array]:
    parts = layout.split(found.estimate.parameters.coefficients)
    sizes = np.zeros(0) if found.sized is None else found.sized.sizes[n_smooth_sizes:]
    named = dict(zip(IN_ORDER, parts)) | {"sizes": sizes}
    return {name: values for name, values in named.items() if len(values) or name == "coefficients"}


def fitted_parameters(state: State) -> Parameters:
    """Return a fit's estimate, with all the coefficients that `Layout` has."""
    stored = state.extras | state.parameters
    return Parameters(np.concatenate([stored.get(name, np.zeros(0)) for name in IN_ORDER]), state.levels)


def block_roots(layout: Layout, sizes: Array) -> list[Array]:
    """Return each block grouping's roots (draws, causes, terms, causes * terms), from `sizes` (draws, sizes)."""
    found = []
    first = 0
    for effects in layout.effects[: len(layout.positions)]:
        is_free = layout.is_in_root(effects)
        root = np.zeros((len(sizes), *is_free.shape))
        root[:, is_free] = sizes[:, first : first + is_free.sum()]
        first += is_free.sum()
        found.append(root)
    return found


def refit(encoding: MixtureEncoding, state: State, sample: Sample, levels: Array) -> tuple[Estimate, dict[str, Array]]:
    """Fit another stacked `sample` from the fit's estimate and these `levels`. The smooths keep their sizes."""
    smooth_roots = roots_of(encoding.smooth_blocks, FitOptions.of(state).smooth_sizes) if encoding.curves else []
    smooths = [
        replace(block, fixed_size=float(root[0, 0])) for block, root in zip(encoding.smooth_blocks, smooth_roots)
    ]
    layout = Layout.of(sample)
    start = hierarchy.first_parameters(
        layout, Parameters(state.parameters["coefficients"], levels), state.parameters.get(MEMBERSHIP, 0.0)
    )
    # A loading of zero is stationary, so the search starts part of the way from the fit's to the usual one.
    fitted = state.parameters.get("loadings", np.zeros(0))
    start.coefficients[layout.loadings] = fitted + 0.4 * layout.first_loadings() * (np.abs(fitted) < 0.2) * np.where(
        fitted < 0, -1, 1
    )
    found = hierarchy.maximum(sample, smooths, start, n_nodes=state.facts.nodes)
    parameters = _by_name(layout, found, 0)
    parameters.pop("effects", None)
    return found.estimate, parameters
