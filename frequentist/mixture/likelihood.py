"""The nonparametric log-likelihood of section 2.2, with its score and its information.

Phi = exp(H) jumps by phi_k at the k-th distinct event time, where d_k events are tied, and the paper's h is
phi_k / Phi(t_k) there. With the residuals u_ij = H(y_i) + eta_ij,

    l = sum over event times    d_k log(phi_k / Phi(t_k))
      + sum over events         log sum_j q_ij f_j(u_ij)
      + sum over censored rows  log sum_j q_ij S_j(u_ij)
      - sum over entries        log sum_j q_ij S_j{H(entry_i) + eta_ij}

The paper has neither ties nor the last line, which conditions on being free of the event at entry. Nor has it
strata, each with its own H, or sampling weights, which multiply a row's terms and its part of d_k.

The parameters are the coefficients and the levels H(t_k). Each row's term involves one level and each jump involves two
neighbours, so the information is tridiagonal in the levels, with a border for the coefficients.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from frequentist.arrays import Array, blocks, group_sum
from frequentist.mixture.banded import Information
from frequentist.mixture.laws import Derivatives
from frequentist.mixture.sample import Parameters, Penalty, Sample
from frequentist.survival.steps import NO_STEP, Steps

# The safeguarded information, a positive definite substitute used far from the maximum, adds this share of the squared
# slope. That keeps it positive where a law has no curvature.
SAFEGUARD_RIDGE = 1e-3


class Kind(Enum):
    """The three ways in which a row enters the likelihood."""

    EVENT = "event"
    CENSORING = "censoring"
    ENTRY = "entry"

    @property
    def sign(self) -> float:
        """-1 for an entry, whose chance of survival divides the likelihood, and 1 otherwise."""
        return -1.0 if self is Kind.ENTRY else 1.0


@dataclass(frozen=True)
class Block:
    """Rows of one kind, in the order of their levels, and few enough that their work arrays stay in cache.

    Attributes
    ----------
    kind
    rows : (rows,)
        Their numbers in the sample.
    level_index : (rows,)
        The number k of the last event time at or before each row's time, so that its H is ``levels[k]``.
    design : (rows, columns)
    log_membership : (subgroups, rows)
    offset : (subgroups, rows), or zero
    multiplier : (rows,)
        The kind's sign, times the row's weight.
    """

    kind: Kind
    rows: Array
    level_index: Array
    design: Array
    log_membership: Array
    offset: Array | float
    multiplier: Array


@dataclass(frozen=True)
class RowTerms:
    """A block's terms at given parameters. Here g_ij is log f_j(u_ij) for an event, and log S_j(u_ij) otherwise.

    Attributes
    ----------
    value : (rows,)
        log sum_j q_ij exp(g_ij).
    posterior : (subgroups, rows)
        w_ij, the chance of subgroup j given the row's outcome. It is proportional to q_ij exp(g_ij).
    slope, curvature : (subgroups, rows)
        The first and second derivatives of g_ij in u_ij.
    """

    value: Array
    posterior: Array
    slope: Array
    curvature: Array


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood, its gradient, and minus its second derivative."""

    value: float
    score: Parameters
    information: Information

    def __add__(self, other: "Evaluation") -> "Evaluation":
        score = Parameters(self.score.coefficients + other.score.coefficients, self.score.levels + other.score.levels)
        return Evaluation(self.value + other.value, score, self.information + other.information)

    def penalised(self, penalty: Penalty | None, at: Parameters) -> "Evaluation":
        """Return it with any `penalty` added."""
        if penalty is None:
            return self
        value, score, corner = penalty.added_to(
            at.coefficients, self.value, self.score.coefficients, self.information.corner
        )
        return Evaluation(value, Parameters(score, self.score.levels), replace(self.information, corner=corner))


@dataclass(frozen=True)
class RowInformation:
    """A block's share of the information: `corner` summed over its rows, `border` and `diagonal` row by row."""

    corner: Array
    border: Array
    diagonal: Array


