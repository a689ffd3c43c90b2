"""The priors of the joint model's PyMC counterparts, on all but the subjects' own effects."""

from dataclasses import dataclass

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes import prior_table
from bayesclust.bayes import priors as shared
from bayesclust.bayes.counterpart import Start, Values
from bayesclust.bayes.named_terms import LinearTerms, NamedCoefficients, NamedPrior, Target, named_priors
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors
from bayesclust.bayes.tensors import pm, pt
from bayesclust.data.formula.design import Design
from bayesclust.joint.encoding import JointEncoding
from bayesclust.joint.likelihood import baseline_spline_knots
from frequentist.arrays import Array
from frequentist.joint.parameters import Parameters

# The prior sd of the baseline hazard's log level, about the crude event rate.
BASELINE_LEVEL_SD = 1.5


@dataclass(frozen=True, kw_only=True)
class PriorCentres:
    """What the priors take from the data, in standardised units.

    Attributes
    ----------
    knots
        Of the baseline hazard.
    beta_mean, beta_sd : (fixed,)
        At its mean, beta gives every visit the pooled mean of the marker.
    log_rate
        Of events, for each unit of follow-up.
    """

    knots: Array
    beta_mean: Array
    beta_sd: Array
    log_rate: float

    @classmethod
    def of(cls, encoding: JointEncoding, priors: Priors) -> "PriorCentres":
        """Return the centres for these data."""
        marker = encoding.cohort.marker
        outcome = encoding.cohort.outcome
        beta_of_ones = np.linalg.lstsq(marker.fixed, np.ones(len(marker)), rcond=None)[0]
        # The columns are orthonormal, so only a constant one can make nearly all of a column of ones.
        is_intercept = np.abs(beta_of_ones) > 0.99
        return cls(
            knots=baseline_spline_knots(outcome, priors.baseline_splines),
            beta_mean=marker.pooled_predictor * beta_of_ones,
            beta_sd=np.where(is_intercept, priors.intercept, priors.coefficient),
            log_rate=float(np.log(outcome.event.sum() / (outcome.time - outcome.start).sum())),
        )


@dataclass(frozen=True, kw_only=True)
class JointPriorData:
    """What the priors read.

    Attributes
    ----------
    named_beta, named_gamma, named_psi, named_sds, named_residual
        The named priors. Those of psi and the sds have a place for each term.
    marker_unit, effect_unit : (), (terms,)
        The size, in the user's units, of a standardised 1 in the marker and in each random effect.
    associated_terms
        The numbers of the random terms that enter the hazard.
    """

    centres: PriorCentres
    named_beta: NamedCoefficients | None
    named_gamma: NamedCoefficients | None
    named_psi: tuple[NamedPrior | None, ...]
    named_sds: tuple[NamedPrior | None, ...]
    named_residual: NamedPrior | None
    marker_unit: float
    effect_unit: Array
    associated_terms: tuple[int, ...]
    has_dispersion: bool
    n_fixed: int
    n_covariates: int
    n_strata: int
    n_splines: int


def add_priors(data: JointPriorData, priors: Priors, effects: EffectLaw | None) -> Values:
    """Add every parameter but the subjects' effects to the PyMC model in context."""
    centres = data.centres
    beta = centres.beta_mean + centres.beta_sd * pm.Normal("standard_beta", shape=data.n_fixed)
    values = {
        "beta": shared.with_named_priors(beta, data.named_beta),
        "slopes": shared.baseline_slopes((data.n_strata, data.n_splines), centres.log_rate, BASELINE_LEVEL_SD, priors),
    }
    if data.n_covariates:
        gamma = priors.hazard_coefficient * pm.Normal("standard_gamma", shape=data.n_covariates)
        values["gamma"] = shared.with_named_priors(gamma, data.named_gamma)
    if effects:
        sds = shared.effect_sds(1, data.named_sds, priors, data.effect_unit)
        values["root"] = shared.covariance_root(sds, 1, len(data.named_sds), priors)[0]
        if data.associated_terms:
            values["psi"] = _associations(data, priors, sds[0])
    if effects == "dp":
        values |= shared.dirichlet_mixture(priors)
    if data.named_residual is not None:
        values["dispersion"] = (shared.named_variable(data.named_residual) / data.marker_unit) ** 2
    elif data.has_dispersion:
        values["dispersion"] = pm.Gamma("residual_sd", priors.effect_sd_shape, priors.effect_sd_rate) ** 2
    return values


def _associations(data: JointPriorData, priors: Priors, sds: Tensor) -> Tensor:
    """Return psi. Its default prior is on the log hazard ratio per sd, which stays identified as the sd shrinks."""
    unnamed = [place for place, named in enumerate(data.named_psi) if named is None]
    per_sd: Tensor = None
    if unnamed:
        per_sd = priors.hazard_coefficient * pm.Normal("standard_association", shape=len(unnamed))
    psi = [
        per_sd[unnamed.index(place)] / sds[term] if named is None else shared.named_variable(named) * data.marker_unit
        for place, (term, named) in enumerate(zip(data.associated_terms, data.named_psi))
    ]
    return pt.stack(psi)


def design_targets(design: Design, part: str) -> list[Target]:
    """Return the coefficient of each of a design's columns, as a prior may name it."""
    return [
        Target(column=name, term=term, part=part, kind="smooth" if term in design.smooths else "coefficient")
        for name, term in zip(design.names, design.terms)
    ]


