"""How the four odds methods, and the accuracy of risks, handle censoring: each against a literal computation.

The rows are simulated. Their times are whole numbers, so events, censorings and the time of the fit all tie.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
from censoring_oracles import brute_force_mean, normal_kernel, refitted, uncensored_until, weighted_risk
from helpers import auc_and_brier, close, gradient
from scipy.special import expit

import bayesclust as bc
from frequentist.outcome import Outcome

T = 6
N_CLUSTERS = 120
SIZE = 3
FORMULA = "Surv(time, status) ~ x + z"
BANDWIDTH = 0.6

# The models' options, for each thing that censoring may be said to depend on.
ADJUSTMENTS = {
    "nothing": {},
    "strata": {"censoring_strata": "z"},
    "kernel": {"censoring_covariate": "u", "bandwidth": BANDWIDTH},
}

each_adjustment = pytest.mark.parametrize("adjustment", ADJUSTMENTS)
each_kind_of_censoring = pytest.mark.parametrize("censoring", ["independent", "shared"])
heavily_replaced = pytest.mark.filterwarnings(f"ignore:At time {T}:bayesclust.BiasWarning")


def simulated_rows(censoring):
    """Return shuffled clusters whose censoring depends on u. Where they share a censoring time, they share u."""
    rng = np.random.default_rng(0)
    cluster = rng.permutation(np.repeat(np.arange(N_CLUSTERS), SIZE))
    n = len(cluster)
    censored_with = cluster if censoring == "shared" else np.arange(n)
    u = rng.standard_normal(n)[censored_with]
    end = np.ceil(rng.exponential(12, n)[censored_with] * np.exp(0.7 * u))
    x = rng.standard_normal(n)
    z = rng.integers(2, size=n)
    level = 0.7 * x - 0.5 * z + 0.5 * u + 1.5 * rng.standard_normal(N_CLUSTERS)[cluster]
    onset = np.ceil(T * np.exp((rng.logistic(size=n) - level) / 3))
    return pd.DataFrame({"id": cluster, "x": x, "z": z, "u": u, "time": np.minimum(onset, end), "status": onset <= end})


def curve_weights(rows, adjustment):
    """Return the weight of each row (columns) in each row's Kaplan-Meier curve."""
    if adjustment == "kernel":
        return normal_kernel(rows["u"].to_numpy(), BANDWIDTH)
    if adjustment == "strata":
        return np.equal.outer(rows["z"].to_numpy(), rows["z"].to_numpy()).astype(float)
    return np.ones((len(rows), len(rows)))


def had_event(rows):
    return (rows["status"] & (rows["time"] <= T)).to_numpy()


def unknown(rows):
    return (~rows["status"] & (rows["time"] < T)).to_numpy()


def pseudo_values(rows, adjustment):
    return refitted(rows["time"].to_numpy(), rows["status"].to_numpy(), T, curve_weights(rows, adjustment))


def papers_response(rows, adjustment):
    return np.where(unknown(rows), pseudo_values(rows, adjustment).clip(0, 1), had_event(rows))


def members_of_clusters(rows):
    return list(rows.groupby("id").indices.values())


def weighted_pairs(rows, adjustment, censoring):
    """Return the two rows of each pair whose states are both known, and one over the chance of that."""
    time = rows["time"].to_numpy()
    event = rows["status"].to_numpy()
    weights = curve_weights(rows, adjustment)
    clusters = members_of_clusters(rows)
    needed_until = np.minimum(time, T)
    if censoring == "shared":
        # One censoring time for each cluster: seen if any member is censored, and else later than all their events.
        time = np.array([time[members].max() for members in clusters])
        event = np.array([event[members].all() for members in clusters])
        weights = np.column_stack([weights[:, members].max(axis=1) for members in clusters])
    chance = [uncensored_until(time, event, weight, t) for weight, t in zip(weights, needed_until)]

    known = ~unknown(rows)
    pairs = []
    for members in clusters:
        for j, k in itertools.combinations(members[known[members]], 2):
            both_seen = min(chance[j], chance[k]) if censoring == "shared" else chance[j] * chance[k]
            pairs.append((j, k, 1 / both_seen))
    first, second, weight = zip(*pairs)
    return np.array(first), np.array(second), np.array(weight)


def assert_solves_with_sandwich(table, cluster_scores):
    """Check that the estimates are a root of the summed scores, and that the errors are those scores' sandwich."""
    estimates = table["estimate"].to_numpy()
    scores = cluster_scores(estimates)
    bread = np.linalg.inv(gradient(lambda at: cluster_scores(at).sum(axis=0), estimates))
    close(scores.sum(axis=0) @ bread, 0, abs=1e-6)
    close(table["se"], np.linalg.norm(scores @ bread, axis=0), rel=1e-5)


@heavily_replaced
@each_adjustment
def test_the_conditional_score_equals_brute_force(adjustment):
    rows = simulated_rows("independent")
    design = rows[["x", "z"]].to_numpy()
    response = papers_response(rows, adjustment)
    replaced = unknown(rows)
    # A total of 0, or of the whole cluster, leaves nothing to vary.
    informative = [members for members in members_of_clusters(rows) if 1e-9 < response[members].sum() < SIZE - 1e-9]

    def cluster_scores(coefficients):
        scores = []
        for members in informative:
            mean = brute_force_mean(design[members] @ coefficients, response[members], replaced[members])
            scores.append((response[members] - mean) @ design[members])
        return np.array(scores)

    fit = bc.RobustOdds(FORMULA, rows, cluster="id", times=[T], **ADJUSTMENTS[adjustment]).fit(
        method="paper", se="sandwich"
    )
    assert_solves_with_sandwich(fit.summary(), cluster_scores)
    close(fit.by_time["replaced"], [replaced.mean()], abs=1e-12)


