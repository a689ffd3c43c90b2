"""A formula means what it means in R, or is refused."""

import numpy as np
import pandas as pd
import pytest
from examples import expects_known_biases, table
from helpers import case, close, same_numbers
from hypothesis import given
from hypothesis import strategies as st

import bayesclust as bc

R = case("formulas-veteran")
EXTRAPOLATES = pytest.mark.filterwarnings(r"ignore:bs\(\) is outside:bayesclust.ExtrapolationWarning")


def veteran():
    rows = bc.datasets.veteran()
    return rows.assign(dose=np.resize([0.5, 1, 2], len(rows)))


def cox(terms, rows=None):
    rows = veteran() if rows is None else rows
    return bc.MixtureTransformation(f"Surv(time, status) ~ {terms}", rows).fit(ties="breslow")


def log_cumulative_hazard(fit, rows):
    return np.log(-np.log(fit.predict(rows, times=[5], kind="survival")["estimate"].to_numpy()))


@EXTRAPOLATES
@pytest.mark.parametrize("terms", R["formulas"])
def test_coefficients_and_predictions_are_those_of_r(terms):
    expected = R["formulas"][terms]
    fit = cox(terms)
    # R orders the columns of an interaction in its own way.
    close(np.sort(fit.summary()["estimate"]), np.sort(expected["coef"]), abs=R["tolerance"])
    predictor = log_cumulative_hazard(fit, R["new_rows"])
    close(predictor[1:] - predictor[0], expected["contrasts"], abs=10 * R["tolerance"])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("age + age**2", r"I\(age\*\*2\)"),
        ("center(age) + center(age)**2", r"I\(center\(age\)\*\*2\)"),
        ("log(age) + log(age)^2", r"I\(log\(age\)\*\*2\)"),
        ("age + (age - 50)**2", r"I\("),
        ("age / 10", "inside I"),
        ("s(age):trt", r"s\(x, by=g\)"),
        ("s(age, by=celltype)", "as a term of its own"),
        ("relevel(celltype, ref='none')", "none"),
        ("ns(trt, 3)", "distinct knots"),
        ("(age + karno", "brackets"),
    ],
)
def test_what_r_would_read_otherwise_is_refused(terms, message):
    with pytest.raises(bc.DataError, match=message):
        cox(terms)


def test_a_removed_term_still_decides_which_rows_are_complete():
    rows = veteran()
    with pytest.warns(bc.DataWarning, match="Dropped 5 of 137"):
        fit = cox("age + karno - karno", rows.assign(karno=rows["karno"].mask(rows.index < 5)))
    same_numbers(fit.summary(), cox("age", rows[5:]).summary())


def test_two_outcomes_are_not_summed():
    visits, patients = bc.datasets.pbcseq().dropna(), bc.datasets.pbc()
    with pytest.raises(bc.DataError, match="several outcomes"):
        bc.JointModel("log_bili + platelet ~ time + (1 | id)", visits, "Surv(time, status) ~ trt", patients)


@pytest.mark.parametrize("name", ["hpv_16_pos", "hiv_1_pos", "v1.0", "a b", "x[0]", "size.cm", "class", "s", "Δ"])
def test_a_column_keeps_its_name(name):
    rows = veteran()
    fit = cox(f"`{name}` + `{name}`:trt", rows.rename(columns={"karno": name}))
    assert fit.summary()["term"].tolist() == [name, f"{name}:trt"]
    same_numbers(fit.summary(), cox("karno + karno:trt").summary())
    assert fit.test(name)["df"].tolist() == [1]


def test_a_level_keeps_its_name():
    rows = veteran()
    rows["protocol"] = np.resize(["v1", "v1.0", "v2.0"], len(rows))
    terms = cox("C(trt, contr.treatment(1)) + protocol", rows).summary()["term"]
    assert [term[term.rindex("[") :] for term in terms] == ["[T.0]", "[T.v1.0]", "[T.v2.0]"]


