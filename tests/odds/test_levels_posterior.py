"""The posterior of nested and crossed levels, against a likelihood written separately."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, same_numbers
from points import GRID, Point
from scipy import stats
from scipy.special import expit, log_expit, logsumexp
from short_runs import SHORT, expects_short_chains

import bayesclust as bc

pytestmark = [
    pytest.mark.bayes,
    pytest.mark.filterwarnings("ignore:Follow-up ends at:bayesclust.ExtrapolationWarning"),
    pytest.mark.filterwarnings("ignore:Cluster size is informative:bayesclust.BiasWarning"),
]

LOG_WEIGHTS = stats.norm.logpdf(GRID) - logsumexp(stats.norm.logpdf(GRID))


def rows(n_clusters=24, **options):
    design = {"cluster_size": 2, "n_centres": 4, "n_raters": 3, "seed": 2} | options
    return bc.simulate.clustered_onsets(n_clusters, **design).data.sample(frac=1, random_state=0).reset_index(drop=True)


def model(terms, data, **options):
    return bc.MixedOdds(f"Surv(time, status) ~ {terms}", data, times=[50], **options)


def point_of(terms, data, effects="normal", priors=None):
    return Point(model(terms, data), effects, priors)


def likelihood_of(point, data):
    """Return a function from what is added to the rows to each patient's log mass at the nodes of their effect."""

    def predictor(times):
        intercept, slope = point.posterior._coefficients(times).values.reshape(2, -1)
        return intercept + slope * data["z"].to_numpy()

    time = data["time"].to_numpy()
    rate = (predictor(time * (1 + 1e-6)) - predictor(time * (1 - 1e-6))) / (2e-6 * time)
    at_nodes = predictor(time)[:, None] + sd_of(point, "id") * GRID
    is_event = data[["status"]].to_numpy() == 1
    member = np.eye(data["id"].nunique())[:, data["id"]]

    def by_patient(shift):
        eta = at_nodes + np.reshape(shift, (-1, 1))
        return member @ (log_expit(-eta) + is_event * (log_expit(eta) + np.log(rate)[:, None])) + LOG_WEIGHTS

    return by_patient


def sd_of(point, group, term="Intercept"):
    return point.reported().query(f"group == '{group}' and term == 'sd({term})'")["value"].item()


def effects_of(point, group, term="Intercept"):
    return point.posterior.random_effects(group=group).query(f"term == '{term}'")["estimate"].to_numpy()


@pytest.fixture(scope="module")
def nested():
    return point_of("z + (1 | centre / id)", rows())


def test_the_nested_likelihood_and_its_integral_over_each_centre(nested):
    data, point = rows(), nested
    centre = data.groupby("id")["centre"].first().to_numpy()
    by_patient, sd = likelihood_of(point, data), sd_of(point, "centre")
    given = logsumexp(by_patient(effects_of(point, "centre")[data["centre"]]), axis=1)
    close(point.log_densities["follow_up"], np.bincount(centre, given), abs=1e-5)

    nodes = GRID[::4]
    at_nodes = [np.bincount(centre, logsumexp(by_patient(sd * at), axis=1)) for at in nodes]
    log_weights = stats.norm.logpdf(nodes) - logsumexp(stats.norm.logpdf(nodes))
    close(point.pointwise, logsumexp(np.transpose(at_nodes) + log_weights, axis=1), abs=2e-3)
    close(point.values["sd(Intercept)"].ravel(), [sd_of(point, "centre"), sd_of(point, "id")], rel=1e-9)


def test_the_crossed_likelihood_with_uncorrelated_slopes_and_a_named_prior():
    data = rows()
    priors = bc.Priors(terms={"sd(z) [rater]": bc.Prior("HalfNormal", sigma=0.3)})
    point = point_of("z + (1 | id) + (1 + z || rater)", data, priors=priors)
    shift = effects_of(point, "rater")[data["rater"]] + effects_of(point, "rater", "z")[data["rater"]] * data["z"]
    close(point.pointwise, logsumexp(likelihood_of(point, data)(shift.to_numpy()), axis=1), abs=1e-5)
    close(point.log_densities["follow_up"], point.pointwise, abs=1e-8)
    close(sd_of(point, "rater", "z"), point.values["prior_sd(z) [rater]"][0], rel=1e-9)
    assert not point.reported()["term"].str.startswith("cor").any()


