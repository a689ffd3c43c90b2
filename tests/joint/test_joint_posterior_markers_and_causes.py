"""Joint posteriors with several markers, causes and late entry: against a separate likelihood, and JMbayes2."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import close
from points import Point
from scipy import integrate, stats
from scipy.special import expit, logsumexp

import bayesclust as bc
from frequentist.numerics.splines import monotone_basis
from validation import joint_posteriors

pytestmark = pytest.mark.bayes

N_SUBJECTS = 30
CAUSES = {1: "death", 2: "transplant"}
GRADES = ["none", "mild", "severe"]


def small_study():
    """Return visits of three markers, and two rows of follow-up for each subject, of whom half enter late."""
    rng = np.random.default_rng(5)
    ids = np.arange(N_SUBJECTS)
    entry = rng.uniform(0.2, 1, N_SUBJECTS) * (ids % 2)
    end = entry + rng.uniform(1, 3, N_SUBJECTS)
    subjects = pd.DataFrame({"id": ids, "x": rng.normal(2, 1, N_SUBJECTS), "g": ids // 2 % 2})
    early = subjects.assign(start=entry, stop=entry + 0.5, status=0, w=0.0, o=0.2)
    late = subjects.assign(start=entry + 0.5, stop=end, status=ids % 3, w=rng.normal(size=N_SUBJECTS), o=-0.1)

    # The last subject has no visit.
    who = np.repeat(ids[:-1], 4)
    time = rng.uniform(entry[who], end[who])
    level = rng.normal(size=N_SUBJECTS)[who] + (0.3 + 0.5 * rng.normal(size=N_SUBJECTS)[who]) * time
    log_days = rng.normal(0, 0.3, len(who))
    grade = np.digitize(level + rng.logistic(size=len(who)), [0, 1.5])
    visits = pd.DataFrame({"id": who, "time": time, "log_days": log_days}).assign(
        size=10 + 3 * level + rng.standard_t(4, len(who)),
        count=rng.negative_binomial(3, 3 / (3 + np.exp(0.5 * level + log_days))),
        grade=pd.Categorical.from_codes(grade, GRADES, ordered=True),
    )
    return visits, pd.concat([early, late], ignore_index=True)


class WrittenOut:
    """A model of two effects at one point, and its likelihood from the values that it reports.

    Effects are (points, 2), in the user's units.
    """

    formula: str | list[str]
    family: str | list[str]
    associations: str

    def __init__(self, effects, **switches):
        self.visits, self.rows = small_study()
        self.model = self.built()
        self.point = Point(self.model, effects, **switches)
        reported = self.point.reported().reindex(columns=["part", "marker", "cause", "term", "value"])
        reported = reported.astype(object).where(reported.notna(), "")
        self.value = {" ".join(filter(None, row[:-1])): row[-1] for row in reported.itertuples(index=False)}

    @classmethod
    def built(cls):
        visits, rows = small_study()
        survival = f"Surv(start, stop, status) ~ x + w + offset(o) + strata(g) + {cls.associations}"
        return bc.JointModel(cls.formula, visits, survival, rows, visit_time="time", family=cls.family, causes=CAUSES)

    def hazard(self, cause, times, row, effects):
        """Return (points, times)."""
        name = CAUSES[cause]
        _, splines = monotone_basis(self.point.counterpart.extras["knots"], times)
        log_ratio = np.full((len(effects), len(times)), row.o)
        for term in ("x", "w"):
            log_ratio += self.value[f"survival {name} {term}"] * (getattr(row, term) - self.rows[term].mean())
        if "alpha" in self.point.kept:
            # The baseline is that of centred associations.
            centre = self.point.kept["alpha"][cause - 1] @ self.model._encoding.association.centre
            log_ratio += self.of_associations(name, times, row, effects) - centre
        return splines @ self.point.kept["slopes"][2 * (cause - 1) + row.g] * np.exp(log_ratio)

    def cumulative_hazard(self, start, stop, row, effects):
        times = np.linspace(start, stop, 41)
        return sum(integrate.simpson(self.hazard(cause, times, row, effects), x=times) for cause in CAUSES)

    def log_likelihood(self, subject, effects):
        """Return that of the markers and of follow-up from time 0; and the log chance of reaching the entry."""
        first, last = self.rows[self.rows["id"] == subject].itertuples()
        to_entry = -self.cumulative_hazard(0, first.start, first, effects)
        total = to_entry + self.of_markers(self.visits[self.visits["id"] == subject], first, effects)
        total -= sum(self.cumulative_hazard(row.start, row.stop, row, effects) for row in (first, last))
        if last.status:
            total += np.log(self.hazard(last.status, np.array([last.stop]), last, effects)[:, 0])
        return total, to_entry

    def log_prior(self, effects):
        white = np.linalg.solve(self.root, effects.T)
        kept = self.point.kept
        if "dp_centres" in kept:
            within = stats.multivariate_normal(cov=kept["dp_root"] @ kept["dp_root"].T)
            log_density = logsumexp(within.logpdf(white.T[:, None] - kept["dp_centres"]), b=kept["dp_weights"], axis=1)
            return log_density - np.log(np.diag(self.root)).sum()
        return self.point.log_weights(white[0]) + stats.norm.logpdf(white[1]) - np.log(np.diag(self.root)).sum()

    def grid(self):
        """Return effects on a fine grid, and the log of each one's chance."""
        axes = np.linspace(-6, 6, 81), np.linspace(-5.5, 5.5, 45)
        effects = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2) @ self.root.T
        log_density = self.log_prior(effects)
        return effects, log_density - logsumexp(log_density)

    def log_marginals(self):
        """Return the two parts of `log_likelihood` with the effects summed out, each (subjects,)."""
        effects, log_mass = self.grid()
        parts = np.array([self.log_likelihood(subject, effects) for subject in range(N_SUBJECTS)])
        return logsumexp(parts + log_mass, axis=2).T

    def log_likelihoods_at(self, effects):
        return np.array([self.log_likelihood(subject, effects[[subject]]) for subject in range(N_SUBJECTS)])[..., 0].T