@pytest.mark.parametrize(
    "terms",
    ["I(age - age.mean())", "I(age / max(age))", "s(age - age.mean())", "I(age.rank())", "I(age > np.median(age))"],
)
def test_a_summary_that_the_formula_does_not_keep_refuses_new_rows(terms):
    fit = cox(terms)
    with pytest.raises(bc.DataError, match="other rows"):
        fit.predict({"age": [50, 60]}, times=[30])


LEARNING_TERMS = ["scale(age)", "poly(age, 2)", "ns(age, 3)", "s(center(age))", "s(log(age))", "center(age):C(dose)"]


@pytest.fixture(params=LEARNING_TERMS, scope="module")
def learning_fit(request):
    return cox(request.param)


@given(st.lists(st.integers(0, 136), min_size=1, max_size=4))
def test_a_row_s_answer_does_not_depend_on_the_other_new_rows(learning_fit, chosen):
    rows = veteran()
    alone = learning_fit.predict(rows.iloc[chosen[:1]], times=[30])
    same_numbers(alone, learning_fit.predict(rows.iloc[chosen], times=[30]).head(1))


def test_a_smooth_of_a_transform_is_the_smooth_of_the_stored_column():
    rows = veteran().assign(log_age=lambda rows: np.log(rows["age"]))
    same_numbers(cox("s(log(age))").curve("log(age)"), cox("s(log_age)", rows).curve("log_age"))


@expects_known_biases
def test_a_smooth_by_a_factor_is_a_smooth_in_each_level():
    """Straight lines are the smooths with no knots, so the model can be written out by hand."""
    rows = table("mixed")

    def fit(terms):
        return bc.MixedOdds(f"Surv(time, status) ~ {terms}", rows, cluster="id", times=[0.8]).fit(method="paper")

    curves = fit("g + s(x, by=g, penalty=1e12)").curve("x", at=[0.75], reference=0.25)
    slopes = fit("g + g:x").summary().query("term.str.contains(':')")
    assert curves["term"].tolist() == ["s(x):g[a]", "s(x):g[b]", "s(x):g[c]"]
    close(curves["estimate"], slopes["estimate"] / 2, abs=1e-4)


def test_curves_by_level_span_the_same_model_however_they_are_written():
    separate = cox("C(trt) + s(karno, by=C(trt), knots=1, penalty=0)")
    differences = cox("C(trt) + s(karno, knots=1, penalty=0) + s(karno, by=C(trt), knots=1, penalty=0)")
    assert separate.log_likelihood == pytest.approx(differences.log_likelihood, abs=1e-7)
    assert separate.log_likelihood > cox("C(trt) + s(karno, knots=1, penalty=0)").log_likelihood
    assert len(separate.plot_curve("karno").axes) == 2


def test_a_categorical_s_order_chooses_the_reference_and_new_rows_need_not_repeat_it():
    rows = veteran()
    order = ["squamous", "large", "adeno", "smallcell"]
    fit = cox("celltype", rows.assign(celltype=pd.Categorical(rows["celltype"], order)))
    assert fit.summary()["term"].tolist() == [f"celltype[T.{level}]" for level in order[1:]]
    new = {"celltype": pd.Categorical(["large", "adeno"])}
    same_numbers(fit.predict(new, times=[30]), cox("celltype").predict({"celltype": ["large", "adeno"]}, times=[30]))


