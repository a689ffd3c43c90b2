"""The penalised smooths of `RobustOdds`, and both odds models' degrees of freedom and tests of linearity."""

import numpy as np
import pytest
from helpers import close, same_numbers
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit

import bayesclust as bc

pytestmark = pytest.mark.filterwarnings("ignore:At time .* are replaced:bayesclust.BiasWarning")


def pairs(wave=1.5, n_clusters=500, seed=1, **options):
    return bc.simulate.clustered_onsets(n_clusters, cluster_size=2, wave=wave, seed=seed, **options).data


def robust(terms, data, times=(50,), **options):
    return bc.RobustOdds(f"Surv(time, status) ~ {terms}", data, cluster="id", times=times, **options)


class DiscordantPairs:
    """With no censoring, the conditional likelihood of pairs is a logistic regression on their differences."""

    def __init__(self, model, data):
        design = model._encoding.data.design
        sign = np.diff((data["time"] <= 50).to_numpy(float))[::2]
        self.differences = ((design.values[1::2] - design.values[::2]) * sign[:, None])[sign != 0]
        self.is_curved = design.is_penalised
        # The curved columns have unit roughness in x scaled to [0, 1].
        self.unit = design.smooths["s(x)"].width ** -3

    def information(self, at):
        chance = expit(self.differences @ at)
        return self.differences.T * (chance * (1 - chance)) @ self.differences

    def maximum(self, ridge, firth=False):
        def loss(at):
            value = np.logaddexp(0, -self.differences @ at).sum() + ridge @ at**2 / 2
            return value - firth * np.linalg.slogdet(self.information(at) + np.diag(ridge))[1] / 2

        size = 1 / np.sqrt(np.diag(self.information(0 * ridge)) + ridge)
        return size * minimize(lambda at: loss(size * at), 0 * ridge, method="BFGS", jac="3-point", tol=1e-9).x


@pytest.mark.parametrize("firth", [False, True])
def test_a_given_penalty_is_that_of_a_ridge_regression_on_the_pairs(firth):
    data = pairs(dropout=0.0)
    model = robust("z + s(x, penalty=0.5)", data)
    brute = DiscordantPairs(model, data)
    fit = model.fit(firth=firth)
    close(fit._coefficients().centre(), brute.maximum(0.5 * brute.unit * brute.is_curved, firth), rel=1e-4, abs=1e-4)


def test_the_estimated_penalty_maximises_the_working_models_restricted_likelihood():
    data = pairs(dropout=0.0)
    model = robust("z + s(x)", data)
    brute = DiscordantPairs(model, data)
    fit = model.fit()
    at = fit._coefficients().centre()
    information = brute.information(at)
    linear = information @ at + expit(-brute.differences @ at) @ brute.differences

    def loss(log_penalty):
        penalised = information + np.diag(np.exp(log_penalty) * brute.is_curved)
        fitted = linear @ np.linalg.solve(penalised, linear)
        return np.linalg.slogdet(penalised)[1] - brute.is_curved.sum() * log_penalty - fitted

    ridge = np.exp(minimize_scalar(loss, bounds=(-15, 5), options={"xatol": 1e-8}).x) * brute.is_curved
    close(at, brute.maximum(ridge), rel=1e-3, abs=1e-3)
    edf = np.trace(np.linalg.solve(information + np.diag(ridge), information)) - 1
    close([fit.smooths()["edf"].item(), fit.by_time["edf s(x)"].item()], [edf, edf], rel=1e-3)
    assert fit.smooths()["p_value"].item() < 1e-4