class TwoMarkers(WrittenOut):
    formula = ["size ~ time + x + (1 | id)", "count ~ time + offset(log_days) + (1 | id)"]  # noqa: RUF012
    family = ["t", "negative-binomial"]  # noqa: RUF012
    associations = "value(size) + value(size):w + area(count)"

    @property
    def root(self):
        first, second = (self.value[f"variance {marker} sd(Intercept)"] for marker in ("size", "count"))
        rho = self.value["variance cor(size:Intercept, count:Intercept)"]
        return np.array([[first, 0], [rho * second, np.sqrt(1 - rho**2) * second]])

    def line(self, marker, times, effect):
        return (
            self.value[f"longitudinal {marker} Intercept"] + self.value[f"longitudinal {marker} time"] * times + effect
        )

    def size(self, times, row, effects):
        return self.line("size", times, effects[:, :1]) + self.value["longitudinal size x"] * row.x

    def of_markers(self, visits, row, effects):
        times = visits["time"].to_numpy()
        df, scale = (self.value[f"variance size {name}(residual)"] for name in ("df", "scale"))
        of_size = stats.t.logpdf(visits["size"].to_numpy(), df, self.size(times, row, effects), scale)
        mean = np.exp(self.line("count", times, effects[:, 1:]) + visits["log_days"].to_numpy())
        size = self.value["variance count size"]
        return (of_size + stats.nbinom.logpmf(visits["count"].to_numpy(), size, size / (size + mean))).sum(axis=1)

    def of_associations(self, cause, times, row, effects):
        of_size = self.value[f"association size {cause} value(size)"]
        of_size += self.value[f"association size {cause} value(size):w"] * row.w
        mean_so_far = self.line("count", times / 2, effects[:, 1:])
        return (
            of_size * self.size(times, row, effects)
            + self.value[f"association count {cause} area(count)"] * mean_so_far
        )