class TestJointFormulas:
    patients = bc.datasets.pbc().head(80)
    visits = bc.datasets.pbcseq().merge(patients[["id"]])

    def fit(self, formula, hazard="age"):
        survival = f"Surv(time, status) ~ {hazard}"
        model = bc.JointModel(formula, self.visits, survival, self.patients, visit_time="time", family="normal")
        return model.fit(method="em")

    def predict(self, fit):
        return fit.predict(self.patients.query("id in (2, 4, 7)"), visits=self.visits, landmark=3, times=[6])

    def test_the_outcome_s_scaling_is_fixed_at_the_fit(self):
        scaled = self.predict(self.fit("scale(log_bili) ~ time + (1 | id)"))
        same_numbers(scaled, self.predict(self.fit("log_bili ~ time + (1 | id)")), 1e-4)

    @pytest.mark.parametrize(
        ("outcome", "hazard"),
        [("I(log_bili - log_bili.mean())", "age"), ("log_bili", "trt + strata(age > age.median())")],
    )
    def test_a_summary_that_is_not_kept_refuses_new_subjects(self, outcome, hazard):
        fit = self.fit(f"{outcome} ~ time + (1 | id)", hazard)
        with pytest.raises(bc.DataError, match="other rows"):
            self.predict(fit)

    def test_a_straight_spline_in_the_random_part_is_the_random_slope(self):
        spline = self.fit("log_bili ~ time + (1 + bs(time, df=1, degree=1) | id)")
        line = self.fit("log_bili ~ time + (1 + time | id)")
        assert spline.log_likelihood == pytest.approx(line.log_likelihood, abs=1e-4)
        same_numbers(self.predict(spline), self.predict(line), 1e-3)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(age > 60 & karno > 50)", lambda d: (d.age > 60) & (d.karno > 50)),
        ("I(trt | age > 60 & !prior)", lambda d: (d.trt != 0) | ((d.age > 60) & (d.prior == 0))),
        ("I(!age > 60)", lambda d: d.age <= 60),
        ("I((age > 60) + (karno > 50))", lambda d: 1 * (d.age > 60) + 1 * (d.karno > 50)),
        ("I((age > 60) - (karno > 50))", lambda d: 1 * (d.age > 60) - 1 * (d.karno > 50)),
        ("I(celltype %in% c('adeno', 'large'))", lambda d: d.adeno + d.large),
        ("I(age * (dose %in% c(1, 2)))", lambda d: d.age * (d.dose > 0.5)),
        ("I(age %/% 10 + age %% 2)", lambda d: d.age // 10 + d.age % 2),
        ("I(factor(dose) == 2)", lambda d: d.dose == 2),
        ("as.numeric(age > 60)", lambda d: d.age > 60),
        ("log(age, 2)", lambda d: np.log2(d.age)),
        ("poly(age, 1, raw=T)", lambda d: d.age),
        ("cut(age, c(-Inf, 60, Inf))", lambda d: d.age > 60),
        ("cut(age, c(34, 60, 81), right=FALSE, include.lowest=TRUE)", lambda d: d.age >= 60),
        ("factor(trt, c(1, 0))", lambda d: 1 - d.trt),
        ("factor(trt, levels=c(1, 0), labels=c('test', 'standard'))", lambda d: 1 - d.trt),
        ("relevel(factor(age > 60), ref='TRUE')", lambda d: d.age <= 60),
        ("relevel(factor(10 * trt), ref=2)", lambda d: 1 - d.trt),
    ],
)
def test_r_s_operators_and_functions_give_the_column_that_r_would(term, column):
    rows = veteran().assign(stored=column)
    written = cox(term)
    stored = cox("stored", rows)
    close(written.summary()["estimate"], stored.summary()["estimate"], abs=1e-6)
    close(log_cumulative_hazard(written, rows[:3]), log_cumulative_hazard(stored, rows[:3]), abs=1e-6)


@EXTRAPOLATES
@pytest.mark.parametrize(
    ("terms", "coxph"),
    [
        ("trt + karno %in% celltype", [0.3403778, -0.02391537, -0.03580365, -0.02749559, -0.04325366]),
        ("bs(age, knots=c(60, 50))", [0.117105, -1.381842, -0.2974375, -0.1188727, 0.4795527]),
        (
            "splines::bs(age, df=5, Boundary.knots=c(40, 75))",
            [-0.5159363, -0.6733881, 0.02459398, 0.2830008, 0.4502832],
        ),
    ],
)
def test_nesting_and_knots_are_those_of_r(terms, coxph):
    close(cox(terms).summary()["estimate"], coxph, abs=1e-5)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("celltype %in% c('adeno', 'large')", r"I\(a %in% c"),
        ("age %in% (trt + prior)", "one variable"),
        ("I(age * dose %in% c(1, 2))", "in brackets"),
        ("I(dose == '2' | age > 60)", "Leave out the quotes"),
        ("relevel(factor(dose), ref=1)", "in that place, which is 0.5"),
        ("bs(age, knots=c(50, 100))", "within its bounds, 34 to 81"),
        ("cut(age, c(40, 60, 100))", "no interval holds"),
        ("as.numeric(factor(dose))", "no numbers of its own"),
        ("age + strata(arm=trt)", "variables alone"),
        ("factor(trt) + s(age, by=trt)", r"by=C\(trt\)"),
        ("pspline(age)", r"Write s\(x\)"),
    ],
)
def test_an_ambiguous_or_unknown_form_gets_its_remedy(terms, message):
    with pytest.raises(bc.DataError, match=message):
        cox(terms)


