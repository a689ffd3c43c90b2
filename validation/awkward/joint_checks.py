"""The joint model with uninformative visits, tied times and overdispersed counts, and on clean data beside them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesclust as bc
from bayesclust.results.base import Result
from bayesclust.simulate import Simulated
from frequentist.arrays import Array, ragged_range
from validation.awkward.rule import Awkward, table
from validation.common import Runner
from validation.joint import model as papers_model

# The effect of x on the outcome and on the hazard, and the outcome's slope in time.
EFFECT = 0.5
SLOPE = 0.1
MEAN_ONSET = 5.0
CENSORING_RANGE = (1.0, 8.0)
TRIALS = 10
# The designs get this share of the usual number of runs.
SHARE = 0.25

SD = ("variance", "sd(Intercept)")
ASSOCIATION = ("association", "Intercept")
LEVEL = ("longitudinal", "Intercept")
TREND = ("longitudinal", "year")


def binary(rng: np.random.Generator, eta: Array) -> Array:
    """Draw zeros and ones."""
    return rng.binomial(1, expit(eta))


def normal(rng: np.random.Generator, eta: Array) -> Array:
    """Draw measurements with a residual sd of 1."""
    return rng.normal(eta)


def counts(rng: np.random.Generator, eta: Array, size: float | None = None) -> Array:
    """Draw Poisson counts, or negative binomial ones of this `size`."""
    extra = 1.0 if size is None else rng.gamma(size, 1 / size, len(eta))
    return rng.poisson(np.exp(eta) * extra)


def successes(rng: np.random.Generator, eta: Array, correlation: float = 0.0) -> Array:
    """Draw binomial counts, or beta-binomial ones whose trials have this `correlation`."""
    chance = expit(eta)
    if correlation:
        precision = 1 / correlation - 1
        chance = rng.beta(precision * chance, precision * (1 - chance))
    return rng.binomial(TRIALS, chance)


@dataclass(frozen=True, kw_only=True)
class Study:
    """Subjects with a random intercept and a binary x, who are seen every `spacing` years while at risk.

    `outcome` draws the visits from their predictor, whose intercept is `level`. Times are recorded in multiples of
    `time_unit`, if there is one. `shown` has the part and the term of each true value to report.
    """

    family: str
    outcome: Callable[[np.random.Generator, Array], Array]
    shown: tuple[tuple[str, str], ...] = (SD,)
    n_subjects: int = 250
    level: float = 0.0
    sd: float = 1.0
    association: float = 0.7
    spacing: float = 1.0
    time_unit: float | None = None

    def simulate(self, seed: int) -> Simulated:
        """Draw one data set."""
        rng = np.random.default_rng(seed)
        n = self.n_subjects
        x = rng.integers(2, size=n)
        effect = rng.normal(0, self.sd, n)
        onset = rng.exponential(MEAN_ONSET, n) / np.exp(EFFECT * x + self.association * effect)
        censoring = rng.uniform(*CENSORING_RANGE, n)
        if self.time_unit is not None:
            # An event is found at the end of its unit, and only whole units of follow-up count.
            onset = self.time_unit * np.ceil(onset / self.time_unit)
            censoring = self.time_unit * np.floor(censoring / self.time_unit)
        time = np.minimum(onset, censoring)
        subjects = pd.DataFrame({"id": np.arange(n), "x": x, "time": time, "status": onset <= censoring})

        n_visits = np.ceil(time / self.spacing).astype(int)
        subject = np.repeat(np.arange(n), n_visits)
        year = self.spacing * ragged_range(np.zeros(n, int), n_visits)
        eta = self.level + EFFECT * x[subject] + SLOPE * year + effect[subject]
        visits = pd.DataFrame({"id": subject, "year": year, "y": self.outcome(rng, eta)})

        values = {SD: self.sd, ASSOCIATION: self.association, LEVEL: self.level, TREND: SLOPE}
        truth = pd.DataFrame([(*key, values[key]) for key in self.shown], columns=["part", "term", "truth"])
        return Simulated(subjects, truth, visits)

    def model(self, simulated: Simulated) -> bc.JointModel:
        """Return the model of the family, with the right terms."""
        return bc.JointModel(
            "y ~ x + year + (1 | id)",
            simulated.visits,
            "Surv(time, status) ~ x",
            simulated.data,
            visit_time="year",
            family=self.family,
            trials=TRIALS if self.family == "binomial" else None,
        )

    def fit(self, method: str, simulated: Simulated) -> Result:
        """Fit one data set with Breslow's ties, which the check of ties is for."""
        return self.model(simulated).fit(method=method, ties="breslow")