class Graded(WrittenOut):
    formula = "grade ~ time + x + (1 + time || id)"
    family = "ordinal"
    associations = "value(grade) + slope(grade)"

    @property
    def root(self):
        return np.diag([self.value["variance sd(Intercept)"], self.value["variance sd(time)"]])

    def slope(self, effects):
        return self.value["longitudinal time"] + effects[:, 1:]

    def trajectory(self, times, row, effects):
        return self.value["longitudinal x"] * row.x + effects[:, :1] + self.slope(effects) * times

    def of_markers(self, visits, row, effects):
        inner = [self.value[f"longitudinal threshold({pair})"] for pair in ("none|mild", "mild|severe")]
        thresholds = np.array([-np.inf, *inner, np.inf])
        grade = visits["grade"].cat.codes.to_numpy()
        eta = self.trajectory(visits["time"].to_numpy(), row, effects)
        return np.log(expit(thresholds[grade + 1] - eta) - expit(thresholds[grade] - eta) + 1e-300).sum(axis=1)

    def of_associations(self, cause, times, row, effects):
        of_value = self.value[f"association {cause} value(grade)"] * self.trajectory(times, row, effects)
        return of_value + self.value[f"association {cause} slope(grade)"] * self.slope(effects)


WRITTEN = {
    "two markers": lambda: TwoMarkers("normal"),
    "graded, dp": lambda: Graded("dp"),
    "two markers, dp on both": lambda: TwoMarkers("dp", dp_on_all_effects=True),
}


@pytest.fixture(scope="module", params=WRITTEN)
def written(request):
    return WRITTEN[request.param]()


def test_the_likelihood_with_causes_strata_and_late_entry(written):
    point = written.point
    from_time_zero, to_entry = written.log_marginals()
    assert to_entry.min() < -0.1
    close(point.pointwise, from_time_zero - to_entry, abs=5e-3)

    given_effects, _ = written.log_likelihoods_at(point.values["effects"])
    of_markers = sum(own.sum() for name, own in point.log_densities.items() if name.startswith("marker"))
    close(of_markers + point.log_densities["follow_up"].sum(), (given_effects - to_entry).sum(), abs=0.05)


def test_the_effects_have_their_prior_in_the_sampled_coordinates(written):
    from bayesclust.bayes.tensors import graph_work, pytensor

    point = written.point
    graph = point.built.model
    with graph_work():
        outputs = graph.replace_rvs_by_values([graph["effects"]])
        mode = pytensor.compile.Mode("py", None)
        effects_at = pytensor.function(graph.value_vars, outputs, mode=mode, on_unused_input="ignore")

    # The change of variables is linear, so unit steps give its Jacobian exactly.
    standard = point.free["effects_standard__"]
    moved = [effects_at(**point.free | {"effects_standard__": standard + unit})[0] for unit in np.eye(2)]
    log_jacobian = np.linalg.slogdet((moved - point.values["effects"]).swapaxes(0, 1)).logabsdet.sum()
    close(point.log_densities["effects"], written.log_prior(point.values["effects"]).sum() + log_jacobian, abs=1e-6)


def test_the_graph_that_numba_compiles_has_the_same_density(written):
    from bayesclust.bayes.tensors import graph_work, pt, pytensor

    point = written.point
    # Its data are variables, whose shapes it does not know.
    graph = point.counterpart.model(lambda name, array: pytensor.shared(array, name)).model
    with graph_work():
        log_density = graph.logp()
        outputs = [log_density, *pt.grad(log_density, graph.value_vars)]
        value, *gradients = pytensor.function(graph.value_vars, outputs, mode=pytensor.compile.Mode("py", None))(
            **point.free
        )
    close(value, sum(own.sum() for own in point.log_densities.values()), abs=1e-8)
    assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_the_pymc_model_has_each_term_under_its_name_in_idata(written):
    from bayesclust.results.groups import labelled_draws

    labelled = labelled_draws(written.point.posterior._summary(), chains=1)
    assert set(labelled) == set(written.point.built.reported)
    for name, variable in labelled.items():
        close(written.point.values[name], variable.to_numpy()[0, 0], abs=1e-9)
    if isinstance(written, TwoMarkers):
        assert {"longitudinal_size_time", "count_sd(Intercept)", "association_area(count)"} <= set(labelled)


