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
    return bc.MixtureTransformation(f"Surv(time, status) ~ {terms}", veteran() if rows is None else rows).fit()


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


@pytest.mark.parametrize("name", ["hpv_16_pos", "hiv_1_pos", "v1.0", "a b", "x[T.0]", "size.cm", "class", "s", "Δ"])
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
        return bc.MixedOdds(f"Surv(time, status) ~ {terms}", rows, cluster="id", times=[0.8]).fit()

    curves = fit("g + s(x, by=g, penalty=1e12)").curve("x", at=[0.75], reference=0.25)
    slopes = fit("g + g:x").summary().query("term.str.contains(':')")
    assert curves["term"].tolist() == ["s(x):g[a]", "s(x):g[b]", "s(x):g[c]"]
    close(curves["estimate"], slopes["estimate"] / 2, abs=1e-4)


def test_curves_by_level_span_the_same_model_however_they_are_written():
    separate = cox("C(trt) + s(karno, by=C(trt), knots=1)")
    differences = cox("C(trt) + s(karno, knots=1) + s(karno, by=C(trt), knots=1)")
    assert separate.log_likelihood == pytest.approx(differences.log_likelihood, abs=1e-7)
    assert separate.log_likelihood > cox("C(trt) + s(karno, knots=1)").log_likelihood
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
