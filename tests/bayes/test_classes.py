"""A Dirichlet process: its prior against plain stick breaking, and its classes against known ones."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from figures import drawn
from helpers import close
from hypothesis import given
from hypothesis import strategies as st
from points import Point
from scipy import stats
from scipy.signal import argrelmax
from short_runs import expects_short_chains, family_model

import bayesclust as bc
from bayesclust.bayes.effect_law import EffectMixture
from bayesclust.results.posterior.classes import Partition, find_classes
from bayesclust.results.quantity import Draws
from validation import classes as study


def mixtures(weights, means, sd=0.3):
    """Return draws of a mixture, from weights and means that are (draws, components)."""
    return {"dp_weights": np.array(weights), "dp_means": np.array(means), "dp_sd": np.full(len(weights), sd)}


def test_the_classes_are_the_peaks_of_the_density():
    rng = np.random.default_rng(0)
    mixture = EffectMixture.of(mixtures(rng.dirichlet(np.full(6, 3.0), 300), rng.standard_normal((300, 6))))
    peaks = [len(argrelmax(density)[0]) for density in mixture.density(np.linspace(-5, 5, 2001))]
    # A peak that barely rises above its neighbour may go either way.
    assert len(set(peaks)) > 3 and np.mean(Partition.of(mixture, 1e-9).counts == peaks) > 0.98


def classes_of(arrays, chances, n=None):
    draws = Draws(arrays, "posterior")
    loadings = np.full((len(draws), 1, 1), 2.0)
    terms = pd.DataFrame({"term": ["Intercept"]})
    units = pd.Index(["a", "b"])
    return find_classes(draws, terms, loadings, chances.__getitem__, units, n=n, least_weight=0.05, level=0.95)


@given(st.integers(0, 1000))
def test_labels_do_not_matter_and_a_tiny_peak_joins_its_neighbour(seed):
    orders = np.argsort(np.random.default_rng(seed).random((30, 4)), axis=1)
    weights, means = np.array([0.4, 0.3, 0.28, 0.02]), np.array([-0.7, -0.6, 1.3, 3.5])
    chances = np.array([[0.5, 0.4, 0.1, 0.0], [0.0, 0.0, 0.2, 0.8]])
    found = classes_of(mixtures(weights[orders], means[orders]), [chances[:, order] for order in orders])
    assert found.n == 2 and found.number["probability"].tolist() == [0, 1]
    close(found.weights["estimate"], [0.7, 0.3], abs=1e-12)
    close(found.places["estimate"], [2 * -0.46 / 0.7, 2 * 0.434 / 0.3], abs=1e-12)
    close(found.membership, [[0.9, 0.1], [0.0, 1.0]], abs=1e-12)
    assert found.places["se"].max() < 1e-12


def test_classes_that_differ_only_in_a_later_effect_keep_their_places():
    rng = np.random.default_rng(0)
    centres = np.array([[0.0, -1.0], [0.0, 1.0]]) + 0.1 * rng.standard_normal((200, 2, 2))
    is_swapped = rng.random(200) < 0.5
    centres[is_swapped] = centres[is_swapped, ::-1]
    arrays = mixtures(np.full((200, 2), 0.5), centres[:, :, 0])
    arrays |= {"dp_centres": centres, "dp_root": np.tile(0.3 * np.eye(2), (200, 1, 1))}
    _, _, means = Partition.of(EffectMixture.of(arrays), 0.05).matched(2)
    assert means.std(axis=0).max() < 0.12


def test_what_cannot_be_described_is_refused_and_the_rest_is_shown():
    arrays = mixtures(np.full((30, 2), 0.5), np.tile([-1.0, 1.0], (30, 1)))
    chances = [np.eye(2)] * 30
    with pytest.raises(bc.DataError, match="0 of 30 draws have 3 classes"):
        classes_of(arrays, chances, n=3)
    found = classes_of(arrays, chances)
    assert "class 2" in drawn(found.plot()) and "given 2" in str(found) and "<table" in found._repr_html_()


@pytest.mark.bayes
def test_the_prior_is_that_of_stick_breaking_and_standardised():
    from bayesclust.bayes.priors import dirichlet_mixture
    from bayesclust.bayes.sampler.evaluation import from_prior
    from bayesclust.bayes.tensors import graph_work, pm

    priors = bc.Priors(dp_sticks=5, dp_concentration_shape=3, dp_concentration_rate=1.5)
    with graph_work(), pm.Model():
        ours = from_prior(dirichlet_mixture(priors, 3), 1500, seed=0)
    concentration, weights = ours["dp_concentration"], ours["dp_weights"]
    assert stats.kstest(concentration, stats.gamma(3, scale=1 / 1.5).cdf).pvalue > 0.001
    left = np.cumsum(weights[:, ::-1], axis=1)[:, ::-1]
    # Given the concentration, the shares that the breaks leave are independent, and these powers of them are uniform.
    uniform = (left[:, 1:] / left[:, :-1]) ** concentration[:, None]
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 0.001
    close(stats.spearmanr(uniform, concentration).statistic, np.eye(5), abs=0.1)

    centres, root = ours["dp_centres"], ours["dp_root"]
    close(np.einsum("dk,dka->da", weights, centres), np.zeros((1500, 3)), abs=1e-9)
    covariances = np.einsum("dk,dka,dkb->dab", weights, centres, centres) + root @ root.swapaxes(1, 2)
    close(covariances, np.tile(np.eye(3), (1500, 1, 1)), abs=1e-9)
    assert not np.triu(root, 1).any()


@pytest.mark.bayes
@pytest.mark.parametrize("name", ["mixed", "mixture", "joint"])
def test_a_units_chance_of_a_component_is_its_share_of_their_likelihood(name):
    point = Point(family_model(name), "dp")
    kept = point.kept
    chances = point.counterpart.component_chances(kept)
    # Bayes's rule, from the likelihood under each component alone. The grid recentres a mixture at zero, so a component
    # is isolated by the derivative in its log weight, with the means held in place.
    step = 1e-5
    for component in np.argsort(kept["dp_weights"])[-2:]:
        weights = kept["dp_weights"].copy()
        weights[component] *= 1 + step
        moved = kept | {"dp_weights": weights / weights.sum()}
        slope = (likelihood_in_place(point, moved) - likelihood_in_place(point, kept)) / step
        close(chances[:, component], slope + kept["dp_weights"][component], abs=5e-3)


def likelihood_in_place(point, draw):
    """Return each unit's log-likelihood, on a grid that is not recentred."""

    def fixed_grid(ops, nodes, values):
        density = stats.norm.pdf(nodes[:, None], values["dp_means"], values["dp_sd"]) @ values["dp_weights"]
        return nodes, density / density.sum()

    with pytest.MonkeyPatch.context() as patched:
        for module in ("odds.posterior.likelihood", "mixture.posterior.likelihood", "joint.posterior.grid_counterpart"):
            patched.setattr(f"bayesclust.{module}.effect_grid", fixed_grid)
        return point.counterpart.pointwise(draw)


