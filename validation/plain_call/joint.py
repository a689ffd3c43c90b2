"""JointModel with no option: few visits, coarse times, terms that rest on few subjects, and small samples."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesclust as bc
from bayesclust.simulate import Simulated
from frequentist.arrays import ragged_range
from validation.common import Runner
from validation.follow_up.targets import COVERAGE, LARGEST_BIAS, SHORT
from validation.joint import model as papers_model

# In standard errors: a bias under this is small enough, whatever its share of the truth.
SMALL_BIAS = 0.25
LARGEST_WIDTH = 1.15
CAUSES = {1: "death", 2: "transplant"}
LAST_YEAR = 4
# A posterior takes seconds, so it gets this share of the runs.
POSTERIOR_SHARE = 0.5

MARKER_X = ("longitudinal", "x")
MARKER_GROUP = ("longitudinal", "group")
HAZARD_X = ("survival", "x")
HAZARD_GROUP = ("survival", "group")
ASSOCIATION = ("association", "Intercept")
SD = ("variance", "sd(Intercept)")


@dataclass(frozen=True, kw_only=True)
class SharedIntercept:
    """The paper's model. A marker is seen every `spacing` years, and follow-up ends between years 3 and 8.

    The marker's predictor is ``0.5 x + 0.5 group + 0.1 year + b``, and the hazard is
    ``0.2 exp(0.5 x + 0.7 group + association b)``. The group has `group_size` subjects; by default half. Times are
    recorded in multiples of `unit`, if there is one. With `strata`, each site has a baseline of its own, and the rows
    are cut at year 2, when x changes for half of the subjects.
    """

    shown: tuple[tuple[str, str], ...]
    n_subjects: int = 300
    group_size: int | None = None
    family: str = "normal"
    sd: float = 1.0
    association: float = 0.7
    spacing: float = 0.5
    unit: float | None = None
    strata: int = 0

    def simulate(self, seed: int) -> Simulated:
        """Draw one data set."""
        rng = np.random.default_rng(seed)
        n = self.n_subjects
        x = rng.integers(2, size=n)
        later_x = np.where(rng.random(n) < 0.5, 1 - x, x) if self.strata else x
        group = (np.arange(n) < (self.group_size or n // 2)).astype(int)
        site = np.arange(n) % max(self.strata, 1)
        effect = rng.normal(0, self.sd, n)

        rate = 0.2 * np.exp(0.7 * group + self.association * effect) / (1 + site % 3)
        onset = rng.exponential(size=n) / (rate * np.exp(0.5 * x))
        onset = np.where(onset < 2, onset, 2 + (onset - 2) * np.exp(0.5 * (x - later_x)))
        censoring = rng.uniform(3, 8, n)
        recorded = onset
        if self.unit is not None:
            recorded = self.unit * np.ceil(onset / self.unit)
            censoring = self.unit * np.floor(censoring / self.unit)
        columns = {"id": np.arange(n), "x": x, "group": group, "site": site, "start": 0.0}
        rows = pd.DataFrame(columns).assign(time=np.minimum(recorded, censoring), status=onset <= censoring)
        if self.strata:
            is_cut = rows["time"] > 2
            early = rows.assign(time=rows["time"].clip(upper=2), status=rows["status"] & ~is_cut)
            rows = pd.concat([early, rows.assign(start=2.0, x=later_x)[is_cut]], ignore_index=True)

        n_visits = np.ceil(np.minimum(onset, censoring) / self.spacing).astype(int)
        who = np.repeat(np.arange(n), n_visits)
        year = self.spacing * ragged_range(np.zeros(n, int), n_visits)
        eta = 0.5 * x[who] + 0.5 * group[who] + 0.1 * year + effect[who]
        y = rng.normal(eta, 0.7) if self.family == "normal" else rng.binomial(1, expit(eta))
        visits = pd.DataFrame({"id": who, "year": year, "x": x[who], "y": y})

        values = {MARKER_X: 0.5, MARKER_GROUP: 0.5, HAZARD_X: 0.5, HAZARD_GROUP: 0.7}
        values |= {ASSOCIATION: self.association, SD: self.sd}
        truth = pd.DataFrame([(*key, values[key]) for key in self.shown], columns=["part", "term", "truth"])
        return Simulated(rows, truth, visits)

    def model(self, simulated: Simulated) -> bc.JointModel:
        """Return the true model."""
        survival = "Surv(start, time, status) ~ x + group" + (" + strata(site)" if self.strata else "")
        marker = "y ~ x + group + year + (1 | id)"
        return bc.JointModel(marker, simulated.visits, survival, simulated.data, visit_time="year", family=self.family)


@dataclass(frozen=True, kw_only=True)
class CurrentValue:
    """`bc.simulate.joint_markers` with a normal marker, followed to year 4, and with events rounded up to a `unit`.

    Entries are exact, so most fall within a unit.
    """

    unit: float
    n_subjects: int = 400
    competing: bool = False
    late: float = 0.0

    def simulate(self, seed: int) -> Simulated:
        """Draw one data set."""
        options = {"competing": self.competing, "late": self.late}
        exact: Any = bc.simulate.joint_markers(self.n_subjects, family="normal", seed=seed, **options)  # type: ignore[arg-type]
        people = exact.data
        time = self.unit * np.ceil(people["time"].clip(upper=LAST_YEAR) / self.unit)
        people = people.assign(time=time, status=people["status"] * (people["time"] <= LAST_YEAR))
        truth = exact.truth[exact.truth["part"].isin(["survival", "association"])]
        return Simulated(people, truth, exact.visits[exact.visits["time"] <= LAST_YEAR])

    def model(self, simulated: Simulated) -> bc.JointModel:
        """Return the true model."""
        return bc.JointModel(
            "y1 ~ time + x + (1 + time | id)",
            simulated.visits,
            "Surv(entry, time, status) ~ x + value(y1)",
            simulated.data,
            visit_time="time",
            family="normal",
            causes=CAUSES if self.competing else None,
        )


class PapersDesign:
    """The paper's own: 200 subjects, with about eight binary visits each."""

    def simulate(self, seed: int) -> Simulated:
        """Draw one data set."""
        simulated = bc.simulate.joint(200, seed=seed)
        return replace(simulated, truth=simulated.truth[~simulated.truth["term"].isin(["x2", "year"])])

    def model(self, simulated: Simulated) -> bc.JointModel:
        """Return the true model."""
        model: bc.JointModel = papers_model(simulated)
        return model


