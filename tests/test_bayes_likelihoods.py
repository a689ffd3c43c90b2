"""Each PyMC model against a likelihood written separately, at fixed parameters and with no sampler."""

import numpy as np
import pandas as pd
import pytest
from examples import table, visits
from helpers import close
from scipy import integrate, stats
from scipy.special import expit, logsumexp

import bayesclust as bc
from bayesclust.results.state import State

pytestmark = [pytest.mark.bayes, pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")]
GRID = np.linspace(-8, 8, 321)


class Point:
    """A model at one random point: its potentials, its pointwise log-likelihood, and a posterior of that one draw."""

    def __init__(self, model, effects, **extra):
        import pytensor

        options = model._bayes_options(effects, None, **extra)
        self.counterpart = model._counterpart(options)
        if "nodes" in self.counterpart.data:
            # A random point is far from the data, so its clusters reach past the usual grid.
            self.counterpart.data["nodes"] = np.linspace(-7.7, 7.7, 150)
        graph, rng = self.counterpart.model(), np.random.default_rng(0)
        self.free = {
            name: value + 0.4 * rng.standard_normal(value.shape) for name, value in graph.initial_point().items()
        }
        outputs = graph.deterministics + graph.potentials
        evaluate = pytensor.function(
            graph.value_vars,
            graph.replace_rvs_by_values(outputs),
            mode=pytensor.Mode("py", None),
            on_unused_input="ignore",
        )
        self.values = dict(zip([output.name for output in outputs], evaluate(**self.free)))
        self.kept = {variable.name: self.values[variable.name] for variable in graph.deterministics}
        draws = self.counterpart.parameters({name: values[None] for name, values in self.kept.items()})
        state = State(
            "posterior", "", options | {"chains": 1}, draws, extras=self.counterpart.extras, facts={"nodes": 41}
        )
        self.posterior = model._posterior_class(model, state)
        self.pointwise = self.counterpart.pointwise(self.kept)

    def reported(self):
        quantity = self.posterior._summary()
        return quantity.keys.assign(value=quantity.natural()[0])

    def log_weights(self, at=GRID):
        """Return the standardised effect's log density."""
        if "dp_sd" not in self.kept:
            return stats.norm.logpdf(at)
        return logsumexp(
            stats.norm.logpdf(at[..., None], self.kept["dp_means"], self.kept["dp_sd"]),
            b=self.kept["dp_weights"],
            axis=-1,
        )


def odds_predictor(point, data, times):
    """Rebuild each row's predictor at its own time from the reported coefficients."""
    quantity = point.posterior._coefficients(times)
    coefficients = quantity.values.reshape(-1, len(times))
    assert quantity.keys["term"].unique().tolist()[-2:] == ["z", "x"]
    return point.posterior._baseline(times).values[0] + coefficients[-2] * data["z"] + coefficients[-1] * data["x"]


@pytest.mark.parametrize(
    ("kind", "effects", "size", "options"),
    [
        (bc.RobustOdds, "normal", 3, {}),
        (bc.RobustOdds, "dp", 3, {}),
        (bc.RobustOdds, None, 3, {}),
        (bc.MixedOdds, "normal", 9, {}),
        (bc.MixedOdds, "dp", 3, {"link": "cloglog"}),
        (bc.MixedOdds, "normal", 3, {"random": "~ 1 + x"}),
    ],
)
def test_odds_likelihood(kind, effects, size, options):
    data = bc.simulate.robust_odds(20, cluster_size=size, seed=1).data.drop([0, 7]).sample(frac=1, random_state=0)
    point = Point(kind("Surv(time, status) ~ z + x", data, cluster="id", **options), effects, cluster_means=False)
    time, event = data["time"].to_numpy(), data["status"].to_numpy()[:, None] == 1
    eta, later, earlier = (odds_predictor(point, data, time * factor).to_numpy() for factor in (1, 1 + 1e-6, 1 - 1e-6))
    rate, law = (later - earlier) / (2e-6 * time), stats.gumbel_l if "link" in options else stats.logistic
    spread = point.reported().drop_duplicates("term").set_index("term")["value"]
    shift, log_weights = spread.get("sd(Intercept)", 0.0) * GRID, point.log_weights()
    if "random" in options:
        first, second = (grid.ravel() for grid in np.meshgrid(GRID[::3], GRID[::3]))
        rho = spread["cor(Intercept, x)"]
        shift = (
            spread["sd(Intercept)"] * first
            + spread["sd(x)"] * (rho * first + np.sqrt(1 - rho**2) * second) * data[["x"]].to_numpy()
        )
        log_weights = stats.norm.logpdf(first) + stats.norm.logpdf(second)
    rows = np.where(event, law.logpdf(eta[:, None] + shift) + np.log(rate)[:, None], law.logsf(eta[:, None] + shift))
    expected = logsumexp(
        pd.DataFrame(rows).groupby(data["id"].to_numpy()).sum() + log_weights - logsumexp(log_weights), axis=1
    )
    close(point.pointwise, expected, abs=2e-3 if "random" in options else 1e-5)
    if "random" not in options:
        close(point.values["likelihood"] - np.log(time[event[:, 0]]).sum(), point.pointwise.sum(), abs=1e-8)


def test_partial_pooling_and_smooths_reach_the_reported_coefficients():
    data = bc.simulate.mixed_odds((30, 30), seed=2).data
    model = bc.MixedOdds(
        "Surv(time, status) ~ z + s(x, knots=2)", data, cluster="id", study="study", event_type="event", times=[50]
    )
    point = Point(model, None, cluster_means=False, partial_pooling=True)
    time = data["time"].to_numpy()[:, None] * [1, 1 + 1e-6, 1 - 1e-6]
    risk = point.posterior._risk(point.posterior._draws, point.posterior._own_rows(), time, None)[0]
    rows = np.where(data["status"] == 1, (risk[:, 1] - risk[:, 2]) / (2e-6 * time[:, 0]), 1 - risk[:, 0])
    close(point.pointwise, np.log(rows).reshape(-1, 2).sum(axis=1), abs=1e-4)


@pytest.mark.parametrize("effects", [None, "normal", "dp"])
def test_mixture_likelihood(effects):
    data = table("mixture").head(40).eval("entry = time / 3 * (x > 0)")
    laws = {
        "first": (bc.errors.StudentT(5, scale=1.5), stats.t(5, scale=1.5)),
        "second": (bc.errors.Logistic(location=0.3), stats.logistic(0.3)),
    }
    model = bc.MixtureTransformation(
        "Surv(entry, time, status) ~ x",
        data,
        membership={name: f"p_{name}" for name in laws},
        errors={name: law for name, (law, _) in laws.items()},
        cluster="id",
    )
    point, time, event = Point(model, effects), data["time"].to_numpy(), data[["status"]].to_numpy() == 1
    beta, intercept, *sd = point.reported()["value"]

    def level(times):
        return point.posterior._baseline(times).values[0][:, None]

    rate = (level(time * (1 + 1e-6)) - level(time * (1 - 1e-6))) / (2e-6 * time[:, None])
    seen = reached = 0.0
    for (name, (_, law)), own in zip(laws.items(), (0.0, intercept)):
        shift, share = beta * data[["x"]].to_numpy() + own + sum(sd) * GRID, data[[f"p_{name}"]].to_numpy()
        seen += share * np.where(event, law.pdf(level(time) + shift) * rate, law.sf(level(time) + shift))
        reached += share * law.sf(level(data["entry"].to_numpy()) + shift)
    weights = np.exp(point.log_weights())
    close(
        point.pointwise,
        np.log((seen[::2] * seen[1::2]) @ weights / ((reached[::2] * reached[1::2]) @ weights)),
        abs=1e-5,
    )
    close(point.values["likelihood"] - np.log(time[event[:, 0]]).sum(), point.pointwise.sum(), abs=1e-8)


@pytest.mark.parametrize(
    ("family", "effects", "random"),
    [
        ("bernoulli", "normal", "1"),
        ("bernoulli", "dp", "1"),
        ("poisson", "dp", "1"),
        ("normal", "normal", "1 + year"),
        ("binomial", "dp", "1 + year"),
    ],
)
def test_joint_likelihood(family, effects, random):
    from bayesclust.joint.transport import lower_inverse, transported
    from frequentist.numerics.splines import monotone_basis

    simulated = bc.simulate.joint(25, spacing=0.25, family=family, effect_sd=1.0, slope_sd=0.7, seed=3)
    subjects, seen = simulated.data, simulated.visits
    rows = pd.concat(
        [
            subjects.assign(start=0.0, time=subjects["time"] / 2, status=0),
            subjects.assign(start=subjects["time"] / 2, x2=1 - subjects["x2"]),
        ]
    )
    options = {"visit_time": "year", "family": family, "trials": 5 if family == "binomial" else None}
    model = bc.JointModel(
        f"y ~ year + ({random} | id)", seen, "Surv(start, time, status) ~ x2 + strata(x1)", rows, **options
    )
    point, q = Point(model, effects), random.count("+") + 1
    value = point.reported().groupby("part")["value"].agg(list)
    sd = np.array(value["variance"][:q])
    root = sd[:, None] * (np.linalg.cholesky([[1, value["variance"][2]], [value["variance"][2], 1]]) if q == 2 else 1.0)

    def hazard(t, row, b):
        baseline = monotone_basis(point.counterpart.extras["knots"], t)[1] @ point.kept["slopes"][row.x1]
        linear = (
            value["survival"][0] * (row.x2 - rows["x2"].mean())
            + (b * value["association"]) @ np.array([1 + 0 * t, t])[:q]
        )
        return baseline * np.exp(linear)

    def given(subject, b):
        """Return the log-likelihood and the log prior at each row of b."""
        own = seen[seen["id"] == subject]
        y, year = own["y"].to_numpy(), own["year"].to_numpy()
        eta = value["longitudinal"][0] + value["longitudinal"][1] * year + b @ np.array([1 + 0 * year, year])[:q]
        if family == "normal":
            total = stats.norm.logpdf(y, eta, value["variance"][-1]).sum(axis=1)
        else:
            total = (
                stats.poisson.logpmf(y, np.exp(eta))
                if family == "poisson"
                else stats.binom.logpmf(y, options["trials"] or 1, expit(eta))
            ).sum(axis=1)
        for row in rows[rows["id"] == subject].itertuples():
            t = np.linspace(row.start, row.time, 81)
            rate = hazard(t, row, b)
            total += row.status * np.log(rate[:, -1]) - integrate.simpson(rate, x=t)
        white = np.linalg.solve(root, b.T)
        return (
            total,
            point.log_weights(white[0]) + stats.norm.logpdf(white[1:]).sum(axis=0) - np.log(np.diag(root)).sum(),
        )

    axis = np.linspace(-6, 6, 121 if q == 1 else 61)
    grid = np.stack(np.meshgrid(*[axis] * q), -1).reshape(-1, q) @ root.T
    cell = np.log((axis[1] - axis[0]) ** q * np.diag(root).prod())
    expected = [logsumexp(np.add(*given(subject, grid))) + cell for subject in range(25)]
    close(point.pointwise, expected, abs=5e-3)
    if (family, effects) == ("bernoulli", "dp"):
        close(point.values["likelihood"], sum(expected), abs=1e-3)
        return

    # The sampled model holds the same terms at the transported effects, up to constants.
    def at(standard):
        return transported(
            np, point.counterpart.data, point.kept["beta"], lower_inverse(point.kept["root"], q), standard
        )

    standard, to_user = point.free["standard_effects"], model._data.unit / model._data.random_scale
    b = np.array(at(standard)[0]).T * to_user
    likelihood, prior = np.sum([given(subject, b[[subject]]) for subject in range(25)], axis=0)[:, 0]
    constant = model._data.cohort.family.constant(
        0 * seen["y"] if family == "normal" else seen["y"], options["trials"] or 1, 1.0
    ).sum()
    close(point.values["likelihood"] + constant - len(seen) * np.log(model._data.unit), likelihood, abs=1e-3)
    steps = np.array([np.array(at(standard + np.eye(q)[:, [a]])[0]).T * to_user - b for a in range(q)])
    jacobian = np.linalg.slogdet(steps.swapaxes(0, 1))[1].sum()
    close(point.values["effects_prior"] + stats.norm.logpdf(standard).sum(), prior + jacobian, abs=1e-6)


def test_the_priors_have_their_stated_laws():
    from bayesclust.bayes.operations import pm
    from bayesclust.models import priors

    scales = vars(bc.Priors())
    with pm.Model():
        outputs = [priors.covariance_root(2000, 3, scales), *priors.dirichlet_mixture(scales).values()]
    root, weights, means, sd = pm.draw(outputs, random_seed=1, mode="FAST_COMPILE")
    close([weights.sum(), weights @ means, weights @ means**2 + sd**2], [1, 0, 1], abs=1e-12)
    unit = root / np.linalg.norm(root, axis=2, keepdims=True)
    for a, b in ((0, 1), (0, 2), (1, 2)):
        assert stats.kstest(((unit[:, a] * unit[:, b]).sum(axis=1) + 1) / 2, stats.beta(2.5, 2.5).cdf).pvalue > 0.001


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
