"""The priors of the mixture model's PyMC counterpart.

They are in units of the errors' spread, so that they mean the same under any law.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesclust._types import Label
from bayesclust.bayes import prior_table
from bayesclust.bayes import priors as shared
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.log_time import LogTimeSplines
from bayesclust.bayes.named_terms import LinearTerms, NamedCoefficients, NamedPrior, Target, named_priors
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors
from bayesclust.bayes.tensors import pm
from bayesclust.mixture.data.encoding import INTERCEPT, LOADING, MixtureEncoding
from frequentist.arrays import Array
from frequentist.mixture.laws import interquartile_range, mixture_quantile
from frequentist.survival.kaplan_meier import kaplan_meier

# A law's spread is its interquartile range over the standard normal's.
NORMAL_INTERQUARTILE_RANGE = 1.35
# The logistic law's spread. `Priors` states the family effect's sd on that law's scale.
LOGISTIC_SPREAD = 1.6
# In units of the spread: a whitened coefficient's prior sd, and H's rise over one sd of the log event times.
COEFFICIENT_UNIT = 2
TYPICAL_RISE = 1.1
# The prior sd of the log of H's slope.
LOG_SLOPE_SD = 1.0


def spreads(encoding: MixtureEncoding) -> Array:
    """Return the spread of each subgroup's errors."""
    ranges = [interquartile_range([law], np.ones(1)) for law in encoding.sample.laws]
    return np.array(ranges) / NORMAL_INTERQUARTILE_RANGE


@dataclass(frozen=True)
class PriorScale:
    """The location and scale of the priors, which are taken from the data.

    Attributes
    ----------
    splines
        The spline basis of H.
    spread
        The errors' spread, averaged over the subgroups.
    typical_level, typical_log_slope
        The centres of the priors on H at the splines' centre, and on the log of its slope in log time. The first gives
        the Kaplan-Meier risk if no covariate matters. With several causes or strata it is (baselines,), and is the
        same in all strata.
    """

    splines: LogTimeSplines
    spread: float
    typical_level: Array
    typical_log_slope: float

    @classmethod
    def of(cls, encoding: MixtureEncoding, priors: Priors) -> "PriorScale":
        """Return the scale of these data."""
        sample = encoding.sample
        splines = LogTimeSplines.spanning(encoding.outcome, priors.baseline_splines)
        spread = float(sample.shares @ spreads(encoding))
        curves = [kaplan_meier(sample.outcome.of_cause(1 + cause)) for cause in range(sample.n_causes)]
        risks = np.clip([1 - curve.at(np.exp(splines.centre)) for curve in curves], 1e-3, 0.9)
        level = mixture_quantile(sample.laws, sample.shares, risks).repeat(sample.n_strata).squeeze()
        log_slope = np.log(TYPICAL_RISE * spread / np.log(encoding.outcome.event_times).std())
        return cls(splines, spread, level, float(log_slope))


@dataclass(frozen=True, kw_only=True)
class MixturePriorData:
    """The priors' inputs: the numbers of `PriorScale`, the named priors, and the parameters' sizes."""

    spread: float
    typical_level: Array
    typical_log_slope: float
    named: NamedCoefficients | None
    named_sd: NamedPrior | None
    n_splines: int
    n_coefficients: int
    n_baselines: int
    n_causes: int


def _loading_sd(spread: float, priors: Priors) -> float:
    """Return the prior sd of a later cause's loading, which is the prior mean of the first cause's sd."""
    return spread / LOGISTIC_SPREAD * priors.effect_sd_shape / priors.effect_sd_rate


