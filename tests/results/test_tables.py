"""Ratios, and the table for a paper."""

import html
import re
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from examples import expects_known_biases, table
from helpers import case, close
from hypothesis import given
from hypothesis import strategies as st

import bayesclust as bc
from bayesclust.results.display import Page
from bayesclust.results.report.rounding import decimals_needed, with_interval

FORMAT_1 = Path(__file__).parents[1] / "format_1"
TWO_SUBGROUPS = {"first": "p_first", "second": "p_second"}


def cox(terms, data=None, **options):
    data = bc.datasets.veteran() if data is None else data
    return bc.MixtureTransformation(f"Surv(time, status) ~ {terms}", data, **options).fit()


def measures(result, *keys):
    summary = result.summary(exponentiate=True).drop_duplicates(["term", *keys])
    return summary["measure"].tolist()


def test_hazard_ratios_and_their_limits_are_r_s():
    rows = bc.datasets.veteran().eval("arm = karno >= 60")
    fit = bc.MixtureTransformation("Surv(time, status) ~ arm + age + celltype", rows).fit(ties="breslow")
    found = fit.summary(exponentiate=True)
    close(found[["estimate", "lower", "upper"]], case("9-contrasts-cox-veteran")["hazard_ratios"], rel=1e-6)
    close(found["se"], found["estimate"] * fit.summary()["se"], rel=1e-5)
    assert found["p_value"].equals(fit.summary()["p_value"]) and set(found["measure"]) == {"hazard ratio"}


def test_only_log_ratios_are_exponentiated(plain_fit):
    plain, found = plain_fit.summary(), plain_fit.summary(exponentiate=True)
    is_ratio = found["measure"].str.endswith("ratio")
    is_level = (plain["term"] == "Intercept") & (plain.get("part", "") != "association") & ("subgroup" not in plain)
    assert is_ratio.tolist() == (~is_level & ~plain["term"].str.startswith("sd(")).tolist()
    for column in ("estimate", "lower", "upper"):
        close(found[column], np.where(is_ratio, np.exp(plain[column]), plain[column]), rel=1e-12)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("trt * karno", ["hazard ratio", "hazard ratio", "ratio of hazard ratios"]),
        ("age + trt:karno", ["hazard ratio", "hazard ratio"]),
        ("C(trt) + C(trt):karno", ["hazard ratio"] * 3),
        ("trt + ns(karno, 2)", ["hazard ratio", "coefficient", "coefficient"]),
        ("trt + poly(karno, 2)", ["hazard ratio", "coefficient", "coefficient"]),
    ],
)
def test_each_kind_of_term_says_which_ratio_it_is(terms, expected):
    assert measures(cox(terms)) == expected


def test_the_error_law_decides_the_ratio():
    rows = table("mixture")
    mixed = {"first": "extreme-value", "second": "logistic"}
    assert measures(cox("x", rows, membership=TWO_SUBGROUPS, errors="logistic")) == ["odds ratio"] * 2
    assert measures(cox("x1", rows, membership=TWO_SUBGROUPS, errors=mixed, varying="~ x"), "subgroup") == [
        "coefficient",
        "coefficient",
        "hazard ratio",
        "odds ratio",
    ]
    for law in ("normal", bc.errors.ExtremeValue(scale=2), bc.errors.OddsRate(0.5)):
        fit = cox("x", rows, errors=law)
        with pytest.warns(bc.DataWarning, match="No row is a log ratio"):
            assert fit.summary(exponentiate=True)["estimate"].equals(fit.summary()["estimate"])
    assert measures(cox("age", bc.datasets.mgus2(), causes={1: "a", 2: "b"})) == ["cause-specific hazard ratio"]


@expects_known_biases
def test_an_odds_models_levels_and_contrasts():
    rows = bc.simulate.robust_odds(200, contrast=True, seed=1).data
    options = {"cluster": "id", "event_type": "event", "times": [45]}
    assert measures(bc.RobustOdds("Surv(time, status) ~ z", rows, **options).fit()) == [
        "odds ratio",
        "ratio of odds ratios",
    ]
    by_level = bc.MixedOdds("Surv(time, status) ~ 0 + g + x", table("mixed"), cluster="id", times=[1], link="cloglog")
    assert measures(by_level.fit()) == [*["coefficient"] * 3, "cumulative hazard ratio", "standard deviation"]


