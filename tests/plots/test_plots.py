import inspect
import io
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pytest
from examples import Example, expects_known_biases, table, visits
from figures import drawn
from format_1.make import HERE as SAVED
from format_1.make import stored_model
from helpers import close
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from public_names import DOCUMENTED

import bayesclust as bc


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
    with pytest.warns(bc.DataWarning, match="Fewer than 30 clusters"):
        hausman = bc.hausman(robust, mixed)
    assert "simultaneous bands" in drawn(hausman.plot())
    assert "transformation H" in drawn(mixture.plot_baseline())
    assert "second, g = b" in drawn(mixture.plot_risk({"x": 0, "g": ["a", "b"]}))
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
    assert z["difference_in_se"].isna().tolist() == [True, False, True]
    assert "a gap between them is expected" in " ".join(repr(comparison).split())
    assert comparison.table.query("term == 's(x)'").groupby(["at", "reference"]).size().eq(3).all()
    with pytest.raises(bc.DataError, match="cannot be lined up"):
        bc.compare(fits[0], Example("mixture").model().fit())


def texts(axes):
    return [text.get_text() for text in axes.texts]


def legend_of(figure):
    return [text.get_text() for legend in figure.findobj(Legend) for text in legend.texts]


def test_a_forest_has_one_ratio_axis_with_the_tables_numbers_beside_it():
    fit = bc.MixtureTransformation("Surv(time, status) ~ celltype + karno", bc.datasets.veteran()).fit()
    (axes,) = fit.plot_forest().axes
    assert axes.get_xscale() == "log" and axes.get_xlabel() == "hazard ratio (95% interval)"
    assert texts(axes) == fit.table().to_frame()["Hazard ratio (95% CI)"].tolist()
    drawn_at = [line.get_xdata()[0] for line in axes.lines if line.get_label() == "newton"]
    close(drawn_at, np.exp(fit.summary()["estimate"]), rel=1e-12)


@expects_known_biases
def test_unlike_quantities_have_their_own_axes_and_methods_their_own_colours():
    model = Example("joint").model()
    figure = bc.compare(model.fit(method="paper"), model.fit()).plot_forest()
    names = [axes.get_xlabel().split(" (")[0] for axes in figure.axes]
    assert names == ["coefficient", "odds ratio", "hazard ratio", "standard deviation"]
    colours = {line.get_label(): line.get_color() for line in figure.axes[2].lines}
    assert legend_of(figure) == ["mple", "em"] and colours["mple"] != colours["em"]


def test_risk_curves_differ_in_colour_and_stand_over_their_numbers_at_risk():
    eyes = bc.datasets.retinopathy()
    fit = bc.MixedOdds("Surv(time, status) ~ trt + age", eyes, cluster="id", times=[12, 24, 36]).fit(method="two-stage")
    new = {"trt": [0, 1], "age": 20}
    (axes,) = fit.plot_risk(new).axes
    close([line.get_ydata() for line in axes.lines], fit.predict(new)["estimate"].to_numpy().reshape(2, 3), rel=1e-12)
    assert len({line.get_color() for line in axes.lines}) == 2 and axes.get_title() == "age = 20"
    expected = ["number at risk, whatever the other covariates"]
    for trt in (0, 1):
        times = eyes.loc[eyes["trt"] == trt, "time"]
        expected += [f"trt = {trt}", *(str((times >= tick).sum()) for tick in axes.get_xticks())]
    assert texts(axes) == expected


def test_subgroups_differ_in_colour_and_late_entrants_are_not_yet_at_risk():
    rows = table("mixture").eval("entry = time / 2 * (id % 2)")
    model = bc.MixtureTransformation(
        "Surv(time, status) ~ 1", rows, membership={"first": "p_first", "second": "p_second"}, entry="entry"
    )
    with bc._problems.withholding_warnings():
        (axes,) = model.fit().plot_risk().axes
    assert len({line.get_color() for line in axes.lines}) == 2 and axes.get_title() == ""
    assert texts(axes)[2:] == [
        str(len(rows.query(f"(entry < {tick} or entry == 0) and {tick} <= time"))) for tick in axes.get_xticks()
    ]


