"""The density of a random intercept, from the saved posteriors, against SciPy's normal density."""

import numpy as np
import pytest
import xarray as xr
from format_1.make import HERE as SAVED
from helpers import close
from released.cases import CASES
from scipy import stats
from short_runs import saved_posterior

import bayesclust as bc
from bayesclust.bayes.effect_law import EffectMixture
from bayesclust.bayes.settings import Assumptions
from bayesclust.results.state import State

pytestmark = pytest.mark.bayes

LAWS = {"mixed": "normal", "robust": "dp", "joint": "dp"}
# Wide, because a component of tiny weight can lie many sds out.
EFFECTS = np.linspace(-40, 40, 2001)


def sd_draws(posterior):
    """Return the draws behind the summary's row for the intercept's sd."""
    return posterior.draws().xs("sd(Intercept)", level="term", axis=1).to_numpy()[:, 0]


def density_draws(name, sds, at):
    """Return draws by `at` of the density. The file holds the mixture of the effect divided by its sd."""
    if LAWS[name] == "normal":
        return np.array([stats.norm.pdf(at, 0, sd) for sd in sds])
    with xr.open_dataset(SAVED / f"{name}-posterior.nc", engine="h5netcdf") as file:
        weights, means, spreads = (
            file[f"parameters.dp_{part}"].to_numpy().reshape(len(sds), -1) for part in ("weights", "means", "sd")
        )
    densities = []
    for draw, sd in enumerate(sds):
        components = stats.norm.pdf(at[:, None], sd * means[draw], sd * spreads[draw])
        densities.append(components @ weights[draw])
    return np.array(densities)


@pytest.mark.parametrize("name", LAWS)
def test_the_table_summarises_densities_with_mean_zero_and_the_summarys_sd(name):
    posterior = saved_posterior(name)
    sds = sd_draws(posterior)
    densities = density_draws(name, sds, EFFECTS)
    close(np.trapezoid(densities, EFFECTS), np.ones(len(sds)), abs=1e-6)
    close(np.trapezoid(densities * EFFECTS, EFFECTS), np.zeros(len(sds)), abs=1e-6)
    close(np.sqrt(np.trapezoid(densities * EFFECTS**2, EFFECTS)), sds, rel=1e-6)

    table = posterior.effect_density(EFFECTS, level=0.8)
    close(table["at"], EFFECTS)
    close(table[["lower", "estimate", "upper"]].T, np.quantile(densities, [0.1, 0.5, 0.9], axis=0), abs=1e-12)
    close(table["se"], densities.std(axis=0, ddof=1), abs=1e-12)


@pytest.mark.parametrize("name", LAWS)
def test_the_default_curve_is_nearly_a_density_with_the_summarys_sd(name):
    posterior = saved_posterior(name)
    sd = np.median(sd_draws(posterior))
    at, density = posterior.effect_density()[["at", "estimate"]].to_numpy().T
    close(at, np.linspace(-3.5 * sd, 3.5 * sd, 101), abs=1e-12)
    # A median taken at each point is not itself a density, so neither holds exactly.
    close(np.trapezoid(density, at), 1, abs=0.05)
    close(np.sqrt(np.trapezoid(density * at**2, at)), sd, rel=0.1)


def test_the_plot_draws_the_table_and_the_normal_of_the_same_sd():
    posterior = saved_posterior("robust")
    table = posterior.effect_density()
    normal = stats.norm.pdf(table["at"], 0, np.median(sd_draws(posterior)))
    curves = [line.get_ydata() for line in posterior.plot_effect_density().axes[0].lines]
    close(curves, [table["estimate"], normal], abs=1e-12)


def test_a_posterior_without_an_effect_has_no_density():
    with pytest.raises(bc.DataError, match="no random effect"):
        saved_posterior("mixture").effect_density()


def test_with_a_random_slope_it_is_the_density_where_the_covariate_is_zero():
    data = bc.simulate.robust_odds(60, seed=1).data
    data["dose"] = np.random.default_rng(0).uniform(2, 5, len(data))
    model = bc.MixedOdds("Surv(time, status) ~ dose", data, cluster="id", random="~ 1 + dose", times=[40])
    root = np.array([[1.2, 0.0], [0.3, 0.5]])
    law = {"dp_weights": np.array([[0.2, 0.8]]), "dp_means": np.array([[1.6, -0.4]]), "dp_sd": np.array([0.6])}
    state = State(
        "posterior",
        "posterior (dp)",
        Assumptions("dp", bc.Priors(), {}).as_options(),
        {"root": root[None, None], **law},
    )
    posterior = model._posterior_class(model._encoding, state)

    # The sampler's effects belong to a constant and to the standardised dose.
    effects = EffectMixture.of(law).draw(400_000, 2, np.random.default_rng(1))[0] @ root.T
    at_dose_zero = effects[:, 0] - effects[:, 1] * data["dose"].mean() / data["dose"].std(ddof=0)
    edges = np.linspace(-5, 5, 41)
    simulated = np.histogram(at_dose_zero, edges)[0] / len(at_dose_zero) / np.diff(edges)
    close(posterior.effect_density((edges[1:] + edges[:-1]) / 2)["estimate"], simulated, abs=0.005)


def test_a_joint_model_with_a_random_slope_has_the_summarys_sd():
    case = CASES["joint-normal-posterior"]
    posterior = case.build().load(case.path)
    at = np.array([-1.0, 0.0, 0.5])
    densities = stats.norm.pdf(at, 0, sd_draws(posterior)[:, None])
    close(posterior.effect_density(at)["estimate"], np.median(densities, axis=0), abs=1e-12)