def test_a_profile_interval_is_exponentiated_and_an_infinite_estimate_gets_none():
    rows = bc.datasets.veteran().eval("spared = (status == 0) & (karno > 60)")
    firth = bc.MixtureTransformation("Surv(time, status) ~ spared", rows).fit(firth=True)
    close(firth.summary(exponentiate=True)[["lower", "upper"]], np.exp(firth.summary()[["lower", "upper"]]), rel=1e-12)
    with pytest.warns(bc.ConvergenceWarning):
        separated = bc.MixtureTransformation("Surv(time, status) ~ spared", rows).fit(firth=False).table()
    assert separated.to_frame()["Hazard ratio (95% CI)"].tolist() == ["1 (reference)", "<0.01 (no interval)"]
    assert "NOT CONVERGED" in separated.to_latex()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("robust-fit", {"odds ratio"}),
        ("mixture-fit", {"odds ratio"}),
        ("features/mixture-cox-fit", {"hazard ratio", "coefficient"}),
        ("features/mixture-varying-fit", {"odds ratio", "coefficient"}),
        ("features/mixed-separate-fit", {"cumulative hazard ratio", "coefficient", "standard deviation"}),
        ("features/joint-poisson-fit", {"rate ratio", "hazard ratio", "coefficient", "standard deviation"}),
    ],
)
def test_a_released_file_knows_its_ratios(name, expected):
    saved = bc.load(FORMAT_1 / f"{name}.nc")
    assert set(saved.summary(exponentiate=True)["measure"]) == expected
    assert len(saved.table().to_frame()) > 0


def test_a_saved_result_prints_the_same_table(plain_fit, tmp_path):
    plain_fit.save(tmp_path / "fit.nc")
    assert bc.load(tmp_path / "fit.nc").table().to_markdown() == plain_fit.table().to_markdown()


def test_levels_come_after_their_reference_with_their_own_counts():
    rows = bc.datasets.colon().assign(arm=lambda d: np.select([d.lev == 1, d.lev5fu == 1], ["lev", "both"], "none"))
    model = bc.MixedOdds(
        "Surv(time, status) ~ relevel(arm, ref='none')",
        rows,
        cluster="id",
        event_type="event",
        times=[730],
        random=None,
    )
    cells = model.fit(method="two-stage").table(terms="arm", labels={"arm": "Therapy"}).to_frame()
    counts = rows.groupby(["event", "arm"])["status"].agg(["sum", "size"])
    order = [(event, arm) for event in ("death", "recurrence") for arm in ("none", "both", "lev")]
    assert cells["Events / N"].tolist() == ["{} / {}".format(*counts.loc[key]) for key in order]
    assert cells["Level"].tolist() == [arm for _, arm in order]
    assert cells["Term"].tolist() == ["Therapy", *[""] * 5]
    assert cells["Odds ratio (95% CI)"].str.contains("reference").tolist() == [True, False, False] * 2


def test_counts_are_of_people_however_their_rows_are_cut():
    whole = bc.datasets.veteran().assign(id=np.arange(137), start=0.0)
    cut = pd.concat([whole.eval("time = time / 2").assign(status=0), whole.eval("start = time / 2")])
    cut["dose"] = np.random.default_rng(0).random(len(cut))
    fit = bc.MixtureTransformation("Surv(start, time, status) ~ trt + dose", cut, subject="id").fit()
    assert fit.table().to_frame()["Events / N"].tolist() == ["64 / 69", "64 / 68", "128 / 137"]


@expects_known_biases
def test_methods_stand_side_by_side_and_a_constant_has_one_row():
    model = bc.MixedOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12, 24, 36])
    fixed, free = model.fit(method="two-stage", variance=1.0), model.fit(method="two-stage")
    comparison = bc.compare(fixed, free, names=["fixed", "free"])
    sds = comparison.summary().query("term == 'sd(Intercept)'")
    assert sds["method"].tolist() == ["free"] * 3 + ["fixed"] and sds["time"].isna().tolist() == [False] * 3 + [True]
    assert repr(comparison).count("sd(Intercept)") == 4 and len(comparison.table) == 18

    cells = comparison.formatted("trt", times=24, digits=3, p_values=False).to_frame()
    row = free.summary(exponentiate=True).query("term == 'trt' and time == 24").iloc[0]
    assert cells["free: odds ratio (95% CI)"][1] == f"{row.estimate:.3f} ({row.lower:.3f}, {row.upper:.3f})"
    assert cells.equals(
        fixed.table(free, names=["fixed", "free"], terms="trt", times=24, digits=3, p_values=False).to_frame()
    )
    ratios = comparison.summary(exponentiate=True).query("term == 'trt'")
    close(ratios["estimate"], np.exp(comparison.table.query("term == 'trt'")["estimate"]), rel=1e-12)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ((0.36, 0.2, 0.654), "0.36 (0.20, 0.65)"),
        ((1.0012, 1.0004, 1.002), "1.001 (1.000, 1.002)"),
        ((0.003, 0.0001, 0.08), "0.003 (<0.001, 0.080)"),
        ((5.0, 1.2, np.inf), "5.00 (1.20, Inf)"),
        ((np.nan, np.nan, np.nan), "no estimate"),
    ],
)
def test_rounding_keeps_an_interval_readable(values, expected):
    assert with_interval(*values, decimals=decimals_needed(*values, True), is_ratio=True) == expected


