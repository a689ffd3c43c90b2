"""The nonparametric log-likelihood of section 2.2, with its score and its information.

Phi = exp(H) jumps by phi_k at the k-th distinct event time, where d_k events are tied, and the paper's h is
phi_k / Phi(t_k) there. With the residuals u_ij = H(y_i) + eta_ij,

    l = sum over event times    d_k log(phi_k / Phi(t_k))
      + sum over events         log sum_j q_ij f_j(u_ij)
      + sum over censored rows  log sum_j q_ij S_j(u_ij)
      - sum over entries        log sum_j q_ij S_j{H(entry_i) + eta_ij}

The paper has neither ties nor the last line, which conditions on being free of the event at entry.

The parameters are the coefficients and the levels H(t_k). Each row's term holds one level and each jump holds two
neighbours, so the information is tridiagonal in the levels, with a border for the coefficients.
"""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from frequentist.arrays import Array, blocks, group_sum
from frequentist.mixture.banded import Information
from frequentist.mixture.sample import Parameters, Sample

# The cautious information adds this share of the squared slope, which keeps it positive where a law has no curvature.
CAUTIOUS_RIDGE = 1e-3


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
    """Rows of one kind, in order of time, and few enough that their work arrays stay in cache.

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
    """

    kind: Kind
    rows: Array
    level_index: Array
    design: Array
    log_membership: Array
    offset: Array | float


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


@dataclass(frozen=True)
class _RowInformation:
    """A block's share of the information: `corner` summed over its rows, `border` and `diagonal` row by row."""

    corner: Array
    border: Array
    diagonal: Array


def jump_slopes(levels: Array) -> Array:
    """Return the derivative of log(phi_k / Phi(t_k)) in H(t_k), for each event time after the first.

    With gap_k = H(t_k) - H(t_(k-1)), the ratio is 1 - exp(-gap_k), so the derivative is 1 / {exp(gap_k) - 1}. That in
    H(t_(k-1)) is its negative. At the first event time the ratio is 1, whatever H is.
    """
    return 1 / np.expm1(np.diff(levels))