def test_replicated_events_have_each_causes_incidence_given_entry(written):
    counterpart = written.point.counterpart
    effects, log_mass = written.grid()
    expected = np.zeros(2)
    for subject in range(1, N_SUBJECTS, 2):
        first = next(written.rows[written.rows["id"] == subject].itertuples())
        times = np.linspace(first.start, first.stop, 21)
        hazards = np.array([written.hazard(cause, times, first, effects) for cause in CAUSES])
        survival = np.exp(-integrate.cumulative_trapezoid(hazards.sum(axis=0), times, initial=0))
        entered = np.exp(log_mass - written.cumulative_hazard(0, first.start, first, effects))
        expected += integrate.simpson(hazards * survival, x=times) @ entered / entered.sum()

    rng = np.random.default_rng(0)
    first_stops = written.rows["stop"].to_numpy()[:N_SUBJECTS]
    counts = []
    for _ in range(600):
        events = counterpart.draw_events(written.point.kept, rng)
        counts.append(np.bincount(events.cause[1::2][(events.time <= first_stops)[1::2]], minlength=3)[1:])
    assert (np.abs(np.mean(counts, axis=0) - expected) < 4 * stats.sem(counts)).all()


def test_the_likelihood_without_effects():
    written = TwoMarkers(None)
    from_time_zero, to_entry = written.log_likelihoods_at(np.zeros((N_SUBJECTS, 2)))
    close(written.point.pointwise, from_time_zero - to_entry, abs=1e-4)
    close(written.point.log_likelihood, (from_time_zero - to_entry).sum(), abs=1e-3)


@pytest.mark.parametrize("written", ["two markers", "graded, dp"], indirect=True)
def test_too_coarse_a_rule_is_warned_of_until_it_is_refined(written):
    counterpart = copy.copy(written.point.counterpart)
    kept = {name: np.array([value, value]) for name, value in written.point.kept.items()}
    kept["alpha"][1] *= 10
    kept["slopes"][1] /= 100
    # Only a random slope makes the hazard steep in time.
    expected = "late entry" if isinstance(written, TwoMarkers) else "interpolated in time"
    assert expected in " ".join(map(str, counterpart.sampling_warnings(kept)))
    assert counterpart.refine(kept)
    assert not counterpart.sampling_warnings(kept)


def test_the_quick_rule_finds_each_component(written):
    from bayesclust.bayes.operations import NUMBERS
    from bayesclust.joint.posterior.marginal import quick_rules

    # The rule is centred by the pilot fit, so it serves only near that.
    counterpart = written.point.counterpart
    pilot = counterpart._pilot.parameters
    draw = written.point.kept | vars(pilot) | {"root": pilot.root * np.sign(np.diag(pilot.root))}
    draw["slopes"] = np.full_like(draw["slopes"], 0.1)
    close(counterpart.data.by_quick_rule(quick_rules(2)[-1], NUMBERS, draw), counterpart.pointwise(draw), abs=0.02)


def test_one_association_takes_a_few_nodes_for_late_entry_and_loses_nothing():
    from bayesclust.bayes.operations import NUMBERS

    visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc().head(100)
    patients = patients.assign(entry=patients["time"].clip(upper=4) / 2)
    model = bc.JointModel(
        "log_bili ~ time + (1 + time | id)",
        visits[visits["id"].isin(patients["id"])],
        "Surv(time, status) ~ age + value(log_bili)",
        patients,
        visit_time="time",
        family="normal",
        entry="entry",
    )
    counterpart = model._counterpart(model._assumptions("normal", None, {}))
    entries = counterpart.data.entries
    assert entries.nodes.shape[2] <= 16

    # Away from the pilot fit, with a slope's sd half as large again; and by a fine grid.
    pilot = counterpart._pilot.parameters
    draw = vars(pilot) | {"root": pilot.root * [[1.0], [1.5]], "slopes": np.full((1, 7), 0.2)}
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 49)] * 2)).reshape(2, -1)
    effects = np.repeat((draw["root"] @ grid)[:, None], len(entries.subject), axis=1)
    log_mass = stats.norm.logpdf(grid).sum(axis=0)
    expected = logsumexp(log_mass - entries.before.cumulative_hazard(NUMBERS, draw, effects)[0], axis=1)
    expected -= logsumexp(log_mass)
    assert expected.sum() < -10
    close(entries.log_chances(NUMBERS, draw).sum(), expected.sum(), abs=0.05)


