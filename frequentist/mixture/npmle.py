"""The nonparametric maximum likelihood estimate by banded Newton, and its covariance."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from frequentist.arrays import Array, blocks, group_sum
from frequentist.mixture.banded import Bordered
from frequentist.mixture.laws import mixture_quantile
from frequentist.mixture.likelihood import Evaluation, Likelihood
from frequentist.numerics.newton import positive_definite, runaway
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import kaplan_meier

MAX_STEPS = 200
PILOT_ROWS = 20_000


@dataclass(frozen=True)
class MixtureFit:
    """Coefficients, and `levels` of H at the event times. `other_maxima` counts starts that ended lower."""

    coefficients: Array
    levels: Array
    log_likelihood: float
    converged: bool
    iterations: int
    diverging: Array
    other_maxima: int = 0
    note: str = ""


def starting_levels(likelihood: Likelihood) -> Array:
    """Return the H that would reproduce the Kaplan-Meier curve if no covariate mattered."""
    sample = likelihood.sample
    curve = kaplan_meier(Outcome.right_censored(sample.time, sample.event, entry=sample.entry))
    after, before = curve.at(likelihood.event_times), curve.before(likelihood.event_times)
    hazard = np.clip(1 - after / np.maximum(before, 1e-300), 1e-9, 0.5)
    if after[:-1].min(initial=1.0) < 1e-3:
        # A tiny early risk set can take the curve to zero under delayed entry.
        hazard = likelihood.ties / (
            len(sample.time) + 1 - np.searchsorted(np.sort(sample.time), likelihood.event_times)
        )
    risk = -np.expm1(np.cumsum(np.log1p(-hazard)))
    levels = mixture_quantile(sample.laws, sample.membership.mean(axis=0), risk)
    return levels[0] + np.append(0.0, np.cumsum(np.maximum(np.diff(levels), 1e-9)))


def _advance(levels: Array, step: Array) -> Array:
    """Move H along `step` with its gaps changed by factors, so that it keeps rising."""
    gaps = np.diff(levels)
    change = np.diff(step) / gaps
    moved = np.append(0.0, np.cumsum(gaps * np.where(change > 0, 1 + change, 1 / (1 + np.abs(change)))))
    middle = len(levels) // 2
    return moved + (levels[middle] + step[middle] - moved[middle])


def _direction(at: Evaluation) -> tuple[Array, Array, Array]:
    """Return Newton's step in the coefficients and in H, and the coefficients' information."""
    factor = Bordered(at)
    step = np.linalg.solve(positive_definite(factor.schur), at.gradient - at.level_gradient @ factor.drag)
    return step, factor.solve(at.level_gradient) - factor.drag @ step, factor.schur


def newton(likelihood: Likelihood, coefficients: Array, levels: Array) -> MixtureFit:
    """Climb from one start."""
    at, converged, step = likelihood(coefficients, levels), False, np.zeros(likelihood.size)
    for iteration in range(MAX_STEPS):  # noqa: B007
        try:
            step, level_step, information = _direction(at)
        except np.linalg.LinAlgError:
            try:
                step, level_step, information = _direction(likelihood(coefficients, levels, cautious=True))
            except np.linalg.LinAlgError:
                break
        decrement = at.gradient @ step + at.level_gradient @ level_step
        if decrement < 1e-15 * max(1e3, abs(at.value)) or (decrement < 1e-7 and runaway(step).any()):
            # Far enough out, the gradient underflows and only the flat curvature shows a runaway.
            values, vectors = np.linalg.eigh(information)
            converged, step = True, step + vectors[:, np.abs(values) < 1e-8].sum(axis=1)
            break
        length = min(1.0, 3 / np.abs(step).max(initial=1e-9))
        for _ in range(40):
            trial = coefficients + length * step, _advance(levels, length * level_step)
            with np.errstate(over="ignore", invalid="ignore"):
                result = likelihood(*trial)
            if result.value >= at.value - 1e-13 * abs(at.value):
                break
            length /= 2
        else:
            break
        (coefficients, levels), at = trial, result
    return MixtureFit(coefficients, levels, at.value, converged, iteration, runaway(step))


def maximum(likelihood: Likelihood, extra_starts: int) -> MixtureFit:
    """Climb from zero and, if membership is uncertain, from `extra_starts` other points; keep the best."""
    sample, zero = likelihood.sample, np.zeros(likelihood.size)
    uncertain = sample.membership.max(axis=1).min() < 1
    if len(sample.time) > 2 * PILOT_ROWS and uncertain:
        # Thinning by time, not by position, keeps the answer free of row order.
        rows = np.argsort(sample.time, kind="stable")[:: len(sample.time) // PILOT_ROWS]
        if sample.event[rows].sum() > 100:
            pilot = maximum(Likelihood(sample.take(rows)), extra_starts)
            if pilot.converged and not pilot.diverging.any():
                return newton(likelihood, pilot.coefficients, starting_levels(likelihood))
    levels = starting_levels(likelihood)
    fits = [newton(likelihood, zero, levels)]
    differs = np.abs(sample.maps - sample.maps[0]).max(axis=(0, 1), initial=0.0) > 1e-12
    if uncertain and differs.any():
        width = np.ptp(mixture_quantile(sample.laws, sample.membership.mean(axis=0), np.array([0.25, 0.75])))
        directions = np.random.default_rng(0).choice([-1.0, 1.0], (extra_starts, likelihood.size))
        directions[1::2] = -directions[: extra_starts - extra_starts % 2 : 2]
        fits += [newton(likelihood, width * direction * differs / 2, levels) for direction in directions]
    best = max(fits, key=lambda fit: (fit.converged, round(fit.log_likelihood - fits[0].log_likelihood, 5)))
    lower = sum(fit.converged and fit.log_likelihood < best.log_likelihood - 1e-3 for fit in fits)
    return replace(best, other_maxima=lower)


def covariance(likelihood: Likelihood, fit: MixtureFit, knots: Array, cluster: Array | None = None) -> Array:
    """Return the covariance of the coefficients and of H at the event times numbered `knots`.

    It inverts the whole information matrix; with `cluster` it is the sandwich.
    """
    at = likelihood(fit.coefficients, fit.levels)
    factor = Bordered(at)
    inverse = np.linalg.inv(positive_definite(factor.schur))
    carry = np.vstack([np.eye(likelihood.size), -factor.drag[knots]])
    if cluster is None:
        result = carry @ inverse @ carry.T
        result[likelihood.size :, likelihood.size :] += factor.inverse_at(knots)
        return result
    scores, level_scores = _cluster_scores(likelihood, fit, cluster)
    influence = (scores - level_scores @ factor.drag) @ inverse
    meat = carry @ (influence.T @ influence) @ carry.T
    p, products = likelihood.size, (level_scores.T @ level_scores).tocsr()
    cross = carry @ factor.solve(level_scores.T @ influence)[knots].T
    meat[:, p:] += cross
    meat[p:] += cross.T
    for block in blocks(len(knots), len(fit.levels) / 8):
        picks = np.zeros((len(fit.levels), len(knots[block])))
        picks[knots[block], np.arange(picks.shape[1])] = 1.0
        meat[p:, p:][:, block] += factor.solve(products @ factor.solve(picks))[knots]
    return meat


def _cluster_scores(likelihood: Likelihood, fit: MixtureFit, cluster: Array) -> tuple[Array, sparse.csr_array]:
    n_clusters, pull = cluster.max() + 1, np.append(0.0, 1 / np.expm1(np.diff(fit.levels)))
    scores, entries = np.zeros((n_clusters, likelihood.size)), []
    for terms in likelihood.terms:
        _, posterior, _, slope, _ = likelihood.subgroup_terms(terms, fit.coefficients, fit.levels)
        weighted, owner = terms.sign * posterior * slope, cluster[terms.rows]
        scores += group_sum(likelihood.spread(terms, weighted), owner, n_clusters)
        entries.append((weighted.sum(axis=0), owner, terms.level))
        if terms.is_event:
            entries.append((pull[terms.level], owner, terms.level))
            entries.append((-pull[terms.level], owner, np.maximum(terms.level - 1, 0)))
    values, rows, columns = map(np.concatenate, zip(*entries))
    return scores, sparse.csr_array((values, (rows, columns)), shape=(n_clusters, len(fit.levels)))