RARE = Study(family="bernoulli", outcome=binary, shown=(SD, LEVEL), level=-4.0, sd=1.5, association=0.5, spacing=0.1)
WHOLE_YEARS = Study(
    family="normal", outcome=normal, shown=(ASSOCIATION,), n_subjects=500, association=1.0, time_unit=1.0
)
POISSON = Study(family="poisson", outcome=counts, shown=(TREND,), level=2.0, sd=0.7)
BINOMIAL = Study(family="binomial", outcome=successes, shown=(TREND,), level=-0.5, sd=0.7)
NEGATIVE_BINOMIAL = replace(POISSON, outcome=partial(counts, size=2), shown=(TREND, ASSOCIATION))


def _design(name: str, study: Study, method: str, *, meets_assumptions: bool = False) -> Awkward:
    methods = {method: partial(study.fit, method)}
    return Awkward(
        name=name, simulate=study.simulate, methods=methods, meets_assumptions=meets_assumptions, share=SHARE
    )


def _simulate_papers(seed: int, spacing: float) -> Simulated:
    simulated = bc.simulate.joint(200, spacing=spacing, seed=seed)
    return replace(simulated, truth=simulated.truth[simulated.truth["part"] == "variance"])


def _fit_papers(simulated: Simulated) -> Result:
    fit: Result = papers_model(simulated).fit(method="paper")
    return fit


def _papers_design(name: str, spacing: float) -> Awkward:
    simulate = partial(_simulate_papers, spacing=spacing)
    return Awkward(name=name, simulate=simulate, methods={"mple": _fit_papers}, meets_assumptions=True, share=SHARE)


DESIGNS = [
    _design("25 visits, rare outcome", RARE, "mple"),
    _design("25 visits, rare outcome", RARE, "em", meets_assumptions=True),
    _design("3 visits, common outcome", replace(RARE, level=0.0, spacing=1.0, shown=(SD, ASSOCIATION)), "mple"),
    # False alarms are likeliest here, so this design gets all the runs.
    replace(_papers_design("the paper's, 4 visits", 0.2), share=1.0),
    _papers_design("the paper's, 15 visits", 0.05),
    _design("whole years", WHOLE_YEARS, "em"),
    _design("quarters", replace(WHOLE_YEARS, time_unit=1 / 4), "em"),
    # This one lies just under the check's limit, where a breach of the rule takes more runs to tell from chance.
    replace(_design("months", replace(WHOLE_YEARS, time_unit=1 / 12), "em", meets_assumptions=True), share=1.0),
    _design("negative binomial, size 2", NEGATIVE_BINOMIAL, "em"),
    _design("negative binomial, size 50", replace(POISSON, outcome=partial(counts, size=50)), "em"),
    _design("beta-binomial", replace(BINOMIAL, outcome=partial(successes, correlation=0.1)), "em"),
    _design("Poisson", POISSON, "mple", meets_assumptions=True),
    _design("Poisson, small counts", replace(POISSON, level=-1.5), "em", meets_assumptions=True),
    _design("binomial", BINOMIAL, "em", meets_assumptions=True),
]


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the table of these designs."""
    return {"awkward joint checks": table(run, DESIGNS)}