def test_the_papers_method_has_no_penalty_and_a_file_remembers_which_was_fitted(tmp_path):
    data = pairs(n_clusters=250)
    model = robust("z + s(x)", data)
    unpenalised = robust("z + s(x, penalty=0)", data).fit(method="paper")
    for options in ({"method": "paper"}, {"method": "conditional-score"}):
        same_numbers(model.fit(**options).curve("x"), unpenalised.curve("x"), 1e-12)
    assert model.fit(se="model").smooths()["edf"].item() == 5
    for fit in (model.fit(method="paper"), model.fit()):
        fit.save(tmp_path / "fit.nc")
        restored = model.load(tmp_path / "fit.nc")
        same_numbers(restored.curve("x"), fit.curve("x"))
        close(restored.smooths()[["edf", "p_value"]], fit.smooths()[["edf", "p_value"]].to_numpy(), rel=1e-6)
    with pytest.raises(bc.DataError, match="has no penalty"):
        robust("z + s(x, penalty=2)", data).fit(method="paper")


def test_a_smooth_whose_penalty_is_huge_is_the_linear_term():
    data = pairs(wave=0.0, dropout=0.0)
    line, smooth = robust("z + x", data).fit(), robust("z + s(x, penalty=1e12)", data).fit()
    same_numbers(smooth.odds_ratio({"x": 1}, reference={"x": 0}), line.odds_ratio({"x": 1}, reference={"x": 0}), 1e-3)


@pytest.mark.study
def test_a_bootstrap_allows_for_the_penaltys_bias():
    fit = robust("z + s(x)", pairs(wave=0.0, n_clusters=400)).fit()
    resampled = fit.bootstrap(60, seed=1, progress=False)
    assert resampled.n_failed == 0
    # The error of an sd from 60 replicates is 9%.
    close(resampled.curve("x", at=[-1, 1])["se"], fit.curve("x", at=[-1, 1])["se"], rel=0.3)


@pytest.mark.parametrize("method", [None, "paper"])
@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
def test_a_mixed_fit_gives_each_curves_degrees_of_freedom_and_tells_a_wave_from_a_line(method):
    data = pairs()
    data = data.assign(study=data["id"] % 2, w=np.random.default_rng(0).standard_normal(len(data)))
    options = {"study": "study", "pooling": "separate", "times": [45, 55]}
    fit = bc.MixedOdds("Surv(time, status) ~ z + s(x) + s(w) + (1 | id)", data, **options).fit(method=method)
    smooths = fit.smooths()
    for row in smooths.itertuples():
        close(row.edf, fit.by_time.set_index("time").loc[row.time, f"edf {row.term} [{row.study}]"], rel=1e-6)
    assert len(smooths) == 8
    assert (smooths.query("term == 's(x)'")["p_value"] < 0.01).all()
    assert (smooths.query("term == 's(w)'")["p_value"] > 0.001).all()


@settings(max_examples=2)
@given(seed=st.integers(0, 1000), unit=st.sampled_from([1e-3, 250.0]))
def test_row_order_labels_and_units_do_not_matter(seed, unit):
    data = pairs(n_clusters=250)
    ids = np.random.default_rng(seed).permutation(250)[data["id"]]
    changed = data.assign(id=ids, x=unit * (data["x"] + 7)).sample(frac=1, random_state=seed)
    fit, other = robust("z + s(x)", data).fit(), robust("z + s(x)", changed).fit()
    same_numbers(other.curve("x", at=[8 * unit]), fit.curve("x", at=[1]), 1e-4)
    close(other.smooths()[["edf", "p_value"]], fit.smooths()[["edf", "p_value"]].to_numpy(), rel=1e-3)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
def test_linearity_keeps_its_size_for_a_variable_that_a_few_centres_share():
    """Most of x lies between twelve centres, whose own effects look like a curve to a test that ignores them."""
    rejected = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        data = bc.simulate.clustered_onsets(
            360, cluster_size=1, n_centres=12, centre_sd=1.0, effect_sd=0.0, seed=seed
        ).data
        data = data.assign(w=rng.standard_normal(12)[data["centre"]] + 0.3 * rng.standard_normal(len(data)))
        fit = bc.MixedOdds("Surv(time, status) ~ s(w, knots=4) + (1 | centre)", data, times=[50]).fit()
        rejected.append(fit.smooths()["p_value"].item() < 0.05)
    assert np.mean(rejected) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 150)
