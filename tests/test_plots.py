import io

import pytest
from examples import Example, expects_known_biases, table, visits

import bayesclust as bc


def drawn(figure):
    """Render a figure, and return its text."""
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    assert any(axes.get_xlabel() for axes in figure.axes) and all(axes.has_data() for axes in figure.axes)
    return " ".join(text.get_text() for text in figure.findobj(lambda item: hasattr(item, "get_text")))


@expects_known_biases
def test_plots_draw_awkward_labels_literally(example):
    data = table(example.name).replace({"g": {"b": r"b $\notmath{$ <b>"}})
    fit = example.model(data, "s(x, knots=1) + g").fit()
    assert r"$\notmath{$" in drawn(fit.plot())
    assert "s(x)" in drawn(fit.plot_curve("x"))
    assert f"{fit.method} bootstrap" in drawn(bc.compare(fit, fit.bootstrap(3, seed=1, progress=False)).plot())


@expects_known_biases
def test_each_models_own_plots():
    robust, mixed, mixture, joint = (Example(name).model().fit() for name in ("robust", "mixed", "mixture", "joint"))
    assert "Kaplan-Meier" in drawn(mixed.plot_risk(by="g"))
    with pytest.warns(bc.BiasWarning, match="The papers' estimators are biased"):
        hausman = bc.hausman(robust, mixed)
    assert "simultaneous bands" in drawn(hausman.plot())
    assert "transformation H" in drawn(mixture.plot_baseline())
    assert "second, x = 0, g = a" in drawn(mixture.plot_risk({"x": 0, "g": "a"}))
    assert "cumulative baseline hazard" in drawn(joint.plot_baseline())
    assert "landmark" in drawn(joint.plot_prediction(table("joint").head(1), visits=visits(), landmark=0.2))


@expects_known_biases
def test_compare_takes_differences_only_between_like_estimands():
    data, options = (
        bc.simulate.robust_odds(300, contrast=True, seed=1).data,
        {"cluster": "id", "event_type": "event", "times": [45]},
    )
    formula = "Surv(time, status) ~ z + s(x)"
    fits = [
        bc.RobustOdds(formula, data, **options).fit(),
        *(bc.MixedOdds(formula, data, random=random, **options).fit() for random in ("~ 1", None)),
    ]
    comparison = bc.compare(*fits, names=["robust", "mixed", "marginal"])
    z = comparison.table.query("term == 'z'").set_index("method")
    by_type = fits[1].summary().query("term == 'z'")["estimate"]
    assert z.loc["mixed", "estimate"] == pytest.approx(by_type.iloc[1] - by_type.iloc[0])
    assert z.loc["mixed", "difference_in_se"] == pytest.approx(
        (z.loc["mixed", "estimate"] - z.loc["robust", "estimate"]) / z.loc["robust", "se"]
    )
    assert z["difference_in_se"].isna().tolist() == [True, False, True] and "no difference is taken" in repr(comparison)
    assert comparison.table.query("term == 's(x)'").groupby(["at", "reference"]).size().eq(3).all()
    with pytest.raises(bc.DataError, match="cannot be lined up"):
        bc.compare(fits[0], Example("mixture").model().fit())