def decimals_in(cells):
    return {len(digits) for cell in cells for digits in re.findall(r"\.(\d+)", cell)}


def test_a_column_of_numbers_has_even_decimals():
    rows = bc.datasets.veteran().eval("tiny = age * 200")
    fit = bc.MixtureTransformation("Surv(time, status) ~ celltype + karno + tiny", rows).fit()
    cells = fit.table().to_frame()
    assert decimals_in(cells["Hazard ratio (95% CI)"]) == {4} and decimals_in(cells["p"]) == {3}
    p_values = [float(cell.lstrip("<")) for cell in cells["p"] if cell]
    close(p_values, fit.summary()["p_value"].clip(lower=0.001), abs=0.0005)

    printed = [line.split() for line in str(fit).splitlines() if re.match(r" *(celltype\[|karno |tiny )", line)]
    estimates, errors = list(zip(*printed))[1:3]
    assert decimals_in(estimates) == decimals_in(errors) == {6}
    close([float(cell) for cell in errors], fit.summary()["se"], rel=0.05)
    assert all(f">{cell}<" in fit._repr_html_() for cell in estimates)
    assert all(cell in str(bc.compare(fit)) for cell in estimates)


def test_times_have_even_decimals_and_extreme_numbers_an_exponent():
    table = pd.DataFrame({"time": [0.5, 12.0, 24.25], "estimate": [3e-9, 0.25, 4e12], "se": [1e-9, 0.1, np.inf]})
    lines = [line.split() for line in Page("", {}, [table], []).as_text().splitlines()[-3:]]
    assert lines == [["0.50", "3.000e-09", "1.000e-09"], ["12.00", "0.250", "0.100"], ["24.25", "4.000e+12", "inf"]]


AWKWARD = ["=1+1", "<b>&amp;", r"$\x_{1}$ 50% #~^", "a|b *c* [d](e)", "1-2", "two\nlines"]


@pytest.fixture(scope="module")
def awkward():
    rows = bc.datasets.veteran().assign(g=pd.Categorical(np.resize(AWKWARD, 137), AWKWARD))
    return cox("g", rows).table(names=["<i>m</i>"], labels={"g": "@SUM(A1)"})


def test_labels_stay_text_in_html_and_markdown(awkward):
    on_one_line = [label.replace("\n", " ") for label in AWKWARD]
    page = awkward.to_html()
    assert set(re.findall(r"</?(\w+)", page)) == {"table", "thead", "tbody", "tr", "th", "td", "p", "small"}
    assert [html.unescape(cell) for cell in re.findall(r"<td[^>]*>(.*?)</td>", page)[1::5]] == on_one_line

    cells = [line.split("|")[2].strip() for line in awkward.to_markdown().splitlines()[2:8]]
    assert not any(re.search(r"(?<!\\)[<>*_`$\[]", cell) for cell in cells)
    assert [html.unescape(re.sub(r"\\(.)", r"\1", cell)) for cell in cells] == on_one_line


def test_labels_stay_text_in_latex(awkward):
    rows = awkward.to_latex().splitlines()[4:10]
    assert [len(re.findall(r"(?<!\\)&", row)) for row in rows] == [4] * 6
    assert rows[2].split(" & ")[1] == r"\$\textbackslash{}x\_\{1\}\$ 50\% \#\textasciitilde{}\textasciicircum{}"


def test_labels_stay_text_in_a_spreadsheet(awkward, tmp_path):
    awkward.to_excel(tmp_path / "table.xlsx")
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "table.xlsx").active for cell in row if cell.value]
    assert {cell.data_type for cell in cells} == {"s"}
    assert {"=1+1", "1-2", "@SUM(A1)", "1 (reference)"} <= {cell.value for cell in cells}
    with pytest.raises(bc.DataError, match=r"must end in \.xlsx"):
        awkward.to_excel(tmp_path / "table.csv")