Design = SharedIntercept | CurrentValue | PapersDesign

FEW_VISITS = SharedIntercept(shown=(MARKER_X, ASSOCIATION, SD), family="bernoulli", sd=2.5, association=0.4)
IN_YEARS = SharedIntercept(shown=(HAZARD_GROUP, ASSOCIATION), association=1.0, unit=1.0)
SMALL = SharedIntercept(shown=(MARKER_X, HAZARD_X, ASSOCIATION, SD))
CLEAN = SharedIntercept(shown=(MARKER_X, HAZARD_X, ASSOCIATION, SD))

TIED: dict[str, Design] = {
    "shared intercept, years": IN_YEARS,
    "shared intercept, months": replace(IN_YEARS, unit=1 / 12),
    "3 strata, x changes, years": replace(IN_YEARS, shown=(HAZARD_X, ASSOCIATION), strata=3),
    "30 strata, x changes, years": replace(IN_YEARS, shown=(HAZARD_X, ASSOCIATION), strata=30),
    "current value, years": CurrentValue(unit=1.0),
    "current value, months": CurrentValue(unit=1 / 12),
    "two causes, late entry, years": CurrentValue(unit=1.0, competing=True, late=0.7),
}
FEW: dict[str, Design] = {
    "3 of 80, normal": SharedIntercept(shown=(MARKER_GROUP, HAZARD_GROUP), n_subjects=80, group_size=3),
    "3 of 80, binary": SharedIntercept(
        shown=(MARKER_GROUP, HAZARD_GROUP), n_subjects=80, group_size=3, family="bernoulli", spacing=0.25
    ),
    "50 subjects": replace(SMALL, n_subjects=50),
    "25 subjects": replace(SMALL, n_subjects=25),
    "50 subjects, years": replace(IN_YEARS, n_subjects=50),
}


def _fit(design: Design, options: Mapping[str, str], simulated: Simulated) -> Any:
    return design.model(simulated).fit(**options)


def _sample(design: Design, options: Mapping[str, bool], simulated: Simulated) -> pd.DataFrame:
    """Return a short run's terms, and its cumulative baseline hazard at year 1."""
    posterior = design.model(simulated).sample(**SHORT, **options)  # type: ignore[arg-type]
    baseline = posterior.baseline([1.0]).assign(part="baseline", term="by year 1")
    return pd.concat([posterior.summary(), baseline.drop(columns="time")])