@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
def test_no_time_is_dropped_in_silence():
    eyes = bc.datasets.retinopathy()

    def fitted(times):
        return bc.MixedOdds("Surv(time, status) ~ trt + s(age)", eyes, cluster="id", times=times, random=None).fit()

    too_early = fitted([0.1, 12, 24, 36, 48])
    for figure in (too_early.plot("trt"), too_early.plot_risk(), too_early.plot_risk({"trt": 1, "age": 20})):
        assert "no estimate" in legend_of(figure)
    assert texts(too_early.plot_forest("trt").axes[0])[1] == "no estimate"
    assert [texts(axes) for axes in too_early.plot_curve("age").axes] == [["no estimate"], [], [], [], []]
    assert "3 of the model's 30 times" in drawn(fitted(np.arange(11, 41)).plot_curve("age"))


@expects_known_biases
def test_every_plot_of_a_fit_draws_on_the_users_axes(example):
    data = table(example.name).replace({"g": {"b": r"$\notmath{$"}})
    fit = example.model(data, "s(x, knots=1) + g").fit()
    plots = {
        "plot": (),
        "plot_forest": (),
        "plot_curve": ("x",),
        "plot_baseline": (),
        "plot_random_effects": (),
        "plot_influence": (),
        "plot_risk": ({"x": 0.5, "g": ["a", r"$\notmath{$"]},),
        "plot_calibration": (),
        "plot_prediction": (data.head(1),),
    }
    without_meaning = {
        "robust": ["plot_risk", "plot_calibration", "plot_baseline", "plot_random_effects"],
        "mixture": ["plot_random_effects"],
    }
    for name, arguments in plots.items():
        if not hasattr(fit, name) or name in without_meaning.get(example.name, ()):
            continue
        options = {"times": 1.0, "apparent": True} if name == "plot_calibration" else {}
        check_on_given_axes(partial(getattr(fit, name), *arguments, **options))


def check_on_given_axes(plot):
    figure, (left, right) = plt.subplots(1, 2)
    open_before = plt.get_fignums()
    assert plot(ax=right) is figure and plt.get_fignums() == open_before
    assert not left.has_data() and all(axes.has_data() for axes in figure.axes if axes is not left)
    assert type(figure) is Figure and not figure.legends and not figure.get_suptitle()
    assert all(axes.get_ylabel() or axes.texts for axes in figure.axes[1:2]) or "diagnostics" in repr(plot)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    plt.close(figure)


@pytest.mark.bayes
@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
def test_every_plot_of_a_posterior_draws_on_the_users_axes():
    posterior = stored_model(Example("mixed")).load(SAVED / "mixed-posterior.nc")
    diagnostics = [partial(posterior.plot_diagnostics, kind) for kind in ("trace", "rank", "energy")]
    for plot in [*diagnostics, posterior.plot_predictive, posterior.plot_effect_density, bc.compare(posterior).plot]:
        check_on_given_axes(plot)


@pytest.mark.bayes
@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
def test_the_diagnostics_show_the_coefficients_and_the_worst_with_a_colour_for_each_chain():
    import arviz as az

    posterior = stored_model(Example("mixed")).load(SAVED / "mixed-posterior.nc")
    figure = posterior.plot_diagnostics()
    shown = [axes.get_title().split(",")[0] for axes in figure.axes[::2]]
    assert {"g[T.b]", "g[T.c]"} <= set(shown) and legend_of(figure)[:2] == ["chain 0", "chain 1"]
    lowest = min(float(own.min()) for own in az.ess(posterior.idata).data_vars.values())
    assert any(f"ESS {lowest:.0f} (lowest ESS" in axes.get_title() for axes in figure.axes)

    figure = posterior.plot_diagnostics(terms="g[T.b]")
    density, trace = figure.axes
    draws = posterior.idata["posterior"]["g[T.b]"].sel(time=float(density.get_title().split()[-1]))
    for chain, handle in enumerate(figure.legends[0].legend_handles[:2]):
        (line,) = (line for line in trace.lines if line.get_color() == handle.get_color())
        close(line.get_ydata(), draws[chain], rel=1e-12)
    assert "$\\weeks{$" in drawn(posterior.plot_predictive(time_label="$\\weeks{$"))