def add_priors(data: MixturePriorData, priors: Priors, effects: EffectLaw | None) -> Values:
    """Add every parameter to the PyMC model in context."""
    # A single H has no axis of baselines.
    each = (data.n_baselines,) if data.n_baselines > 1 else ()
    values = {
        "intercept": data.typical_level + data.spread * priors.intercept * pm.Normal("standard_intercept", shape=each),
        "slopes": shared.baseline_slopes((*each, data.n_splines), data.typical_log_slope, LOG_SLOPE_SD, priors),
    }
    if data.n_coefficients:
        coefficient_sd = COEFFICIENT_UNIT * data.spread * priors.coefficient
        default = coefficient_sd * pm.Normal("standard_coefficients", shape=data.n_coefficients)
        values["coefficients"] = shared.with_named_priors(default, data.named)
    if effects:
        sd = shared.effect_sds(1, [data.named_sd], priors, np.ones(1), default_size=data.spread / LOGISTIC_SPREAD)
        values["root"] = shared.covariance_root(sd, 1, 1, priors)
    if effects and data.n_causes > 1:
        values["loadings"] = _loading_sd(data.spread, priors) * pm.Normal("standard_loadings", shape=data.n_causes - 1)
    if effects == "dp":
        values |= shared.dirichlet_mixture(priors)
    return values


@dataclass(frozen=True)
class MixtureTerms:
    """The `coefficients` with their named priors, the named prior of the family effect's `sd`, and any `causes`."""

    coefficients: LinearTerms
    sd: NamedPrior | None
    causes: Sequence[Label]

    @classmethod
    def of(cls, encoding: MixtureEncoding, assumptions: Assumptions, scale: PriorScale) -> "MixtureTerms":
        """Match the named priors to the terms."""
        priors = assumptions.priors
        targets = [
            Target(
                column=own.name,
                term=own.term,
                where=own.label.removeprefix(own.name),
                kind="smooth" if own.term in encoding.designs[own.design].smooths else "coefficient",
            )
            for own in encoding.coefficients
        ]
        sds = [Target.sd_of(INTERCEPT)] if assumptions.random_effects else []
        named = named_priors(priors.terms, targets + sds)
        zeros = np.zeros(len(targets))
        sd = np.full(len(targets), COEFFICIENT_UNIT * scale.spread * priors.coefficient)
        coefficients = LinearTerms(targets, named[: len(targets)], encoding.transform, zeros, zeros, sd)
        return cls(coefficients, named[-1] if sds else None, encoding.causes)

    def for_graph(self, scale: PriorScale) -> MixturePriorData:
        """Return the priors' inputs to the PyMC model."""
        return MixturePriorData(
            spread=scale.spread,
            typical_level=scale.typical_level,
            typical_log_slope=scale.typical_log_slope,
            named=self.coefficients.for_graph(),
            named_sd=self.sd,
            n_splines=len(scale.splines),
            n_coefficients=len(self.coefficients.targets),
            n_baselines=scale.typical_level.size,
            n_causes=max(len(self.causes), 1),
        )

    def rows(self, scale: PriorScale, assumptions: Assumptions) -> list[PriorRow]:
        """Describe every prior in force."""
        priors = assumptions.priors
        rows = prior_table.coefficient_rows(self.coefficients, "coefficient", has_intercept=False)
        rows += prior_table.unpenalised_smooth_rows(self.coefficients, "coefficient")
        of_causes = [f" [{cause}]" for cause in self.causes] or [""]
        for where, centre in zip(of_causes, scale.typical_level.reshape(len(of_causes), -1)[:, 0]):
            level = prior_table.normal(centre, scale.spread * priors.intercept)
            rows.append(
                PriorRow(f"average H{where}", f"{level} at time {np.exp(scale.splines.centre):.4g}", "intercept")
            )
        rows += prior_table.baseline_rows(
            priors, "baseline log slope in log time", scale.typical_log_slope, LOG_SLOPE_SD
        )
        if assumptions.random_effects:
            rows.append(prior_table.sd_row(Target.sd_of(INTERCEPT), self.sd, priors, scale.spread / LOGISTIC_SPREAD))
            loading = prior_table.normal(0, _loading_sd(scale.spread, priors))
            rows += [PriorRow(LOADING + where, loading, "effect_sd_shape, effect_sd_rate") for where in of_causes[1:]]
        return rows + prior_table.effect_law_rows(priors, 1, assumptions.random_effects == "dp")