@dataclass(frozen=True)
class Scores:
    """Some terms' parts of the score.

    Attributes
    ----------
    rows : (terms,)
        The row that each belongs to.
    coefficients : (terms, coefficients)
    levels
        For each level that a term holds, its number and the score in it, both (terms,).
    """

    rows: Array
    coefficients: Array
    levels: list[tuple[Array, Array]]


@dataclass(frozen=True)
class Jumps:
    """The terms d_k log(phi_k / Phi(t_k)), where the ratio is 1 - exp(-gap_k) and gap_k = H(t_k) - H(t_(k-1)).

    Attributes
    ----------
    value, score : (), (event times,)
    slopes : (event times,)
        The log ratio's derivative in H(t_k), which is 1 / {exp(gap_k) - 1}. That in H(t_(k-1)) is its negative.
    information : (event times - 1,)
        That about each gap.
    """

    value: float
    score: Array
    slopes: Array
    information: Array

    @classmethod
    def of(cls, steps: Steps, ties: Array, levels: Array) -> "Jumps":
        """Return them for these `ties` and `levels`. A gap is infinite where a baseline begins."""
        gaps = np.where(steps.is_first[1:], np.inf, np.diff(levels))
        # A trial step can close a gap. The value is then minus infinity, and the caller rejects the step.
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            value = float(ties[1:] @ np.log(-np.expm1(-gaps)))
            slopes = 1 / np.expm1(gaps)
            in_gaps = ties[1:] * slopes
            score = np.append(0.0, in_gaps) - np.append(in_gaps, 0.0)
            return cls(value, score, np.append(0.0, slopes), in_gaps * (1 + slopes))


