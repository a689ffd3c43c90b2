"""Real data frames: each kind of trouble, on all four models."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from examples import Example, expects_known_biases, table, visits
from format_1.make import HERE as SAVED
from format_1.make import stored_model
from helpers import same_numbers

import bayesclust as bc

SAME_FIT = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "boolean status": lambda d: d.assign(status=(d["status"] == 1).astype("boolean")),
    "worded status": lambda d: d.assign(status=np.where(d["status"] == 1, ["Yes", "TRUE"] * (len(d) // 2), " false")),
    "unused level": lambda d: d.assign(g=pd.Categorical(d["g"], ["never", "a", "b", "c"])),
    "text ids": lambda d: d.assign(id=d["id"].astype(str)),
    "polars": (
        lambda d: pl.DataFrame({name: d[name].tolist() for name in d}).with_columns(pl.col("g").cast(pl.Categorical))
    ),
}


@pytest.mark.parametrize("change", SAME_FIT)
@expects_known_biases
def test_storage_does_not_matter(example, plain_fit, change):
    data = table(example.name)
    fit = example.model(SAME_FIT[change](data)).fit()
    same_numbers(fit.summary(), plain_fit.summary())
    same_numbers(example.ask(fit, SAME_FIT[change](data.head(2))), example.ask(plain_fit, data.head(2)))


REFUSED = {
    "status 1/2": (lambda d: d.assign(status=d["status"] + 1), r"values 1, 2.*Surv\(time, status == 2\)"),
    "status 0/1/2": (lambda d: d.assign(status=d["status"] + (d["x"] > 0.5)), "values 0, 1, 2"),
    "status in other words": (lambda d: d.assign(status=d["status"].map({0: "alive", 1: "dead"})), "status == 'dead'"),
    "decimal commas": (lambda d: d.assign(x=d["x"].map("{:.2f}".format).str.replace(".", ",")), r"'x' is text.*\d,\d"),
    "a dot for missing": (
        lambda d: d.assign(x=d["x"].astype(str).mask(d.index == 1, ".")),
        r"'x' is text, not numbers, because of '\.'",
    ),
    "n/a in times": (
        lambda d: d.assign(time=d["time"].astype(object).mask(d.index == 1, "n/a")),
        "'time' is text.*'n/a'",
    ),
    "dates": (
        lambda d: d.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(d["time"], "D")),
        "'time' holds dates",
    ),
    "durations": (lambda d: d.assign(time=pd.to_timedelta(d["time"], "D")), "'time' holds dates or durations"),
    "negative time": (lambda d: d.assign(time=d["time"].mask(d.index == 1, -2)), "negative.*'time' has -2"),
    "infinite time": (lambda d: d.assign(time=d["time"].mask(d.index == 1, np.inf)), "'time' must be finite"),
    "infinite covariate": (lambda d: d.assign(x=d["x"].mask(d.index == 1, np.inf)), "'x' must be finite"),
    "collinear": (lambda d: d.assign(x=2.0 * (d["g"] == "b")), r"'g\[T.b\]' is collinear with 'x'"),
    "misspelt": (lambda d: d.rename(columns={"status": "Statuss"}), "no column 'status'.*Did you mean 'Statuss'"),
    "duplicate column": (lambda d: pd.concat([d, d[["x"]]], axis=1), "2 columns named 'x'"),
    "all missing": (lambda d: d.assign(x=np.nan), "No rows"),
    "not a frame": (lambda d: d.to_numpy(), "pandas or Polars"),
}


@pytest.mark.parametrize("change", REFUSED)
def test_bad_columns_are_named(example, change):
    with pytest.raises(bc.DataError, match=REFUSED[change][1]):
        example.model(REFUSED[change][0](table(example.name)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(x=["1,5", "2"]), "'x' is text"),
        (lambda d: d.assign(x=[1, None]), "missing values"),
        (lambda d: d.assign(g="new"), "'g' has the level 'new'"),
        (lambda d: d.rename(columns={"x": "X"}), "Did you mean 'X'"),
    ],
)
def test_bad_new_data_is_named(example, plain_fit, change, message):
    rows = change(table(example.name).head(2))
    with pytest.raises(bc.DataError, match=message):
        if example.name == "robust":
            # An odds ratio needs only the covariates that differ.
            plain_fit.odds_ratio(rows, reference={"x": 0, "g": "a"})
        else:
            example.ask(plain_fit, rows)


@expects_known_biases
def test_the_suggested_recoding_works(example, plain_fit):
    data = table(example.name).eval("status = status + 1")
    same_numbers(example.model(data, response="Surv(time, status == 2)").fit().summary(), plain_fit.summary())


@expects_known_biases
@pytest.mark.filterwarnings("ignore:Event times are heavily tied:bayesclust.BiasWarning")
def test_times_equal_but_for_rounding_are_tied(example):
    data = table(example.name)
    tenths = np.ceil(data["time"] * 10).clip(upper=30)
    # Events get the larger of two roundings, which would put them after their censorings.
    rounded = data.assign(time=tenths / 10 * np.where(data["status"] == 1, 1 + 4e-16, 1 - 4e-16))
    fits = [example.model(rows).fit() for rows in (rounded, data.assign(time=tenths / 10))]
    same_numbers(fits[0].summary(), fits[1].summary())
    same_numbers(example.ask(fits[0], data.head(2), 1 - 3e-16), example.ask(fits[1], data.head(2)))


@expects_known_biases
def test_missing_and_blank_rows_are_dropped_first_and_counted(example):
    data = table(example.name).convert_dtypes()
    holed = data.assign(x=data["x"].mask(data.index < 2), g=data["g"].mask(data.index == 4, " "), unused=pd.NA).reindex(
        range(len(data) + 1)
    )
    with pytest.warns(bc.DataWarning, match=f"Dropped 4 of {len(holed)} rows") as caught:
        model = example.model(holed, "s(x, knots=1) + g")
    fit = model.fit()
    assert (
        len(caught) == 1
        and (fit.missing["x"], fit.missing["g"], fit.missing["time"]) == (3, 2, 1)
        and "Dropped 4" in repr(fit)
    )
    clean = example.model(data.drop([0, 1, 4]), "s(x, knots=1) + g", seen=visits().query("id not in [0, 1, 4]")).fit()
    same_numbers(fit.curve("x"), clean.curve("x"))


def test_look_alike_levels_are_warned_of(example):
    with pytest.warns(bc.DataWarning, match="'g'.*'A ', 'a'"):
        example.model(table(example.name).replace({"g": {"c": "A "}}))


@expects_known_biases
def test_an_event_at_time_zero_is_an_earliest_event(example):
    data = table(example.name)
    first = data.query("status == 1")["time"].idxmin()
    seen = visits().query("id != @first or year == 0")
    fits = [
        example.model(data.assign(time=data["time"].mask(data.index == first, t)), seen=seen).fit() for t in (0, 1e-30)
    ]
    same_numbers(fits[0].summary(), fits[1].summary())


@pytest.mark.parametrize("name", ["my dose", "dose.mg", "âge", "class", "C", "cost/$<i>", "2nd"])
@expects_known_biases
def test_any_column_name_works(example, plain_fit, name, tmp_path):
    data = table(example.name).rename(columns={"x": name})
    written = name if name in ("dose.mg", "âge", "C") else f"`{name}`"
    fit = example.model(data, f"{written} + g").fit()
    same_numbers(fit.summary().query("term == @name"), plain_fit.summary().query("term == 'x'"))
    assert "<i>" not in fit._repr_html_() + bc.compare(fit, fit)._repr_html_()
    fit.save(tmp_path / "fit.nc")
    assert name in bc.load(tmp_path / "fit.nc").summary()["term"].tolist()


def test_misspelt_options_suggest_the_near_name(example, plain_fit):
    model = example.model()
    with pytest.raises(bc.DataError, match=f"Did you mean '{plain_fit.method}'"):
        model.fit(method=plain_fit.method + "s")
    with pytest.raises(TypeError, match="Did you mean 'method'"):
        model.fit(metod="x")
    with pytest.raises(bc.DataError, match="between 0 and 1"):
        plain_fit.summary(level=95)


SPREADSHEETS = {
    "byte-order mark": (lambda d: d.to_csv(index=False).encode("utf-8-sig"), None),
    "quoted, with blank lines": (lambda d: d.to_csv(index=False, quoting=1, lineterminator="\r\n\r\n").encode(), None),
    "semicolons": (lambda d: d.to_csv(index=False, sep=";").encode(), "sep="),
    "semicolons and decimal commas": (lambda d: d.to_csv(index=False, sep=";", decimal=",").encode(), "sep="),
    "decimal commas": (lambda d: d.to_csv(index=False, decimal=",").encode(), "decimal="),
    "title row": (lambda d: ("My study" + "," * (d.shape[1] - 1) + "\n" + d.to_csv(index=False)).encode(), "skiprows="),
}


@pytest.mark.parametrize("form", SPREADSHEETS)
@expects_known_biases
def test_a_spreadsheets_file_gives_the_same_result_or_an_error(example, plain_fit, form):
    save, remedy = SPREADSHEETS[form]
    data = pd.read_csv(io.BytesIO(save(table(example.name))), on_bad_lines="skip")
    if remedy is None:
        same_numbers(example.model(data).fit().summary(), plain_fit.summary())
    else:
        with pytest.raises(bc.DataError, match=remedy):
            example.model(data)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + (g", "brackets"),
        ("x +* g", "Could not read"),
        ("nofunction(x)", "Could not evaluate"),
        ("s(x):g", "stand alone"),
        ("s(x, knot=2)", "Did you mean 'knots'"),
        ("x + s(x)", "twice"),
        ("x + cluster(id)", "cluster="),
        ("log(x - 9)", "finite"),
        ("s(x, bounds=(0.4, 0.5))", "enclose the data"),
        ("s(x, knots=1000)", "limit on knots"),
        ("C(id):C(x)", "limit on columns"),
    ],
)
def test_bad_formulas(example, terms, message):
    with pytest.raises(bc.DataError, match=message):
        example.model(terms=terms)


def test_limits_refuse_at_once():
    rows = pd.DataFrame({"time": np.arange(1.0, 1202), "status": 1, "x": np.arange(1201) % 7, "id": 0})
    with pytest.raises(bc.DataError, match="limit on times"):
        bc.MixedOdds("Surv(time, status) ~ x", rows.eval("id = time // 2"), cluster="id", times=np.arange(1000))
    with pytest.raises(bc.DataError, match="limit on random effects in a joint model is 12"):
        bc.JointModel(
            "y ~ 1 + (bs(year, df=12) | id)", visits(), "Surv(time, status) ~ x", table("joint"), visit_time="year"
        )


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x > np.median(x))", "s(x / x.std(), knots=1)"])
@pytest.mark.filterwarnings("ignore:'x / x.std..' is outside its boundary knots:bayesclust.ExtrapolationWarning")
@expects_known_biases
def test_a_term_that_summarises_other_rows_is_not_predicted_from(example, term):
    fit = example.model(terms=f"{term} + g").fit()
    with pytest.raises(bc.DataError, match="depends on the other rows"):
        example.ask(fit, table(example.name).head(2))


@expects_known_biases
def test_stateful_transforms_keep_their_state(example, plain_fit):
    rows = table(example.name).head(2)
    same_numbers(
        example.ask(example.model(terms="scale(x) + factor(g)").fit(), rows), example.ask(plain_fit, rows), 1e-5
    )


@pytest.mark.parametrize(
    ("terms", "message"), [("x + x^2", r"I\(x\*\*2\)"), ("x**2", r"I\(x\*\*2\)"), ("1 | id", "cluster=")]
)
def test_habits_from_r_are_caught(example, terms, message):
    with pytest.raises(bc.DataError, match=message):
        example.model(terms=terms)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        pytest.param("robust", "posterior", marks=pytest.mark.bayes),
        ("mixed", "fit"),
        ("mixture", "fit"),
        ("joint", "fit"),
    ],
)
def test_a_time_before_the_landmark_is_warned_of(name, kind):
    example = Example(name)
    result = stored_model(example).load(SAVED / f"{name}-{kind}.nc")
    with pytest.warns(bc.DataWarning, match="landmark after times 0.85"):
        before, after = example.ask(result, table(name).head(1), landmark=0.9)["estimate"]
    assert before == 0 < after


@expects_known_biases
def test_a_robust_fit_has_no_risks_to_predict():
    fit = Example("robust").model().fit()
    with pytest.raises(bc.DataError, match="odds_ratio"):
        fit.predict(table("robust").head(1), landmark=0.9)


def test_the_outcome_cannot_be_a_covariate(example):
    with pytest.raises(bc.DataError, match="'time' is the outcome"):
        example.model(terms="x + x:time")


@expects_known_biases
def test_terms_are_named_alike_in_every_model(example):
    fit = example.model(terms="s(x, knots=1) + g").fit()
    assert fit.test("x")["term"].tolist() == ["s(x)"] and fit.test(["g", "x"])["term"].tolist() == ["g, s(x)"]
    assert fit.test(["g", "x"])["statistic"].item() >= max(fit.test(term)["statistic"].item() for term in "gx")
    n_lines = [sum(len(axes.lines) for axes in fit.plot(terms).axes) for terms in (["g", "x"], "x")]
    assert n_lines[0] > n_lines[1] > 0
    with pytest.raises(bc.DataError, match="at least one term"):
        fit.test([])
