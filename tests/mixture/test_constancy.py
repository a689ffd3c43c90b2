"""Residuals, and the test of the error law."""

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, case, close

import bayesclust as bc

pytestmark = pytest.mark.filterwarnings("ignore:Event times are heavily tied")

KIN = {"membership": {"other": "p_other", "carrier": "p_carrier"}, "causes": {1: "onset", 2: "death"}, "entry": "entry"}
FORMULAS = {
    "veteran breslow": "Surv(time, status) ~ karno + celltype + age",
    "veteran efron": "Surv(time, status) ~ karno + age + strata(celltype)",
    "heart efron": "Surv(start, stop, status) ~ age + transplant + year",
}


@pytest.mark.parametrize("name", FORMULAS)
def test_coxs_residuals_and_test_match_rs(name):
    reference = case("residuals-cox")
    expected = reference[name]
    tolerance = reference["tolerance"]["rel"]
    data, ties = name.split()
    rows = pd.read_csv(REFERENCE / "heart.csv") if data == "heart" else bc.datasets.veteran()
    fit = bc.MixtureTransformation(FORMULAS[name], rows).fit(ties=ties)
    for transform, statistics in expected["chisq"].items():
        close(fit.test_constancy(transform)["statistic"], statistics, rel=tolerance)
    for kind in ("martingale", "deviance"):
        close(fit.residuals(kind)["residual"].head(12), expected[kind], rel=tolerance)
    squares = fit.residuals("schoenfeld").eval("square = residual ** 2").groupby("term", sort=False)["square"].sum()
    close(squares, expected["schoenfeld_sum_of_squares"], rel=tolerance)


@pytest.mark.parametrize("se", ["model", "sandwich"])
def test_the_general_test_nears_schoenfelds_as_the_law_nears_coxs(se):
    rows = bc.simulate.kin_cohort(300, errors="logistic", known=True, strata=True, seed=1).data
    cox, nearly = (
        bc.MixtureTransformation("Surv(time, status) ~ x + strata(site)", rows, errors=law, **KIN).fit(se=se)
        for law in ("extreme-value", bc.errors.OddsRate(1e-8))
    )
    close(nearly.residuals()["residual"], cox.residuals()["residual"], abs=1e-5)
    # Ten periods keep a correlation of 0.995 with the exact statistic, so their roots differ by about 0.1.
    close(np.sqrt(nearly.test_constancy()["statistic"]), np.sqrt(cox.test_constancy()["statistic"]), abs=0.3)


def test_the_wrong_law_is_found_among_uncertain_subgroups_and_the_right_one_passes():
    rows = bc.simulate.kin_cohort(1500, death=False, entry=None, errors="logistic", offset=True, seed=2).data

    def p_value(errors):
        model = bc.MixtureTransformation(
            "Surv(time, status) ~ x + o", rows, membership=KIN["membership"], errors=errors
        )
        return model.fit().test_constancy().query("term == 'all terms'")["p_value"].item()

    assert p_value("extreme-value") < 1e-4 < 0.01 < p_value("logistic")


def test_residuals_of_uncertain_subgroups_have_mean_zero_and_the_datas_index():
    rows = bc.simulate.kin_cohort(500, seed=3).data.sample(frac=1, random_state=0)
    table = bc.MixtureTransformation("Surv(time, status) ~ x", rows, errors="logistic", **KIN).fit().residuals()
    assert table.index.tolist() == rows.index.repeat(2).tolist()
    assert (table.query("cause == 'death'")["event"] == (rows["status"] == 2)).all()
    by_cause = table.groupby("cause")["residual"]
    assert (by_cause.mean().abs() < by_cause.sem()).all()


def test_schoenfelds_residuals_are_refused_outside_coxs_model():
    fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran(), errors="normal").fit()
    with pytest.raises(bc.DataError, match="belong to Cox's model"):
        fit.residuals("schoenfeld")