@each_adjustment
@each_kind_of_censoring
def test_weighted_pairs_equal_brute_force(adjustment, censoring):
    rows = simulated_rows(censoring)
    design = rows[["x", "z"]].to_numpy()
    cluster = rows["id"].to_numpy()
    state = had_event(rows)
    pairs = weighted_pairs(rows, adjustment, censoring)

    def cluster_scores(coefficients):
        scores = np.zeros((N_CLUSTERS, 2))
        for j, k, weight in zip(*pairs):
            if state[j] != state[k]:
                difference = design[j] - design[k]
                scores[cluster[j]] += weight * (state[j] - expit(difference @ coefficients)) * difference
        return scores

    model = bc.RobustOdds(FORMULA, rows, cluster="id", times=[T], **ADJUSTMENTS[adjustment])
    fit = model.fit(method="weighted-pairs", censoring=censoring, se="sandwich", firth=False)
    assert_solves_with_sandwich(fit.summary(), cluster_scores)


@heavily_replaced
@each_adjustment
def test_dpql_with_a_known_variance_solves_its_equations_for_the_papers_response(adjustment):
    rows = simulated_rows("independent")
    design = np.column_stack([np.ones(len(rows)), rows["x"], rows["z"]])
    cluster = rows["id"].to_numpy()
    response = papers_response(rows, adjustment)
    variance = 0.8
    model = bc.MixedOdds(FORMULA, rows, cluster="id", times=[T], **ADJUSTMENTS[adjustment])
    eta = design @ model.fit(variance=variance, scale=1).summary()["estimate"].to_numpy()[:3]

    # Each effect is the variance times its cluster's summed residual. With clusters of three that is a contraction.
    effects = np.zeros(N_CLUSTERS)
    for _ in range(100):
        residual = response - expit(eta + effects[cluster])
        effects = variance * np.bincount(cluster, residual)
    close(residual @ design / len(rows), 0, abs=1e-7)


@each_adjustment
@each_kind_of_censoring
def test_two_stage_solves_its_equations_for_refitted_pseudo_values_and_weights(adjustment, censoring):
    rows = simulated_rows(censoring)
    model = bc.MixedOdds(FORMULA, rows, cluster="id", times=[T], **ADJUSTMENTS[adjustment])
    *coefficients, sd = model.fit(method="two-stage", censoring=censoring).summary()["estimate"]
    design = np.column_stack([np.ones(len(rows)), rows["x"], rows["z"]])
    nodes, node_weights = np.polynomial.hermite_e.hermegauss(80)
    node_weights = node_weights / node_weights.sum()

    def risks_given_effect(sd):
        return expit((design @ coefficients)[:, None] + sd * nodes)

    risks = risks_given_effect(sd)
    mean = risks @ node_weights
    slope = (risks * (1 - risks)) @ node_weights
    weighted_residual = (pseudo_values(rows, adjustment) - mean) * slope / (mean * (1 - mean))
    close(weighted_residual @ design / len(rows), 0, abs=1e-7)

    first, second, weight = weighted_pairs(rows, adjustment, censoring)

    def pair_log_likelihood(sd):
        risks = risks_given_effect(sd)
        chance_of_state = np.where(had_event(rows)[:, None], risks, 1 - risks)
        return np.average(np.log((chance_of_state[first] * chance_of_state[second]) @ node_weights), weights=weight)

    # At an sd of zero the derivative vanishes whatever the weights are.
    assert sd > 0.5
    close(gradient(pair_log_likelihood, np.array([sd])), 0, abs=1e-7)


def test_the_default_bandwidth_is_silvermans():
    rows = simulated_rows("independent")
    silverman = 1.06 * rows["u"].std(ddof=0) * len(rows) ** -0.2

    def estimates(bandwidth):
        model = bc.RobustOdds(FORMULA, rows, cluster="id", times=[T], censoring_covariate="u", bandwidth=bandwidth)
        return model.fit(method="weighted-pairs", censoring="independent").summary()["estimate"]

    close(estimates(None), estimates(silverman), abs=1e-12)


def test_auc_and_brier_equal_their_weighted_sums():
    rows = simulated_rows("independent")
    time = rows["time"].to_numpy()
    event = rows["status"].to_numpy()
    risk = expit(rows["x"].to_numpy()).round(1)
    everyone = np.ones(len(rows))
    weight = ~unknown(rows) / np.array([uncensored_until(time, event, everyone, t) for t in np.minimum(time, T)])
    case = had_event(rows)
    # The weights are right if the cases add up to the Kaplan-Meier risk.
    close(np.mean(weight * case), weighted_risk(time, event, everyone, T), abs=1e-12)

    pair_weight = np.outer(weight * case, weight * ~case)
    concordance = np.greater.outer(risk, risk) + np.equal.outer(risk, risk) / 2
    auc = np.average(concordance, weights=pair_weight)
    brier = np.mean(weight * (case - risk) ** 2)
    close(auc_and_brier(Outcome.right_censored(time, event), risk, T), [auc, brier], abs=1e-12)