@pytest.mark.parametrize("logical", ["old", "I(age > 60)", "factor(old)", "`is old`", "I(`age, years` > 60)"])
def test_a_logical_in_an_interaction_is_coded_as_in_r(logical):
    rows = veteran().assign(old=lambda d: d.age > 60, **{"is old": lambda d: d.age > 60, "age, years": lambda d: d.age})
    apart = cox(f"{logical}:karno", rows)
    close(apart.summary()["estimate"], [-0.03473203, -0.03146077], abs=1e-6)
    as_difference = cox(f"karno + {logical}:karno", rows)
    close(as_difference.summary()["estimate"], [-0.03473203, -0.03146077 + 0.03473203], abs=1e-6)
    same_numbers(apart.predict(rows.head(1), times=90), as_difference.predict(rows.head(1), times=90), 1e-6)
    assert len(cox(f"{logical} * karno", rows).summary()) == 3


@pytest.fixture(scope="module")
def fit_with_r_s_spellings():
    rows = veteran().assign(site=np.resize(["a:1", "a:1", "[0,5)", "c"], 137))
    return cox('factor(dose) * I(age^2) + relevel(site, ref="a:1") + trt + s(karno, by=trt, knots=1)', rows)


@pytest.mark.parametrize(
    ("typed", "label", "n_rows"),
    [
        ("as.factor(dose)", "C(dose)", 2),
        ("factor(dose)[T.2]", "C(dose)[T.2]", 1),
        ("I(age^2)", "I(age ** 2)", 1),
        ("I(age^2):factor(dose)", "C(dose):I(age ** 2)", 2),
        ('relevel(site,ref="a:1")', "relevel(site, ref='a:1')", 2),
        ("site", "relevel(site, ref='a:1')", 2),
        ("s(karno, by=trt, knots=1)", "s(karno):trt", None),
    ],
)
def test_a_term_answers_to_the_name_that_it_was_written_with(fit_with_r_s_spellings, typed, label, n_rows):
    fit = fit_with_r_s_spellings
    assert fit.test(typed)["term"].tolist() == [label]

    def n_estimates(term):
        return sum("(reference)" not in text.get_text() for axes in fit.plot(term).axes for text in axes.texts)

    assert n_estimates(typed) == (n_rows or n_estimates("karno"))


def test_options_take_a_term_as_it_was_written():
    rows = bc.datasets.retinopathy().assign(site=lambda d: d.id % 2)

    def pooled(name):
        formula = "Surv(time, status) ~ I(risk^2)"
        return bc.MixedOdds(
            formula, rows, cluster="id", times=[24], study="site", pooling={name: "shared"}, random=None
        )

    assert pooled("I(risk^2)").fit().summary()["term"].tolist().count("I(risk ** 2)") == 1
    with pytest.raises(bc.DataError, match="not a term"):
        pooled("I(risk^3)")


def test_the_curves_of_one_time_fill_a_grid():
    rows = bc.datasets.retinopathy().assign(group=lambda d: np.resize(list("aabbccdd"), len(d)))
    model = bc.MixedOdds("Surv(time, status) ~ group + s(age, by=group)", rows, cluster="id", times=[24], random=None)
    assert model.fit().plot_curve("age").axes[0].get_gridspec().ncols > 1