@pytest.mark.bayes
def test_classes_need_a_dirichlet_process():
    model = family_model("mixed")
    with pytest.raises(bc.DataError, match="random_effects='dp'"):
        Point(model, "normal").posterior.classes()
    with pytest.raises(bc.DataError, match="random_effects='dp'"):
        family_model("joint").sample(dp_on_all_effects=True)


@pytest.mark.bayes
def test_studies_with_their_own_sds_have_their_own_places():
    rows = bc.simulate.mixed_odds((30, 40), seed=0).data
    model = bc.MixedOdds("Surv(time, status) ~ z", rows, cluster="id", study="study", pooling="separate", times=[50])
    point = Point(model, "dp")
    point.posterior._sampled = SimpleNamespace(counterpart=point.counterpart)
    keys, loadings = point.posterior._effect_loadings()
    sds = point.reported().query("term == 'sd(Intercept)'").set_index("study")["value"]
    close(loadings[0, :, 0], sds[keys["study"]], rel=1e-9)
    classes = point.posterior.classes()
    assert len(classes.places) == 2 * classes.n and len(classes.membership) == 70


@pytest.mark.bayes
@pytest.mark.study
@expects_short_chains
@pytest.mark.parametrize("design", study.DESIGNS)
def test_known_classes_are_recovered(design):
    simulate, sample, term = study.DESIGNS[design]
    simulated = simulate(seed=0)
    posterior = sample(simulated)
    found = study._found(lambda _: posterior, term, simulated).set_index("term")
    assert found.loc["right number", "estimate"] > 0.5
    assert posterior.idata["posterior"]["concentration"].shape == (2, 250)
    if "two" in design:
        truth = simulated.truth.set_index("term")["truth"]
        for name in ("weight", "place"):
            close(found.loc[name, "estimate"], truth[name], abs=3 * found.loc[name, "se"])
        assert found.loc["placed rightly", "estimate"] > 0.9
