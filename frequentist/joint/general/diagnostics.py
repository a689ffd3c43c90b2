"""Measures of what can make a general joint fit mislead."""

from collections.abc import Iterator

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.diagnostics import Dispersion, dispersion_sums, may_be_overdispersed
from frequentist.joint.families import CountFamily
from frequentist.joint.general.effects import Nodes, quadratures
from frequentist.joint.general.em import Search, likelihood_of
from frequentist.joint.general.louis import Estimate
from frequentist.joint.ties import Ties


def _nodes_at(search: Search) -> Iterator[Nodes]:
    likelihood = search.likelihood
    estimate = search.at.estimate
    exposure = likelihood.exposure
    return quadratures(
        likelihood.cohort,
        exposure.points,
        exposure.exposure(exposure.running_totals(estimate.sizes)),
        likelihood.cohort.layout.unpack(estimate.theta),
        likelihood.rule,
        estimate.modes,
    )


def dispersions(search: Search) -> dict[int, Dispersion]:
    """Return the paper's model's `dispersion_ratio` for each marker that can be overdispersed, by its number."""
    markers = search.likelihood.cohort.markers
    sums = {number: np.zeros(3) for number, visits in enumerate(markers) if may_be_overdispersed(visits)}
    if not sums:
        return {}
    for nodes in _nodes_at(search):
        for number, total in sums.items():
            visits = nodes.batch.visits[number]
            assert isinstance(visits.family, CountFamily)
            subject, place = np.nonzero(visits.is_real)
            eta = nodes.etas[number][subject, place]
            weights = nodes.weights[subject]
            trials = visits.trials[subject, place]
            eta_mean = (weights * eta).sum(axis=1, keepdims=True)
            eta_variance = (weights * (eta - eta_mean) ** 2).sum(axis=1)
            leverage = (trials * visits.family.moments(eta_mean).variance)[:, 0] * eta_variance
            total += dispersion_sums(visits.family, visits.values[subject, place], trials, eta, weights, 1 - leverage)
    return {number: Dispersion.of(total) for number, total in sums.items()}


def step_to(ties: Ties, search: Search) -> Array:
    """Return one Newton step in theta from a fit, on the likelihood under another form for `ties`."""
    estimate = search.at.estimate
    other = likelihood_of(search.likelihood.cohort, ties, search.likelihood.rule.size)
    distinct = other.exposure.jumps.distinct
    at_each_time = np.bincount(search.likelihood.exposure.jumps.distinct, estimate.sizes)
    shared_out = (at_each_time / np.bincount(distinct))[distinct]
    return Search.of(other, Estimate(estimate.theta, shared_out, estimate.modes)).step.theta