class Likelihood:
    """The log-likelihood of one sample.

    Attributes
    ----------
    sample
    steps
        The distinct event times t_k of each baseline.
    ties : (event times,)
        The weight d_k of the events at each.
    blocks
        Every term that holds a row.
    """

    def __init__(self, sample: Sample) -> None:
        outcome = sample.outcome
        self.sample = sample
        baseline_of_event = sample.baseline[outcome.event]
        self.steps = Steps.at(outcome.event_times, baseline_of_event, sample.n_baselines)
        self.ties = np.bincount(
            self.steps.last_by(outcome.event_times, baseline_of_event), outcome.weights[outcome.event]
        )
        self.blocks = self._blocks(Kind.EVENT, outcome.time, outcome.event)
        self.blocks += self._blocks(Kind.CENSORING, outcome.time, outcome.censored)
        if outcome.entry is not None:
            self.blocks += self._blocks(Kind.ENTRY, outcome.entry, outcome.entry > 0)

    def _blocks(self, kind: Kind, time: Array, chosen: Array) -> list[Block]:
        """Cut the rows marked in `chosen` (rows,) into blocks, in order of baseline and of `time` (rows,)."""
        sample = self.sample
        # Before the first event H is minus infinity and survival is 1, so a row there adds nothing.
        rows = np.flatnonzero(chosen)
        rows = rows[np.argsort(time[rows], kind="stable")]
        level_index = self.steps.last_by(time[rows], sample.baseline[rows])
        order = np.argsort(level_index, kind="stable")[np.count_nonzero(level_index == NO_STEP) :]
        rows = rows[order]
        level_index = level_index[order]
        numbers_per_row = 8 * (len(sample.laws) + sample.n_coefficients)
        found = []
        for part in blocks(len(rows), numbers_per_row):
            own = rows[part]
            with np.errstate(divide="ignore"):
                log_membership = np.ascontiguousarray(np.log(sample.membership[own]).T)
            offset = 0.0 if sample.offset is None else sample.offset[own].T
            multiplier = kind.sign * sample.outcome.weights[own]
            found.append(Block(kind, own, level_index[part], sample.design[own], log_membership, offset, multiplier))
        return found

    def linear_predictor(self, block: Block, coefficients: Array) -> Array:
        """Return x_i'beta + z_i'alpha_j of equation 1, as (subgroups, rows). It leaves out any offset."""
        return self.sample.maps @ coefficients @ block.design.T

    def given_subgroups(self, block: Block, at: Parameters) -> Derivatives:
        """Return g_ij and its derivatives, each (subgroups, rows)."""
        residual = self.linear_predictor(block, at.coefficients) + at.levels[block.level_index] + block.offset
        value, slope, curvature = np.empty((3, *residual.shape))
        for j, law in enumerate(self.sample.laws):
            own = law.log_density(residual[j]) if block.kind is Kind.EVENT else law.log_survival(residual[j])
            value[j] = own.value
            slope[j] = own.slope
            curvature[j] = own.curvature
        return Derivatives(value, slope, curvature)

    def row_terms(self, block: Block, at: Parameters) -> RowTerms:
        """Return each row's mixture over the subgroups, which is a bracket of the density in section 2.1."""
        given = self.given_subgroups(block, at)
        if len(self.sample.laws) == 1:
            return RowTerms(given.value[0], np.ones(given.value.shape), given.slope, given.curvature)

        value = given.value + block.log_membership
        peak = value.max(axis=0)
        relative = np.exp(value - peak)
        total = relative.sum(axis=0)
        return RowTerms(peak + np.log(total), relative / total, given.slope, given.curvature)

    def terms(self, at: Parameters) -> Iterator[tuple[Block, RowTerms]]:
        """Yield each block with its terms."""
        return ((block, self.row_terms(block, at)) for block in self.blocks)

    def row_scores(self, at: Parameters) -> Iterator[Scores]:
        """Yield the rows' scores, a block at a time. Each event owns its part of the term log(phi_k / Phi(t_k))."""
        jump_slope = Jumps.of(self.steps, self.ties, at.levels).slopes
        for block, terms in self.terms(at):
            weighted_slope = block.multiplier * terms.posterior * terms.slope
            levels = [(block.level_index, weighted_slope.sum(axis=0))]
            if block.kind is Kind.EVENT:
                own_slope = block.multiplier * jump_slope[block.level_index]
                # The first event time has no level before it, and a slope of zero.
                levels += [(block.level_index, own_slope), (np.maximum(block.level_index - 1, 0), -own_slope)]
            yield Scores(block.rows, self.weighted_covariates(block, weighted_slope), levels)

    def weighted_covariates(self, block: Block, weight: Array) -> Array:
        """Return ``sum_j weight[j, i] v_ij`` as (rows, coefficients), from a `weight` of (subgroups, rows).

        v_ij = ``design[i] @ maps[j]`` is the derivative of eta_ij in the coefficients: x_i, and z_i in alpha_j's place.
        """
        maps = self.sample.maps
        total = (block.design * weight[0][:, None]) @ maps[0]
        for j in range(1, len(maps)):
            total += (block.design * weight[j][:, None]) @ maps[j]
        return total

    def weighted_crossproduct(self, block: Block, weight: Array) -> Array:
        """Return ``sum_ij weight[j, i] v_ij v_ij'`` as (coefficients, coefficients); see `weighted_covariates`."""
        total = np.zeros((self.sample.n_coefficients,) * 2)
        for own_weight, subgroup_map in zip(weight, self.sample.maps):
            crossproduct = block.design.T @ (block.design * own_weight[:, None])
            total += subgroup_map.T @ crossproduct @ subgroup_map
        return total

    def evaluate(self, at: Parameters, *, safeguarded: bool = False) -> Evaluation:
        """Return the log-likelihood at the head of this module, with its score and information.

        Row i's score is sum_j w_ij g'_ij in its own level, and sum_j w_ij g'_ij v_ij in the coefficients. If
        `safeguarded`, a positive definite matrix stands in for the information, for use far from the maximum.
        """
        return self._add_up(at, self.terms(at), safeguarded)

    def _add_up(self, at: Parameters, by_block: Iterable[tuple[Block, RowTerms]], safeguarded: bool) -> Evaluation:
        n_coefficients = self.sample.n_coefficients
        n_levels = len(at.levels)

        of_jumps = Jumps.of(self.steps, self.ties, at.levels)
        value = of_jumps.value
        level_score = of_jumps.score
        coefficient_score = np.zeros(n_coefficients)
        corner = np.zeros((n_coefficients, n_coefficients))
        border = np.zeros((n_levels, n_coefficients))
        diagonal = np.zeros(n_levels)
        for block, terms in by_block:
            weighted_slope = block.multiplier * terms.posterior * terms.slope
            own = (
                self._safeguarded_information(block, terms) if safeguarded else self._observed_information(block, terms)
            )

            value += block.multiplier @ terms.value
            coefficient_score += np.einsum("jc,jcp->p", weighted_slope @ block.design, self.sample.maps)
            corner += own.corner

            # A block is in order, so it touches one run of levels. Adding to that alone keeps the cost linear.
            run = slice(block.level_index[0], block.level_index[-1] + 1)
            place_in_run = block.level_index - run.start
            level_score[run] += np.bincount(place_in_run, weighted_slope.sum(axis=0))
            diagonal[run] += np.bincount(place_in_run, own.diagonal)
            border[run] += group_sum(own.border, place_in_run, run.stop - run.start)

        score = Parameters(coefficient_score, level_score)
        return Evaluation(value, score, Information(corner, border, diagonal, of_jumps.information)).penalised(
            self.sample.penalty, at
        )

    def _observed_information(self, block: Block, terms: RowTerms) -> RowInformation:
        """Return minus the second derivative of the rows' terms, which theorem 1 inverts.

        With b_ij = (v_ij, 1) the derivative of u_ij in the coefficients and the row's level, and the row's score
        s_i = sum_j w_ij g'_ij b_ij, it is

            s_i s_i' - sum_j w_ij (g''_ij + g'_ij^2) b_ij b_ij'

        With one subgroup the squared slopes cancel, and -g''_i b_i b_i' is left.
        """
        multiplier = block.multiplier
        if len(self.sample.laws) == 1:
            return self._outer_products(block, -multiplier * terms.curvature)
        weighted_slope = terms.posterior * terms.slope
        within = self._outer_products(
            block, -multiplier * (terms.posterior * terms.curvature + weighted_slope * terms.slope)
        )
        coefficient_scores = self.weighted_covariates(block, weighted_slope)
        level_scores = weighted_slope.sum(axis=0)
        return RowInformation(
            corner=within.corner + coefficient_scores.T @ (multiplier[:, None] * coefficient_scores),
            border=within.border + coefficient_scores * (multiplier * level_scores)[:, None],
            diagonal=within.diagonal + multiplier * level_scores**2,
        )

    def _safeguarded_information(self, block: Block, terms: RowTerms) -> RowInformation:
        """Return sum_j w_ij (|g''_ij| + ridge g'_ij^2) b_ij b_ij', and nothing for entries. Not from the paper."""
        if block.kind is Kind.ENTRY:
            return self._outer_products(block, np.zeros(terms.posterior.shape))
        curvature = np.abs(terms.curvature) + SAFEGUARD_RIDGE * terms.slope**2
        return self._outer_products(block, block.multiplier * terms.posterior * curvature)

    def _outer_products(self, block: Block, weight: Array) -> RowInformation:
        """Return ``sum_j weight[j, i] b_ij b_ij'``, where b_ij = (v_ij, 1) and `weight` is (subgroups, rows)."""
        return RowInformation(
            corner=self.weighted_crossproduct(block, weight),
            border=self.weighted_covariates(block, weight),
            diagonal=weight.sum(axis=0),
        )
