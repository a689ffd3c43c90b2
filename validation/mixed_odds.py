"""The mixed odds paper's Tables 1 to 3."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesclust as bc
from validation.common import VALUES, Runner, against, averaged, beside, predictor, published

TYPES = {"first": 1, "second": 2}
KEYS = ["term", "event_type", "study", "time"]
# The data sets behind the paper's figures, and about the coverage of its bands.
THEIR_RUNS = 250
USUAL_COVERAGE = 0.94


def _simulate(seed: int, setting: str, by: str) -> Any:
    """Add the intercepts, at x = 0 as in the paper, and the marginal risks to the truth."""
    simulated = bc.simulate.mixed_odds(setting=setting, censoring_by=by, seed=seed)
    truth = simulated.truth.query("term in ['z', 's(x)']").replace({"z": "beta", "s(x)": "alpha"})[[*KEYS, "truth"]]
    wide = truth.pivot(index=KEYS[1:], columns="term", values="truth").reset_index()
    g = np.log(wide["time"] / 50)
    base = 0.25 if setting == "A" else 1.0
    shift = 1.0 if setting == "A" else 0.0
    level = (base + 0.25 * (wide["event_type"] == "second") + shift * (wide["study"] == 2)) * g
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    parts = [truth]
    for z in (0, 1):
        eta = (level + wide["alpha"] + z * wide["beta"]).to_numpy(float)
        parts.append(
            wide[KEYS[1:]].assign(term=f"F z={z}", truth=expit(eta[:, None] + nodes) @ weights / weights.sum())
        )
    first = wide.assign(event_type=None)[KEYS[1:]][wide["event_type"] == "first"]
    parts += [
        first.assign(term="beta0", truth=level),
        first.assign(term="gamma", truth=0.25 * g),
        first[first["study"] == 2].assign(term="omega", truth=shift * g),
    ]
    return bc.simulate.Simulated(
        simulated.data, pd.concat([part.astype(object) for part in parts]).astype({"truth": float, "time": float})
    )


def _model(simulated: Any, **options: Any) -> Any:
    """Return the paper's own model A, unless the options say otherwise."""
    return bc.MixedOdds(
        "Surv(time, status) ~ z + s(x)",
        simulated.data,
        cluster="id",
        study="study",
        event_type="event",
        times=simulated.times,
        **({"pooling": {"Intercept": "additive"}} | options),
    )


def _fit(simulated: Any, smoothing: Any = "gacv", se: str | None = "model", **options: Any) -> pd.DataFrame:
    fit, parts = _model(simulated, **options).fit(method="paper", smoothing=smoothing, se=se), []
    for study in (1, 2):
        origin = {"x": 0.0, "z": 0, "study": study, "event": "first"}
        parts.append(predictor(fit, [origin], [1]).assign(term="beta0", study=study))
        parts.append(predictor(fit, [origin | {"event": "second"}, origin], [1, -1]).assign(term="gamma", study=study))
        for event in TYPES:
            for term, change in (("beta", {"z": 1}), ("alpha", {"x": 0.5})):
                rows = [origin | {"event": event} | change, origin | {"event": event}]
                parts.append(predictor(fit, rows, [1, -1]).assign(term=term, study=study, event_type=event))
    parts.append(predictor(fit, [origin, origin | {"study": 1}], [1, -1]).assign(term="omega", study=2))
    return pd.concat(parts + [fit.predict({"x": 0.5, "z": z}).assign(term=f"F z={z}") for z in (0, 1)])


def _differences(seed: int, setting: str, times: list[float] | None) -> Any:
    simulated = _simulate(seed, setting, "event")
    truth = simulated.truth.query("term in ['beta', 'alpha', 'F z=0', 'F z=1', 'beta0']").replace({"beta0": "omega"})
    second, first = (truth[truth["study"] == study] for study in (2, 1))
    difference = second.drop(columns="study").assign(truth=second["truth"].to_numpy() - first["truth"].to_numpy())
    return bc.simulate.Simulated(simulated.data, difference[difference["time"].isin(times or simulated.times)])


