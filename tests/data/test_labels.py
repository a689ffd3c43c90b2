"""No spelling of a name or a level changes a fit, or drops out of a table or a figure."""

import io

import numpy as np
import pandas as pd
import pytest
from examples import expects_known_biases, table
from helpers import close, same_numbers
from hypothesis import assume, given
from hypothesis import strategies as st

import bayesclust as bc

# The names of a number and of a factor, and the factor's levels.
SPELLINGS = [
    ("1", "log(age)", ["__other__", "_b", "$c$ x $"]),
    ("Intercept", "a:b", ["a]", "[T.b", "c:d"]),
    ("it's (", 'say "g"', ["it's", '5"', "a\\b"]),
    ("CD4+", "CD4-", ["nan", "None", "a = b"]),
    ("s(x)", "_g", ["1", "1.0", "01"]),
]


def renamed(rows, number, factor, levels):
    coded = pd.Categorical(rows["g"].map(dict(zip("abc", levels))), levels)
    return rows.assign(g=coded).rename(columns={"x": number, "g": factor})


def cox(terms, rows):
    return bc.MixtureTransformation(f"Surv(time, status) ~ {terms}", rows).fit()


def legend_of(figure):
    figure.savefig(io.BytesIO(), dpi=30)
    return [text.get_text().lstrip("\N{ZERO WIDTH SPACE}") for text in figure.legends[0].get_texts()]


@expects_known_biases
@pytest.mark.parametrize("spelling", SPELLINGS, ids=lambda own: own[0])
def test_no_spelling_changes_a_fit_of_any_model(example, plain_fit, spelling):
    number, factor, _ = spelling
    fit = example.model(renamed(table(example.name), *spelling), f"`{number}` + `{factor}`").fit()
    close(fit.summary()["estimate"], plain_fit.summary()["estimate"], rel=1e-5)
    lines, expected = (str(own.table()).split("\n\n")[0].splitlines() for own in (fit, plain_fit))
    assert [line.split()[-1] for line in lines] == [line.split()[-1] for line in expected]


@pytest.mark.parametrize("spelling", SPELLINGS, ids=lambda own: own[0])
def test_every_level_has_its_risk_and_its_place_in_a_legend(spelling):
    number, factor, levels = spelling
    rows = table("mixed")
    new = pd.DataFrame({"x": 0.2, "g": list("abc")})
    fit = cox(f"`{number}` * `{factor}`", renamed(rows, *spelling))
    found, expected = fit.predict(renamed(new, *spelling), times=0.8), cox("x * g", rows).predict(new, times=0.8)
    close(found["estimate"], expected["estimate"], rel=1e-6)
    assert legend_of(fit.plot_risk(renamed(new, *spelling))) == [f"{factor} = {level}" for level in levels]


TEXT = st.text("ab1 _$:[]()'\"\\.+-*|~,=#%{}T", min_size=1, max_size=6).filter(lambda text: text == text.strip())


@given(number=TEXT, factor=TEXT, levels=st.lists(TEXT, min_size=3, max_size=3, unique=True))
def test_any_text_serves_as_a_name_or_a_level(number, factor, levels):
    assume(number != factor)
    rows = table("mixed")
    fit = cox(f"`{number}` * `{factor}`", renamed(rows, number, factor, levels))
    close(fit.summary()["estimate"], cox("x * g", rows).summary()["estimate"], rel=1e-6)
    assert fit.summary()["term"].is_unique


@pytest.mark.parametrize(
    ("name", "other"),
    [("1", "age"), ("log(age)", "log(age)"), ("trt:age", "trt:age"), ("celltype[T.large]", "celltype")],
)
def test_a_column_is_not_taken_for_the_term_that_it_is_spelled_like(name, other):
    rows = bc.datasets.veteran()
    found = cox(f"`{name}` + {other}", rows.rename(columns={"karno": name})).summary()
    assert found["term"].is_unique
    close(np.sort(found["estimate"]), np.sort(cox(f"karno + {other}", rows).summary()["estimate"]), rel=1e-6)


@pytest.mark.parametrize("level", ["a (b", "it's", "x ~ y | z", "a]`"])
def test_a_string_may_hold_quotes_and_brackets(level):
    rows = table("mixed").replace({"g": {"b": level}})
    expected = cox("x + own", rows.assign(own=rows["g"] == level))
    close(cox(f'x + I(g == "{level}")', rows).summary()["estimate"], expected.summary()["estimate"], rel=1e-6)