def test_the_quick_rule_for_many_effects_matches_the_accurate_one():
    from bayesclust.bayes.operations import NUMBERS
    from bayesclust.joint.posterior.marginal import quick_rules

    visits, rows = small_study()
    formulas = ["size ~ time + (1 + time | id)", "grade ~ time + (1 + time | id)", "count ~ time + (1 | id)"]
    survival = "Surv(start, stop, status > 0) ~ value(size) + value(grade)"
    model = bc.JointModel(formulas, visits, survival, rows, visit_time="time", family=["normal", "ordinal", "poisson"])
    counterpart = model._counterpart(model._assumptions("normal", None, {}))
    pilot = counterpart._pilot.parameters
    draw = vars(pilot) | {"root": pilot.root * np.sign(np.diag(pilot.root)), "slopes": np.full((1, 7), 0.2)}
    accurate = counterpart.pointwise(draw)
    rules = quick_rules(5)
    close(counterpart.data.by_quick_rule(rules[-1], NUMBERS, draw), accurate, abs=0.02)
    # The smallest rule is never used without its correction.
    close(counterpart.data.by_quick_rule(rules[0], NUMBERS, draw), accurate, abs=0.2)


def test_the_change_of_coordinates_and_its_gradient():
    from bayesclust.bayes.conditional_normal import UnstandardiseOp
    from bayesclust.bayes.sampler import jax_backend
    from bayesclust.bayes.tensors import IN_PYTHON, graph_work, pt, pytensor

    size, n_units = 5, 3
    rng = np.random.default_rng(0)
    halves = rng.normal(size=(n_units, size, size))
    curvature = halves @ halves.swapaxes(1, 2)
    weights = rng.normal(size=(size + 1, n_units))

    def parts(position):
        root, linear, standard = position[:size], position[size : size + n_units], position[size + n_units :]
        return root @ root.T, linear.T, standard.T

    def written_out(flat):
        prior_precision, linear, standard = parts(flat.reshape(-1, size))
        total = 0.0
        for unit, own in enumerate(curvature + prior_precision):
            spread = np.linalg.solve(np.linalg.cholesky(own).T, standard[:, unit])
            vector = np.linalg.solve(own, linear[:, unit]) + spread
            total += weights[:, unit] @ np.append(vector, -np.linalg.slogdet(own).logabsdet / 2)
        return total

    at = rng.normal(size=size * (size + 2 * n_units))
    slopes = [(written_out(at + step) - written_out(at - step)) / 2e-6 for step in 1e-6 * np.eye(len(at))]
    with graph_work():
        position = pt.vector(shape=at.shape)
        vectors, log_jacobians, _ = UnstandardiseOp()(curvature.T, *parts(position.reshape((size + 2 * n_units, size))))
        total = (weights[:-1] * vectors).sum() + weights[-1] @ log_jacobians
        in_python = pytensor.function([position], [total, pt.grad(total, position)], mode=IN_PYTHON)
        in_jax = jax_backend.compile_density(position, total, pytensor.compile.get_mode("JAX"), is_own=False)
    for value, gradient in (in_python(at), in_jax(at)):
        close(value, written_out(at), abs=1e-10)
        close(gradient, slopes, abs=1e-6)


def narrow(mean):
    return bc.Prior("Gamma", mu=mean, sigma=mean / 1000)