@pytest.mark.study
def test_a_bar_term_has_the_density_of_cluster_with_random():
    data = rows()
    written = Point(model("z + (1 + z | centre)", data), "normal")
    given = Point(model("z", data, cluster="centre", random="~ 1 + z"), "normal")
    close(written.log_likelihood, given.log_likelihood, abs=1e-9)
    close(written.reported()["value"], given.reported()["value"], abs=1e-9)
    apart = point_of("z + (1 + z || centre)", data)
    covariance = apart.posterior._covariance_at(apart.posterior._draws, np.array([50.0]))[0, 0, 0]
    assert covariance[0, 1] == 0 and not any("correlation" in name for name in apart.values)


def test_a_patients_effect_is_drawn_from_its_law_given_the_outcomes(nested):
    data, point = rows(), nested
    log_mass = likelihood_of(point, data)(effects_of(point, "centre")[data["centre"]])
    mean = np.exp(log_mass - logsumexp(log_mass, axis=1, keepdims=True)) @ GRID
    rng = np.random.default_rng(0)
    drawn = [point.counterpart.draw_own_effects(point.kept, rng)[:, 0] for _ in range(400)]
    close(np.mean(drawn, axis=0), mean, abs=4 / np.sqrt(400))


def test_risks_integrate_the_levels_that_a_row_does_not_name(nested):
    data, point = rows(), nested
    predictor = point.reported()["value"].iloc[:2].sum()
    centre = effects_of(point, "centre")[data["centre"][0]]
    patient = effects_of(point, "id")[data["id"][0]]
    cases = [
        (0, np.hypot(sd_of(point, "centre"), sd_of(point, "id"))),
        (centre, sd_of(point, "id")),
        (centre + patient, 0),
    ]
    new = {"z": 1, "centre": [None, data["centre"][0], None], "id": [None, None, data["id"][0]]}
    expected = [expit(predictor + at + sd * GRID) @ np.exp(LOG_WEIGHTS) for at, sd in cases]
    close(point.posterior.predict(new)["estimate"], expected, abs=1e-4)


@pytest.mark.parametrize("switch", ["varying_effect", "cluster_means"])
def test_the_switches_of_one_cluster_effect_are_refused(switch):
    with pytest.raises(bc.DataError, match=f"{switch} does not go with random terms"):
        model("z + (1 | id)", rows()).priors(**{switch: True})


@pytest.mark.study
@expects_short_chains
@pytest.mark.filterwarnings("ignore:LOO is unreliable:bayesclust.SamplingWarning")
def test_a_nested_posterior_with_late_entry_and_classes_is_saved_and_compared(tmp_path):
    data = rows(80, n_centres=6, n_raters=None, late_entry=True)
    data = data.assign(id="patient-" + data["id"].astype(str), centre=pd.Categorical(data["centre"]))
    terms = "z + (1 | centre / id)"
    posterior = model(terms, data, entry="entry").sample(random_effects="dp", **SHORT)
    assert posterior.idata["log_likelihood"].sizes["cluster"] == 6
    assert len(bc.compare(posterior).loo) == 1
    assert posterior.classes().membership.index.nunique() == 80
    assert posterior.to_arviz()["posterior_predictive"].sizes["cluster"] == 6
    posterior.plot_predictive()
    posterior.plot_groups()
    with pytest.raises(bc.DataError, match="fit\\(\\) for the test"):
        posterior.test("sd(Intercept)")

    known, new = (posterior.predict({"z": 1, "centre": centre}).iloc[0] for centre in (5, 99))
    assert new["se"] > known["se"]
    posterior.save(tmp_path / "posterior.nc")
    assert b"patient-" not in (tmp_path / "posterior.nc").read_bytes()
    assert set(bc.load(tmp_path / "posterior.nc").idata["posterior"].dims) == {"chain", "draw", "group", "time", "at"}
    restored = model(terms, data.iloc[::-1], entry="entry").load(tmp_path / "posterior.nc")
    same_numbers(restored.random_effects(), posterior.random_effects())
