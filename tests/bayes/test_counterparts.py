"""What holds for every model's PyMC counterpart, with no sampler."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pytest
from examples import table, visits
from helpers import close
from points import Point
from scipy import stats

import bayesclust as bc
from bayesclust.bayes import graph_inputs

pytestmark = pytest.mark.bayes


def test_the_priors_have_their_stated_laws():
    from bayesclust.bayes import priors
    from bayesclust.bayes.tensors import pm

    scales = bc.Priors()
    with pm.Model():
        sds = priors.effect_sds(2000, [None] * 3, scales, np.ones(3))
        mixture = priors.dirichlet_mixture(scales)
        outputs = [priors.covariance_root(sds, 2000, 3, scales), *map(mixture.get, ["dp_weights", "dp_means", "dp_sd"])]
    root, weights, means, sd = pm.draw(outputs, random_seed=1, mode="FAST_COMPILE")
    close([weights.sum(), weights @ means, weights @ means**2 + sd**2], [1, 0, 1], abs=1e-12)
    unit = root / np.linalg.norm(root, axis=2, keepdims=True)
    for a, b in ((0, 1), (0, 2), (1, 2)):
        assert stats.kstest(((unit[:, a] * unit[:, b]).sum(axis=1) + 1) / 2, stats.beta(2.5, 2.5).cdf).pvalue > 0.001


@pytest.mark.parametrize("spread", [0.0, 0.5])
def test_a_block_whose_variance_is_learned_has_the_multivariate_t_law(spread):
    from bayesclust.bayes import priors
    from bayesclust.bayes.tensors import pm

    with pm.Model():
        blocks = priors.student_blocks("walk", (2000, 3), bc.Priors(smoothing_spread=spread))
    law = stats.multivariate_t(np.zeros(3), df=4) if spread else stats.multivariate_normal(np.zeros(3))
    draws = pm.draw(blocks, random_seed=1, mode="FAST_COMPILE")
    close(pm.logp(blocks, draws).eval(mode="FAST_COMPILE"), law.logpdf(draws).sum(), rel=1e-4)
    assert stats.ks_2samp(law.logpdf(draws), law.logpdf(law.rvs(4000, random_state=1))).pvalue > 0.001


def test_units_do_not_change_the_posterior(example):
    data = table(example.name)
    moved = data.assign(time=data["time"] * 365.25, x=(data["x"] + 1e6) * 1e-6)
    extra = {"cluster_means": True} if example.name in ("robust", "mixed") else {}
    first, second = (
        Point(example.model(), "normal", **extra),
        Point(example.model(moved, unit=365.25), "normal", **extra),
    )
    events = data.groupby(data.index if example.name == "mixture" else "id")["status"].sum()
    close(second.pointwise + events * np.log(365.25), first.pointwise, abs=1e-5)
    close(
        second.reported().query("term == 'x'")["value"] * 1e-6, first.reported().query("term == 'x'")["value"], rel=1e-6
    )


def test_the_prior_predictive_plot(example):
    figure = example.model(seen=visits()).plot_prior_predictive(
        by="g", random_effects="dp" if example.name == "joint" else "normal"
    )
    assert [axes.get_title() for axes in figure.axes] == ["g = a", "g = b", "g = c"]


def test_a_posterior_in_log_time_refuses_an_event_at_zero():
    data = bc.datasets.veteran().replace({"time": {1: 0}})
    with pytest.raises(bc.DataError, match="2 events are at time 0"):
        bc.MixtureTransformation("Surv(time, status) ~ trt", data).to_pymc()


@dataclass(frozen=True)
class Part:
    values: np.ndarray
    form: str


@dataclass(frozen=True)
class Whole:
    parts: tuple[Part, ...]
    scale: float
    size: int


def test_the_cache_key_holds_all_that_a_graph_can_see_and_no_more():
    data = Whole((Part(np.zeros(3), "table"),), 1.0, 2)
    same_graph = Whole((Part(np.ones(7), "table"),), 5.0, 2)
    other_graphs = [
        replace(data, size=3),
        replace(data, parts=data.parts * 2),
        replace(data, parts=(Part(np.zeros(3), "closed"),)),
        replace(data, parts=(Part(np.zeros(3, int), "table"),)),
        replace(data, parts=(Part(np.zeros((3, 1)), "table"),)),
    ]
    assert graph_inputs.structure(data) == graph_inputs.structure(same_graph)
    assert len({graph_inputs.structure(each) for each in [data, *other_graphs]}) == 6
    seen = graph_inputs.with_variables(data, "data", lambda name, _: name)
    assert seen == Whole((Part("data_parts_0_values", "table"),), "data_scale", 2)
    assert list(graph_inputs.inputs(data, "data")) == ["data_parts_0_values", "data_scale"]


def test_one_key_means_one_graph(example):
    from bayesclust.bayes.tensors import pytensor

    def counterpart(data, priors):
        model = example.model(data)
        return model._counterpart(model._assumptions("normal", priors, {}))

    data = table(example.name)
    first = counterpart(data, bc.Priors())
    second = counterpart(data.assign(x=data["x"] ** 2), bc.Priors(coefficient=2, intercept=1.0))
    assert first.key() == second.key() != counterpart(data, bc.Priors(baseline_splines=5)).key()
    models = [each.model(lambda name, array: pytensor.shared(array, name)).model for each in (first, second)]
    graphs = [pytensor.dprint(model.logp(), file="str") for model in models]
    # A function is printed with its address in memory.
    assert re.sub("0x[0-9A-F]+", "", graphs[0]) == re.sub("0x[0-9A-F]+", "", graphs[1])


def test_the_coordinates_of_partial_pooling_leave_its_prior_as_it_is():
    from bayesclust.bayes.sampler.sampling import from_prior

    rows = bc.simulate.mixed_odds((40, 60), seed=0).data
    model = bc.MixedOdds("Surv(time, status) ~ z + x", rows, cluster="id", study="study", times=[50])
    priors = bc.Priors(study_spread=1.0)
    counterpart = model._counterpart(model._assumptions("normal", priors, {"partial_pooling": True}))
    kept, _ = from_prior(counterpart, None, 1000, seed=0)
    standard = kept["coefficients"] / priors.coefficient
    standard[:, -counterpart.data.prior.n_deviations :] /= kept["study_spread"][:, None]
    # The Monte Carlo error of a variance is 0.045, and that of a covariance 0.032.
    close(np.cov(standard.T), np.eye(standard.shape[1]), abs=0.15)