def _bands(simulated: Any, replicates: int) -> pd.DataFrame:
    fit = _model(simulated).fit(se="model")
    fit = fit.bootstrap(replicates, seed=0, progress=False) if replicates else fit
    at_zero = [{"x": 0.0, "z": 0, "event": "first", "study": study} for study in (2, 1)]
    parts = [
        fit.difference("z", between="study").assign(term="beta"),
        fit.difference("x", between="study", at=[0.5], reference=0).assign(term="alpha"),
        *(fit.difference(new_data={"x": 0.5, "z": z}, between="study").assign(term=f"F z={z}") for z in (0, 1)),
    ]
    omega = fit.odds_ratio(at_zero[0], reference=at_zero[1], simultaneous=True)
    return pd.concat([*parts, np.log(omega[VALUES]).assign(term="omega", time=omega["time"].to_numpy())])


def _compare(name: str, table: pd.DataFrame, label: str | None = None) -> list[dict[str, Any]]:
    rows = []
    theirs = published("mixed_odds").query("fit == @name")
    for term, own in theirs.groupby("term", sort=False):
        ours = table[table["term"] == term]
        # The paper lists the shared intercept and type effect under both studies, and they are study 1's.
        ours = ours[ours["study"] == 1] if term in ("beta0", "gamma") and name != "model C" else ours
        rows.append(
            {
                "fit": label or name,
                "term": term,
                **against(averaged(ours), own.mean(numeric_only=True), THEIR_RUNS),
                "failed": int(ours["failures"].max()),
            }
        )
    return rows


def _compare_each(names: list[str], table: pd.DataFrame) -> list[dict[str, Any]]:
    return [row for name in names for row in _compare(name, table[table["method"] == name])]


def _band_table(run: Runner) -> pd.DataFrame:
    """Return how often each joint band holds its whole curve, beside the paper's Table 2."""
    theirs = published("mixed_odds_bands").fillna(0)
    cells: dict[str, dict[str, str]] = {}
    columns = [("setting A", "A", 0), ("setting B", "B", 0), ("setting B, bootstrap", "B", 50)]
    for column, setting, replicates in columns:
        simulator = partial(_differences, setting=setting, times=[40, 50, 60] if replicates else None)
        methods = {"band": partial(_bands, replicates=replicates)}
        study = run(f"mixed bands {column}", simulator, methods, share=0.5 if replicates else 1)
        estimates = study.estimates.dropna(subset="lower")
        inside = estimates["truth"].between(estimates["lower"], estimates["upper"])
        event = estimates["event_type"].map(TYPES).fillna(0)
        covered = inside.groupby([estimates["term"], event, estimates["run"]]).all()
        for row in theirs.query("setting == @setting").itertuples():
            own = covered.loc[row.term, row.event]
            error = np.sqrt(USUAL_COVERAGE * (1 - USUAL_COVERAGE) * (1 / len(own) + 1 / THEIR_RUNS))
            label = f"{row.term}, event {row.event:.0f}" if row.event else row.term
            cells.setdefault(label, {})[column] = beside(own.mean(), row.coverage, error, digits=2)
    return pd.DataFrame(cells).T.reset_index(names="difference")


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the three tables, with each term averaged over times, event types and studies."""
    independent_methods = {
        "model A": partial(_fit),
        "model B": partial(_fit, pooling="shared"),
        "model C": partial(_fit, pooling="separate"),
        "independent, stratified": partial(_fit, censoring_strata="z"),
        "unpenalised": partial(_fit, smoothing=0.0),
        "our defaults": partial(_fit, pooling="distinct", se=None),
    }
    dependent_methods = {"dependent, stratified": partial(_fit, censoring_strata="z"), "dependent, unstratified": _fit}
    independent = run("mixed A", partial(_simulate, setting="A", by="event"), independent_methods)
    dependent = run("mixed A by z", partial(_simulate, setting="A", by="z"), dependent_methods)
    results = pd.concat([independent.table, dependent.table])

    models = _compare_each(["model A", "model B", "model C"], results)
    for variant in ("unpenalised", "our defaults"):
        models += _compare("model A", results[results["method"] == variant], f"model A, {variant}")
    censoring = _compare_each([*dependent_methods, "independent, stratified"], results)
    return {"mixed 1": pd.DataFrame(models), "mixed 2": _band_table(run), "mixed 3": pd.DataFrame(censoring)}