@dataclass(frozen=True)
class JointTerms:
    """The model's terms, each with its named prior or None. A posterior with no effects has no `psi` and no `sds`."""

    encoding: JointEncoding
    beta: LinearTerms
    gamma: LinearTerms
    psi: dict[Target, NamedPrior | None]
    sds: dict[Target, NamedPrior | None]
    residual: dict[Target, NamedPrior | None]

    @classmethod
    def of(cls, encoding: JointEncoding, assumptions: Assumptions, centres: PriorCentres) -> "JointTerms":
        """Match the named priors to the terms."""
        marker = encoding.marker
        of_beta = design_targets(marker.fixed, "longitudinal")
        of_gamma = design_targets(encoding.hazard.design, "survival")
        of_psi = []
        of_sds = []
        if assumptions.random_effects:
            every_association = design_targets(marker.random, "association")
            of_psi = [every_association[term] for term in np.flatnonzero(encoding.association.associated)]
            of_sds = [Target.sd_of(name, "variance") for name in marker.random.names]
        of_residual = [Target.sd_of("residual", "variance")] if marker.family.ancillary else []
        targets = [*of_beta, *of_gamma, *of_psi, *of_sds, *of_residual]
        named = dict(zip(targets, named_priors(assumptions.priors.terms, targets)))

        beta = LinearTerms(
            of_beta,
            [named[target] for target in of_beta],
            to_user=marker.unit * marker.fixed_transform,
            origin=marker.level * marker.fixed.at_zero(),
            mean=centres.beta_mean,
            sd=centres.beta_sd,
        )
        gamma = LinearTerms(
            of_gamma,
            [named[target] for target in of_gamma],
            to_user=encoding.hazard.transform,
            origin=np.zeros(len(of_gamma)),
            mean=np.zeros(len(of_gamma)),
            sd=np.full(len(of_gamma), assumptions.priors.hazard_coefficient),
        )
        psi, sds, residual = ({target: named[target] for target in own} for own in (of_psi, of_sds, of_residual))
        return cls(encoding, beta, gamma, psi, sds, residual)

    def for_graph(self, centres: PriorCentres) -> JointPriorData:
        """Return what the priors read."""
        encoding = self.encoding
        return JointPriorData(
            centres=centres,
            named_beta=self.beta.for_graph(),
            named_gamma=self.gamma.for_graph(),
            named_psi=tuple(self.psi.values()),
            named_sds=tuple(self.sds.values()),
            named_residual=next(iter(self.residual.values()), None),
            marker_unit=float(encoding.marker.unit),
            effect_unit=encoding.marker.effect_unit,
            associated_terms=tuple(np.flatnonzero(encoding.association.associated).tolist()),
            has_dispersion=bool(self.residual),
            n_fixed=len(self.beta.targets),
            n_covariates=len(self.gamma.targets),
            n_strata=int(encoding.cohort.stratum.max()) + 1,
            n_splines=len(centres.knots) + 1,
        )

    def start(self, pilot: Parameters | None) -> Start:
        """Begin at a pilot fit's coefficients, or else at the priors' centres."""
        marker = self.encoding.marker
        values = {named.name: np.full(1, unit) for named, unit in zip(self.sds.values(), marker.effect_unit) if named}
        values |= {named.name: np.array(marker.unit / 2) for named in self.residual.values() if named}
        values |= {named.name: np.zeros(()) for named in self.psi.values() if named}
        units = {named.name: np.array(1 / marker.unit) for named in self.psi.values() if named}
        for name, terms in (("beta", self.beta), ("gamma", self.gamma)):
            standardised = terms.mean if pilot is None else getattr(pilot, name)
            # A fit to separated data runs off, where the posterior does not.
            standardised = terms.mean + terms.sd * np.clip((standardised - terms.mean) / terms.sd, -2.0, 2.0)
            values[f"standard_{name}"] = (standardised - terms.mean) / terms.sd
            values |= terms.named_values(terms.origin + terms.to_user @ standardised)
            units |= terms.named_values(terms.default_sd())
        return Start(values, units)

    def rows(self, centres: PriorCentres, assumptions: Assumptions) -> list[PriorRow]:
        """Describe every prior in force."""
        priors = assumptions.priors
        marker = self.encoding.marker
        rows = []
        for terms, source in ((self.beta, "coefficient"), (self.gamma, "hazard_coefficient")):
            rows += prior_table.coefficient_rows(terms, source, has_intercept=True)
            rows += prior_table.unpenalised_smooth_rows(terms, source)
        per_sd = f"{prior_table.normal(0, priors.hazard_coefficient)} per sd of the effect"
        for target, named in self.psi.items():
            rows.append(
                PriorRow(target.label, *((str(named.prior), "terms") if named else (per_sd, "hazard_coefficient")))
            )
        for (target, named), unit in zip(self.sds.items(), marker.effect_unit):
            rows.append(prior_table.sd_row(target, named, priors, unit))
        rows += [prior_table.sd_row(target, named, priors, marker.unit) for target, named in self.residual.items()]
        rows += prior_table.effect_law_rows(priors, len(self.sds), assumptions.random_effects == "dp")
        return rows + prior_table.baseline_rows(priors, "log baseline hazard", centres.log_rate, BASELINE_LEVEL_SD)