def colours_by_name(figure):
    (legend,) = figure.legends
    return {text.get_text().split(" [")[0]: own.get_color() for text, own in zip(legend.texts, legend.legend_handles)}


@expects_known_biases
def test_a_result_keeps_its_colour_whatever_its_name_and_its_company():
    options = {"data": table("mixed"), "cluster": "id", "times": [0.6, 1.0]}
    mixed = bc.MixedOdds("Surv(time, status) ~ x", **options).fit()
    robust = bc.RobustOdds("Surv(time, status) ~ x", **options).fit()
    marginal = bc.MixedOdds("Surv(time, status) ~ x", random=None, **options).fit()
    results = {"mixed": mixed, "robust": robust, "resampled": mixed.bootstrap(3, seed=1, progress=False)}
    alone = {name: result.plot("x").axes[0].lines[0].get_color() for name, result in results.items()}
    assert len(set(alone.values())) == 3 and mixed.plot_baseline().axes[0].lines[0].get_color() == alone["mixed"]
    for names in (["resampled", "mixed", "robust"], ["robust", "resampled"]):
        comparison = bc.compare(*map(results.get, names), names=names)
        for figure in (comparison.plot("x"), comparison.plot_forest("x")):
            assert colours_by_name(figure) == {name: alone[name] for name in names}

    forward = colours_by_name(bc.compare(mixed, marginal, robust, names=["a", "b", "robust"]).plot("x"))
    backward = colours_by_name(bc.compare(marginal, mixed, names=["b", "a"]).plot_forest("x"))
    assert forward == backward | {"robust": alone["robust"]} and len(set(forward.values())) == 3


def test_a_caterpillar_of_many_clusters_names_the_extremes():
    eyes = bc.datasets.retinopathy()
    eyes["id"] = "$\\patient{$_of_the_northern_clinic_" + eyes["id"].astype(str).str.zfill(4)
    fit = bc.MixedOdds("Surv(time, status) ~ trt + risk", eyes, cluster="id", times=[24]).fit()
    effects = fit.random_effects()["estimate"].rename(lambda label: label[-4:])
    figure = fit.plot_random_effects()
    named = {text.get_text()[-4:]: text.xy[0] for text in figure.axes[0].texts}
    close(list(named.values()), effects[list(named)], rel=1e-12)
    close(sorted(named.values()), np.sort(effects)[np.r_[:5, -5:0]], rel=1e-12)
    assert "$\\patient{$" in drawn(figure)


@expects_known_biases
def test_time_axes_take_the_users_label_as_text():
    label = r"$\weeks{$"
    mixed, joint = (Example(name).model().fit() for name in ("mixed", "joint"))
    plots = [
        partial(mixed.plot, "x"),
        partial(bc.compare(mixed).plot, "x"),
        mixed.plot_baseline,
        mixed.plot_risk,
        partial(mixed.plot_risk, {"x": 0, "g": "a"}),
        partial(joint.plot_prediction, table("joint").head(1), visits=visits(), landmark=0.2),
    ]
    for plot in plots:
        figure = plot(time_label=label)
        assert figure.axes[-1].get_xlabel() == label and label in drawn(figure)
    with pytest.raises(bc.DataError, match="time_label must be text"):
        mixed.plot(time_label=3)


def test_every_public_plot_takes_axes():
    plots = [item for name, item in DOCUMENTED.items() if name.split(".")[-1].startswith("plot")]
    assert len(plots) > 15 and all("ax" in inspect.signature(plot).parameters for plot in plots)


def test_a_list_of_axes_must_match_the_panels():
    fit = bc.RobustOdds("Surv(time, status) ~ trt + risk", bc.datasets.retinopathy(), cluster="id", times=[12]).fit()
    _, three = plt.subplots(1, 3)
    with pytest.raises(bc.DataError, match="has 2 panels, and ax has 3"):
        fit.plot(ax=three)
    fit.plot(ax=three[1:])
    assert [axes.get_title() for axes in three] == ["", "trt", "risk"]