def test_named_priors_hold_for_the_marker_and_the_cause_that_they_name():
    from bayesclust.bayes.sampler.evaluation import from_prior

    terms = {
        "time": narrow(0.1),
        "longitudinal:time [count]": narrow(0.2),
        "survival:x": narrow(0.3),
        "w [transplant]": narrow(0.4),
        "value(size)": narrow(0.05),
        "value(size) [death]": narrow(0.06),
        "sd(Intercept) [size]": narrow(0.7),
        "scale(residual)": narrow(0.8),
        "size [count]": narrow(9),
    }
    expected = {
        "longitudinal_size_time": 0.1,
        "longitudinal_count_time": 0.2,
        "survival_x": [0.3, 0.3],
        "association_value(size)": [0.06, 0.05],
        "size_sd(Intercept)": 0.7,
        "size_scale(residual)": 0.8,
        "count_size": 9,
    }
    graph = TwoMarkers.built().to_pymc(priors=bc.Priors(terms=terms))
    draws = from_prior({name: graph[name] for name in [*expected, "survival_w", "count_sd(Intercept)"]}, 20, seed=0)
    for name, value in expected.items():
        assert np.allclose(draws[name], value, rtol=0.01), name
    assert np.allclose(draws["survival_w"][:, 1], 0.4, rtol=0.01)
    assert draws["survival_w"][:, 0].std() > 0.1
    assert draws["count_sd(Intercept)"].std() > 0.1


@pytest.mark.parametrize(
    ("model", "name", "message"),
    [
        (TwoMarkers, "x", "more than one part"),
        (TwoMarkers, "time [albumin]", r"not a term.*longitudinal:time \[count\]"),
        (TwoMarkers, "df(residual)", "cannot be negative"),
        (Graded, "threshold(none|mild)", "keep its order"),
    ],
)
def test_a_prior_that_cannot_hold_is_refused(model, name, message):
    with pytest.raises(bc.DataError, match=message):
        model.built().priors(priors=bc.Priors(terms={name: bc.Prior("Normal", mu=0, sigma=1)}))


def test_the_default_priors_do_not_depend_on_any_origin():
    from bayesclust.bayes.sampler.evaluation import from_prior

    def prior_draws(shift):
        visits, rows = small_study()
        model = bc.JointModel(
            ["size ~ time + (1 | id)", "grade ~ x + (1 | id)"],
            visits.assign(size=visits["size"] + shift),
            "Surv(start, stop, status > 0) ~ w + value(size) + value(size):w",
            rows.assign(x=rows["x"] + shift, w=rows["w"] + shift),
            visit_time="time",
            family=["normal", "ordinal"],
        )
        graph = model.to_pymc()
        names = ["longitudinal_grade_x", "association_value(size):w", "survival_w"]
        of_x, interaction, of_w = from_prior({name: graph[name] for name in names}, 5, seed=0).values()
        return of_x, interaction, of_w + shift * interaction

    close(prior_draws(100.0), prior_draws(0.0), abs=1e-6)


@pytest.fixture(scope="module")
def sampled():
    model = joint_posteriors.model_of("causes")
    with pytest.warns(bc.SamplingWarning, match="Do not report"):
        return model, model.sample(draws=200, tune=150, chains=1, seed=1, progress=False)


@pytest.fixture(scope="module")
def fit(sampled):
    return sampled[0].fit()


@pytest.mark.study
def test_competing_risks_agree_with_jmbayes2(sampled):
    _, posterior = sampled
    table = joint_posteriors.beside_reference("causes", posterior)
    assert len(table) == 13
    assert table[~table["agrees"]].empty


@pytest.mark.study
def test_quick_pointwise_values_match_accurate_ones_at_other_draws(sampled):
    _, posterior = sampled
    counterpart = posterior._sampled.counterpart
    kept = counterpart.kept_values(posterior._state.parameters)
    for number in (7, 101):
        accurate = counterpart.pointwise({name: draws[number] for name, draws in kept.items()})
        errors = posterior.idata["log_likelihood"]["outcome"].to_numpy()[0, number] - accurate
        assert np.sqrt(np.mean(errors**2)) < 0.02