def _with_baseline(design: SharedIntercept, seed: int) -> Simulated:
    simulated = design.simulate(seed)
    baseline = pd.DataFrame({"part": ["baseline"], "term": ["by year 1"], "truth": [0.2]})
    return replace(simulated, truth=pd.concat([simulated.truth, baseline]))


def _cells(row: pd.Series) -> dict[str, str]:
    """Return a row's figures, in bold where they miss their aim."""
    percent = 100 * row["bias"] / abs(row["truth"])
    in_errors = row["bias"] / np.sqrt(row["empirical_variance"])
    bias = f"{percent:+.1f}% ({100 * row['bias_mcse'] / abs(row['truth']):.1f})"
    is_unbiased = abs(percent) < LARGEST_BIAS or abs(in_errors) < SMALL_BIAS
    coverage = round(100 * row["coverage"], 1)
    cause = "" if pd.isna(row.get("cause")) else f", {row['cause']}"
    return {
        "term": f"`{row['term']}` ({row['part']}{cause})",
        "bias (MC error)": bias if is_unbiased else f"**{bias}**",
        "bias / SE": f"{in_errors:+.2f}",
        "coverage": f"{coverage}%" if COVERAGE[0] <= coverage <= COVERAGE[1] else f"**{coverage}%**",
        "failed": f"{row['failures']} of {row['runs'] + row['failures']}",
    }


def _rows(run: Runner, name: str, simulate: Callable[..., Simulated], methods: Mapping[str, Any], share: float) -> Any:
    table = run(f"plain joint {name}", simulate, methods, share).table
    return [{"call": f"`{row['method']}`"} | _cells(row) for _, row in table.iterrows()]


def _by_design(run: Runner, designs: Mapping[str, Design], share: float = 1.0) -> pd.DataFrame:
    rows = []
    for name, design in designs.items():
        found = _rows(run, name, design.simulate, {"fit()": partial(_fit, design, {})}, share)
        with warnings.catch_warnings(action="ignore"):
            first = {"design": name, "ties": design.model(design.simulate(0)).fit().ties}
        rows += [first | row for row in found]
    return pd.DataFrame(rows).drop(columns="call")


def _few_visits(run: Runner) -> pd.DataFrame:
    calls = {"fit()": {}, 'fit(method="paper")': {"method": "paper"}}
    methods = {call: partial(_fit, FEW_VISITS, options) for call, options in calls.items()}
    return pd.DataFrame(_rows(run, "few visits", FEW_VISITS.simulate, methods, 1.0))


def _posteriors(run: Runner) -> pd.DataFrame:
    design = replace(IN_YEARS, n_subjects=200)
    calls = {"sample()": {}, "sample(coarse_times=False)": {"coarse_times": False}}
    methods = {call: partial(_sample, design, options) for call, options in calls.items()}
    return pd.DataFrame(_rows(run, "posteriors", partial(_with_baseline, design), methods, POSTERIOR_SHARE))


def _clean(run: Runner) -> pd.DataFrame:
    """Set the default's median width beside that of the paper's estimator, which is valid for a normal marker."""
    methods = {"default": partial(_fit, CLEAN, {}), "paper": partial(_fit, CLEAN, {"method": "paper"})}
    study = run("plain joint clean", CLEAN.simulate, methods)
    estimates = study.estimates.eval("width = upper - lower")
    widths = estimates.groupby(["method", "part", "term"])["width"].median()
    rows = []
    for _, row in study.table.query("method == 'default'").iterrows():
        ratio = widths["default", row["part"], row["term"]] / widths["paper", row["part"], row["term"]]
        rows.append(_cells(row) | {"width": f"{ratio:.2f}" if ratio <= LARGEST_WIDTH else f"**{ratio:.2f}**"})
    return pd.DataFrame(rows)


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the page's tables."""
    return {
        "few visits": _few_visits(run),
        "paper": _by_design(run, {"the paper's": PapersDesign()}, share=2.0).drop(columns=["design", "ties"]),
        "ties": _by_design(run, TIED),
        "posteriors": _posteriors(run),
        "few subjects": _by_design(run, FEW, share=2.0).drop(columns="ties"),
        "clean": _clean(run),
    }