def test_a_methods_name_may_start_with_an_underscore():
    fit = cox("x", table("mixed"))
    comparison = bc.compare(fit, fit, names=["_first", "$second"])
    assert legend_of(comparison.plot()) == legend_of(comparison.plot_forest()) == ["_first", "$second"]


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("x * g", ["x \N{MULTIPLICATION SIGN} g (b vs a)", "x \N{MULTIPLICATION SIGN} g (c vs a)"]),
        ("g + g:x", ["x in g = a", "x in g = b", "x in g = c"]),
        ("g / x", ["x in g = a", "x in g = b", "x in g = c"]),
        ("flag:x", ["x in flag = False", "x in flag = True"]),
        ("flag + flag:g", ["g (b vs a) in flag = False", "g (c vs a) in flag = True"]),
    ],
)
def test_each_row_of_an_interaction_says_what_it_compares(terms, expected):
    text = str(cox(terms, table("mixed").eval("flag = id % 2 == 0")).table())
    assert all(row in text for row in expected), text


def test_a_tables_note_counts_people_as_people():
    eyes = bc.datasets.retinopathy().reset_index(names="eye")
    first = eyes.assign(start=0, stop=eyes["time"].clip(upper=12), exposed=0)
    first["status"] *= eyes["time"] <= 12
    later = eyes.query("time > 12").assign(start=12, stop=lambda d: d["time"], exposed=lambda d: d["id"] % 2)
    model = bc.MixtureTransformation("Surv(start, stop, status) ~ exposed", pd.concat([first, later]), subject="eye")
    note = str(model.fit().table())
    assert "394 subjects" in note and "394 rows" not in note


def test_a_saved_result_keeps_the_coding_of_a_logical_that_it_was_fitted_with(tmp_path, monkeypatch):
    rows = table("mixed").eval("flag = id % 2 == 0")
    with monkeypatch.context() as as_released:
        as_released.setattr("bayesclust.data.choices.Choices.rule", lambda choices, name, applies: False)
        old = cox("flag:x", rows)
        old.save(tmp_path / "old.nc")
        expected = old.predict(rows.head(4), times=0.8)
    opened = bc.MixtureTransformation("Surv(time, status) ~ flag:x", rows).load(tmp_path / "old.nc")
    assert len(opened.summary()) == 1
    same_numbers(opened.predict(rows.head(4), times=0.8), expected)


@pytest.mark.parametrize("written", ["C(time)", "factor(time)", "C(time) * arm"])
def test_a_joint_models_plots_work_when_visit_time_is_a_factor(written):
    rng = np.random.default_rng(1)
    effect = rng.normal(size=100)
    onset = rng.exponential(4 * np.exp(-0.5 * effect))
    subjects = pd.DataFrame({"id": range(100), "end": np.minimum(onset, 4), "status": onset < 4, "arm": [0, 1] * 50})
    seen = subjects.merge(pd.DataFrame({"time": [0, 1, 2, 3]}), how="cross").query("time <= end")[["id", "time", "arm"]]
    seen["y"] = effect[seen["id"]] + np.sqrt(seen["time"]) + rng.normal(size=len(seen))
    formulas = f"y ~ {written} + (1 | id)", seen, "Surv(end, status) ~ 1", subjects
    fit = bc.JointModel(*formulas, visit_time="time", family="normal").fit()
    one = subjects.query("end > 2").head(1)
    figure = fit.plot_prediction(one, visits=seen, landmark=1)
    (curve,) = (line for line in figure.axes[0].lines if line.get_label() == "expected value")
    expected = fit.predict(one, visits=seen, landmark=1, times=curve.get_xdata(), kind="outcome")
    assert set(curve.get_xdata()) <= {0, 1, 2, 3}
    close(curve.get_ydata(), expected["estimate"], abs=1e-9)


def test_a_margin_that_r_would_leave_out_is_warned_of():
    rows = table("mixed").eval("w = id % 7")
    with pytest.warns(bc.DataWarning, match="'x:g' has no 'x' beside it"):
        found = cox("x:w + x:g", rows)
    close(found.log_likelihood, cox("x + x:w + x:g", rows).log_likelihood, abs=1e-8)