class Likelihood:
    """The log-likelihood of one sample.

    Attributes
    ----------
    sample
    event_times, ties : (event times,)
        The distinct event times t_k, and the number of events d_k at each.
    blocks
        Every term that holds a row.
    """

    def __init__(self, sample: Sample) -> None:
        outcome = sample.outcome
        self.sample = sample
        self.event_times, self.ties = np.unique(outcome.event_times, return_counts=True)
        self.blocks = self._blocks(Kind.EVENT, outcome.time, outcome.event)
        self.blocks += self._blocks(Kind.CENSORING, outcome.time, outcome.censored)
        if outcome.entry is not None:
            self.blocks += self._blocks(Kind.ENTRY, outcome.entry, np.ones(len(sample), bool))

    def _blocks(self, kind: Kind, time: Array, chosen: Array) -> list[Block]:
        """Cut the rows marked in `chosen` (rows,) into blocks, in order of `time` (rows,)."""
        sample = self.sample
        # Before the first event H is minus infinity and survival is 1, so a row there adds nothing.
        rows = np.flatnonzero(chosen & (time >= self.event_times[0]))
        rows = rows[np.argsort(time[rows], kind="stable")]
        numbers_per_row = 8 * (len(sample.laws) + sample.n_coefficients)
        found = []
        for part in blocks(len(rows), numbers_per_row):
            own = rows[part]
            level_index = np.searchsorted(self.event_times, time[own], side="right") - 1
            with np.errstate(divide="ignore"):
                log_membership = np.ascontiguousarray(np.log(sample.membership[own]).T)
            offset = 0.0 if sample.offset is None else sample.offset[own].T
            found.append(Block(kind, own, level_index, sample.design[own], log_membership, offset))
        return found

    def linear_predictor(self, block: Block, coefficients: Array) -> Array:
        """Return x_i'beta + z_i'alpha_j of equation 1, as (subgroups, rows). It leaves out any offset."""
        return self.sample.maps @ coefficients @ block.design.T

    def row_terms(self, block: Block, at: Parameters) -> RowTerms:
        """Return each row's mixture over the subgroups, which is a bracket of the density in section 2.1."""
        residual = self.linear_predictor(block, at.coefficients) + at.levels[block.level_index] + block.offset
        value, slope, curvature = np.empty((3, *residual.shape))
        for j, law in enumerate(self.sample.laws):
            own = law.log_density(residual[j]) if block.kind is Kind.EVENT else law.log_survival(residual[j])
            value[j] = own.value
            slope[j] = own.slope
            curvature[j] = own.curvature
        if len(self.sample.laws) == 1:
            return RowTerms(value[0], np.ones(residual.shape), slope, curvature)
        value += block.log_membership
        peak = value.max(axis=0)
        relative = np.exp(value - peak)
        total = relative.sum(axis=0)
        return RowTerms(peak + np.log(total), relative / total, slope, curvature)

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

    def evaluate(self, at: Parameters, *, cautious: bool = False) -> Evaluation:
        """Return the log-likelihood at the head of this module, with its score and information.

        Row i's score is sum_j w_ij g'_ij in its own level, and sum_j w_ij g'_ij v_ij in the coefficients. If
        `cautious`, a positive definite matrix stands in for the information, for use far from the maximum.
        """
        n_coefficients = self.sample.n_coefficients
        n_levels = len(at.levels)

        # A trial step can close a gap. The value is then minus infinity, and the caller turns the step down.
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            value = float(self.ties[1:] @ np.log(-np.expm1(-np.diff(at.levels))))
            jump_slope = jump_slopes(at.levels)
            gap_score = self.ties[1:] * jump_slope
            gap_information = gap_score * (1 + jump_slope)
            level_score = np.append(0.0, gap_score) - np.append(gap_score, 0.0)

        coefficient_score = np.zeros(n_coefficients)
        corner = np.zeros((n_coefficients, n_coefficients))
        border = np.zeros((n_levels, n_coefficients))
        diagonal = np.zeros(n_levels)
        for block in self.blocks:
            sign = block.kind.sign
            terms = self.row_terms(block, at)
            weighted_slope = terms.posterior * terms.slope
            own = self._cautious_information(block, terms) if cautious else self._observed_information(block, terms)

            value += sign * terms.value.sum()
            coefficient_score += sign * np.einsum("jc,jcp->p", weighted_slope @ block.design, self.sample.maps)
            corner += own.corner

            # A block is in order of time, so it touches one run of levels. Adding to that alone keeps the cost linear.
            run = slice(block.level_index[0], block.level_index[-1] + 1)
            place_in_run = block.level_index - run.start
            level_score[run] += sign * np.bincount(place_in_run, weighted_slope.sum(axis=0))
            diagonal[run] += np.bincount(place_in_run, own.diagonal)
            border[run] += group_sum(own.border, place_in_run, run.stop - run.start)

        score = Parameters(coefficient_score, level_score)
        return Evaluation(value, score, Information(corner, border, diagonal, gap_information))

    def _observed_information(self, block: Block, terms: RowTerms) -> _RowInformation:
        """Return minus the second derivative of the rows' terms, which theorem 1 inverts.

        With b_ij = (v_ij, 1) the derivative of u_ij in the coefficients and the row's level, and the row's score
        s_i = sum_j w_ij g'_ij b_ij, it is

            s_i s_i' - sum_j w_ij (g''_ij + g'_ij^2) b_ij b_ij'

        With one subgroup the squared slopes cancel, and -g''_i b_i b_i' is left.
        """
        sign = block.kind.sign
        if len(self.sample.laws) == 1:
            return self._outer_products(block, -sign * terms.curvature)
        weighted_slope = terms.posterior * terms.slope
        within = self._outer_products(block, -sign * (terms.posterior * terms.curvature + weighted_slope * terms.slope))
        coefficient_scores = self.weighted_covariates(block, weighted_slope)
        level_scores = weighted_slope.sum(axis=0)
        return _RowInformation(
            corner=within.corner + sign * (coefficient_scores.T @ coefficient_scores),
            border=within.border + coefficient_scores * (sign * level_scores)[:, None],
            diagonal=within.diagonal + sign * level_scores**2,
        )

    def _cautious_information(self, block: Block, terms: RowTerms) -> _RowInformation:
        """Return sum_j w_ij (|g''_ij| + ridge g'_ij^2) b_ij b_ij', and nothing for entries. Not from the paper."""
        if block.kind is Kind.ENTRY:
            return self._outer_products(block, np.zeros(terms.posterior.shape))
        curvature = np.abs(terms.curvature) + CAUTIOUS_RIDGE * terms.slope**2
        return self._outer_products(block, terms.posterior * curvature)

    def _outer_products(self, block: Block, weight: Array) -> _RowInformation:
        """Return ``sum_j weight[j, i] b_ij b_ij'``, where b_ij = (v_ij, 1) and `weight` is (subgroups, rows)."""
        return _RowInformation(
            corner=self.weighted_crossproduct(block, weight),
            border=self.weighted_covariates(block, weight),
            diagonal=weight.sum(axis=0),
        )