@pytest.mark.study
def test_a_saved_posterior_is_restored_and_lines_up_with_the_fit(sampled, fit, tmp_path):
    model, posterior = sampled
    posterior.save(tmp_path / "causes.nc")
    loaded = model.load(tmp_path / "causes.nc")
    pd.testing.assert_frame_equal(loaded.summary(), posterior.summary())
    differences = bc.compare(fit, loaded).table["difference_in_se"].dropna()
    assert len(differences) == 13
    assert differences.abs().max() < 1


@pytest.mark.study
def test_loo_prefers_an_association_to_none(sampled):
    _, posterior = sampled
    apart = bc.JointModel(
        "log_bili ~ time + trt + (1 + time | id)",
        bc.datasets.pbc_markers(),
        "Surv(time, status) ~ trt + age",
        bc.datasets.pbc_causes(),
        visit_time="time",
        family="normal",
        association=None,
        causes=CAUSES,
    )
    with warnings.catch_warnings():
        # The runs are too short for the verdict, and for some Pareto shapes.
        warnings.simplefilter("ignore", bc.SamplingWarning)
        without = apart.sample(draws=100, tune=100, chains=1, seed=1, progress=False)
        loo = bc.compare(without, posterior, names=["none", "value"]).loo
    assert loo["method"].tolist() == ["value", "none"]
    assert loo["elpd_difference"][1] < -4 * loo["difference_se"][1]


@pytest.mark.study
def test_a_posterior_predicts_as_the_fit_does(sampled, fit):
    _, posterior = sampled
    patient = bc.datasets.pbc_causes().query("id == 2")

    def answers(result):
        risk = result.predict(patient, visits=bc.datasets.pbc_markers(), landmark=5, horizon=[3])
        return pd.concat([risk, result.baseline([8]), result.random_effects().loc[[1, 2]]])

    ours, theirs = answers(posterior), answers(fit)
    assert (np.abs(ours["estimate"].to_numpy() - theirs["estimate"].to_numpy()) < ours["se"].to_numpy()).all()


@pytest.mark.study
def test_residuals_by_quadrature_are_those_of_the_sampled_effects(sampled):
    _, posterior = sampled
    visits = bc.datasets.pbc_markers().merge(bc.datasets.pbc_causes()[["id", "trt"]])
    draws = {
        term: posterior.idata["posterior"][f"longitudinal_{term}"].to_numpy().T for term in ("Intercept", "time", "trt")
    }
    effects = posterior._groups.others["free_variables"]["effects"].sel(subject=visits["id"].to_numpy()).to_numpy()[0]
    slopes = draws["time"] + effects[..., 1]
    fitted = (
        draws["Intercept"]
        + effects[..., 0]
        + slopes * visits["time"].to_numpy()
        + draws["trt"] * visits["trt"].to_numpy()
    )
    errors = posterior.residuals("response").to_numpy() - (visits["log_bili"].to_numpy() - fitted.mean(axis=0))
    # Half a posterior sd is about five Monte Carlo errors.
    assert (np.abs(errors) < fitted.std(axis=0) / 2).all()


@pytest.mark.study
def test_the_predictive_check_follows_each_cause_and_the_marker(sampled):
    _, posterior = sampled
    figure = posterior.plot_predictive()
    assert [axes.get_title() or axes.get_ylabel() for axes in figure.axes] == ["death", "transplant", "log_bili"]
    (panel,) = posterior._marker_checks(None, None, np.random.default_rng(0))
    means = panel.table[panel.table["statistic"] == "mean"]
    # Those with high bilirubin leave early. Replicates that ignored it would be about 1 too high in the last period.
    # The first period's mean lies at its replicates' 95th percentile, so a band from 200 of them may miss it.
    sds = (means["upper"] - means["lower"]) / (2 * 1.96)
    assert ((means["observed"] - means["estimate"]).abs() < 3 * sds).all() and 3 * sds.iloc[-1] < 0.7