def test_a_text_form_can_be_written_to_a_file(awkward, tmp_path):
    assert awkward.to_latex(tmp_path / "table.tex") == (tmp_path / "table.tex").read_text(encoding="utf-8")


@given(st.permutations(range(137)))
def test_the_order_of_the_rows_does_not_change_a_table(order):
    veterans = bc.datasets.veteran()
    assert repr(cox("celltype + age", veterans.iloc[order]).table()) == repr(cox("celltype + age", veterans).table())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"karn": "Score"}}, "Did you mean 'karno'"),
        ({"labels": ["Score"]}, "labels must map"),
        ({"times": 30}, "do not vary with time"),
        ({"digits": -1}, "digits must be"),
        ({"terms": "age"}, "terms cannot be 'age'"),
    ],
)
def test_a_mistaken_option_is_named(options, message):
    with pytest.raises(bc.DataError, match=message):
        cox("karno").table(**options)


def test_a_study_gives_the_papers_measures():
    methods = {"cox": lambda simulated: cox("x1 + x2", simulated.data)}
    study = bc.simulation_study(partial(bc.simulate.mixture, 80), methods, 7, progress=False)
    runs = study.estimates.query("term == 'x1'")
    row = study.table.query("term == 'x1'").iloc[0]
    close(row["mse"], row["bias"] ** 2 + row["empirical_variance"] * 6 / 7, rel=1e-12)
    middle = [sorted(runs[column])[3] for column in ("estimate", "se")]
    close(row[["median_estimate", "median_se", "median_bias"]], [*middle, middle[0] - row["truth"]], rel=1e-12)


def test_results_with_different_references_do_not_share_a_line():
    veterans = bc.datasets.veteran()
    first, second = (
        cox("celltype", veterans[veterans["celltype"].isin([level, "squamous"])]) for level in ("adeno", "large")
    )
    both = first.table(second, names=["A", "B"], p_values=False)
    cells = both.to_frame()
    assert cells["Level"].tolist() == ["adeno", "squamous", "large", "squamous"]
    assert (cells["B: hazard ratio (95% CI)"] != "").tolist() == [False, False, True, True]
    assert "different references" in repr(both)
    recoded = cox(
        "celltype",
        veterans.assign(celltype=pd.Categorical(veterans["celltype"], ["large", "adeno", "smallcell", "squamous"])),
    )
    assert bc.compare(cox("celltype"), recoded).table["difference_in_se"].isna().all()


def test_levels_take_labels_and_the_notes_count_dropped_rows():
    with pytest.warns(bc.DataWarning, match="Dropped"):
        fit = cox("factor(male) + hgb", bc.datasets.mgus2().eval("status = status > 0"))
    labelled = fit.table(labels={"male": "Sex", "male[0]": "Women", "male[1]": "Men"}, exponentiate=False)
    assert labelled.to_frame()[["Term", "Level"]][:2].to_numpy().tolist() == [["Sex", "Women"], ["", "Men"]]
    assert "Log hazard ratio" in labelled.to_markdown() and "Dropped 13 of 1384 rows" in labelled.to_latex()


def test_a_factor_that_only_the_adjusted_model_has_keeps_its_reference():
    cells = cox("trt").table(cox("trt + celltype")).to_frame()
    assert cells[["Level", "Events / N"]].iloc[2].tolist() == ["adeno", "26 / 27"]


def test_a_name_that_ends_in_brackets_is_no_level():
    cells = cox("`dose [mg]`", bc.datasets.veteran().rename(columns={"karno": "dose [mg]"})).table().to_frame()
    assert cells[["Term", "Hazard ratio (95% CI)"]].iloc[0].tolist() == ["dose [mg]", "0.97 (0.96, 0.98)"]


def test_a_bootstraps_least_p_value_is_a_bound():
    resampled = cox("karno + trt").bootstrap(39, seed=1, progress=False)
    assert [cell.startswith("<0.05") for cell in resampled.table().to_frame()["p"]] == [True, False, False]


@expects_known_biases
def test_two_times_that_happen_to_agree_are_not_shown_as_all():
    fit = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12, 64, 66]).fit()
    assert fit.table(times=[64, 66]).to_frame()["time"].tolist() == ["", "64", "66"]
