"""The priors of a joint model's PyMC counterpart, on all but the subjects' own effects."""

from dataclasses import dataclass

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes import priors as shared
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.named_terms import NamedCoefficients, NamedPrior
from bayesclust.bayes.settings import EffectLaw, Priors
from bayesclust.bayes.tensors import pm, pt
from bayesclust.joint.posterior.coefficient_priors import AlphaPrior, BetaPrior
from bayesclust.joint.posterior.penalised_priors import PenalisedPriors
from frequentist.arrays import Array

# The prior sd of the baseline hazard's log level, about the crude event rate.
BASELINE_LEVEL_SD = 1.5
# The prior sd of the log of a family's shape, and of the log of a gap between thresholds.
LOG_SHAPE_SD = 1.5


@dataclass(frozen=True, kw_only=True)
class FamilyPrior:
    """What the prior of one marker's phi reads.

    Attributes
    ----------
    kinds, named
        Each parameter's `Ancillary.kind`, and its named prior or None.
    centre : (ancillary,)
        The centre of the default prior: a fit's starting value.
    unit
        The scale by which the marker is standardised.
    mean_fixed, mean_offset : (all fixed,), ()
        The mean of the marker's predictor is ``mean_offset + mean_fixed @ beta``. Thresholds are counted from that.
    """

    kinds: tuple[str, ...]
    named: tuple[NamedPrior | None, ...]
    centre: Array
    unit: float
    mean_fixed: Array
    mean_offset: float


@dataclass(frozen=True, kw_only=True)
class JointPriorData:
    """What the priors read. `beta` and `alpha` are None in a model that has no such coefficients.

    Attributes
    ----------
    penalised_beta, penalised_gamma, penalised_alpha
        Any penalised terms among those. The other fields, and the counts, are of the coefficients that have no penalty.
    log_rate : (causes * strata,)
        The log of each cause's crude event rate.
    effect_unit : (effects,)
    correlated
        The numbers of the effects that are correlated.
    n_mixed
        How many effects a Dirichlet process is on: the first, or all.
    """

    beta: BetaPrior | None
    alpha: AlphaPrior | None
    families: tuple[FamilyPrior, ...]
    named_beta: NamedCoefficients | None
    named_gamma: NamedCoefficients | None
    named_alpha: NamedCoefficients | None
    penalised_beta: PenalisedPriors | None
    penalised_gamma: PenalisedPriors | None
    penalised_alpha: PenalisedPriors | None
    named_sds: tuple[NamedPrior | None, ...]
    log_rate: Array
    effect_unit: Array
    correlated: tuple[int, ...]
    n_mixed: int
    n_fixed: int
    n_covariates: int
    n_associations: int
    n_causes: int
    n_strata: int
    n_splines: int


def add_priors(data: JointPriorData, priors: Priors, effects: EffectLaw | None) -> Values:
    """Add every parameter but the subjects' effects to the PyMC model in context. A block that is empty is left out."""
    values: Values = {}
    if data.beta is not None:
        default = data.beta.mean + data.beta.sd * pm.Normal("standard_beta", shape=data.n_fixed)
        values["beta"] = data.beta.basis @ shared.with_named_priors(default, data.named_beta)
    if data.penalised_beta is not None:
        values["beta"] = data.penalised_beta.add(values.get("beta"), priors, values)
    phi = [each for number, own in enumerate(data.families) for each in _phi(own, number, priors, values)]
    if phi:
        values["phi"] = pt.stack(phi)
    if effects:
        sds = shared.effect_sds(1, data.named_sds, priors, data.effect_unit)[0]
        values["root"] = sds[:, None] * _correlation_root(len(data.named_sds), data.correlated, priors)
    if effects == "dp":
        values |= shared.dirichlet_mixture(priors, data.n_mixed)
    if data.alpha is not None:
        per_sd = priors.hazard_coefficient * pm.Normal("standard_association", shape=_alpha_shape(data))
        default = (per_sd / data.alpha.sds(values["root"])).ravel()
        decorrelated = shared.with_named_priors(default, data.named_alpha).reshape(_alpha_shape(data))
        values["alpha"] = decorrelated @ data.alpha.basis.T
    if data.penalised_alpha is not None:
        values["alpha"] = data.penalised_alpha.add(values["alpha"], priors, values).reshape((data.n_causes, -1))
    if data.n_covariates:
        values["gamma"] = _gamma(data, priors, values)
    if data.penalised_gamma is not None:
        values["gamma"] = data.penalised_gamma.add(values.get("gamma"), priors, values).reshape((data.n_causes, -1))
    values["slopes"] = _slopes(data, priors, values)
    return values


def _alpha_shape(data: JointPriorData) -> tuple[int, int]:
    return data.n_causes, data.n_associations


def _gamma(data: JointPriorData, priors: Priors, values: Values) -> Tensor:
    shape = (data.n_causes, data.n_covariates)
    default = priors.hazard_coefficient * pm.Normal("standard_gamma", shape=shape)
    if data.alpha is not None:
        default = default - values["alpha"] @ data.alpha.on_covariates
    return shared.with_named_priors(default.ravel(), data.named_gamma).reshape(shape)


def _slopes(data: JointPriorData, priors: Priors, values: Values) -> Tensor:
    log_rate = data.log_rate
    if data.alpha is not None:
        means = data.alpha.mean_constant
        if "beta" in values:
            means = means + data.alpha.mean_fixed @ values["beta"]
        cause_of_baseline = np.repeat(np.arange(data.n_causes), data.n_strata)
        log_rate = log_rate - (values["alpha"] @ means)[cause_of_baseline]
    shape = (data.n_causes * data.n_strata, data.n_splines)
    return shared.baseline_slopes(shape, log_rate[:, None], BASELINE_LEVEL_SD, priors)


def _correlation_root(size: int, correlated: tuple[int, ...], priors: Priors) -> Tensor:
    """Return the Cholesky factor of an LKJ prior for the `correlated` effects. The others are independent.

    With p the vine's partial correlations and p_jj = 1,  L_jk = p_jk prod_{m < k} sqrt(1 - p_jm^2).
    """
    if len(correlated) < 2:
        return pt.as_tensor(np.eye(size))
    rows, columns = (np.array(correlated)[own] for own in np.tril_indices(len(correlated), -1))
    # Each entry of the matrix takes its value from a list that starts with a zero.
    places = np.zeros((size, size), int)
    places[rows, columns] = 1 + np.arange(len(rows))
    partial = pt.concatenate([np.zeros(1), shared.partial_correlations(1, len(correlated), priors)[0]])[places]
    log_lengths = pt.log1p(-(partial**2)) @ np.tri(size, k=-1).T / 2
    return (partial + np.eye(size)) * pt.exp(log_lengths)


def phi_name(marker: int, place: int) -> str:
    """Return the name of the variable that has the default prior of one of a marker's own parameters."""
    return f"ancillary_{marker}_{place}"


def _phi(family: FamilyPrior, marker: int, priors: Priors, values: Values) -> list[Tensor]:
    """Return one marker's own parameters, on the scales that `Ancillary` describes."""
    phi: list[Tensor] = []
    for place, (kind, named) in enumerate(zip(family.kinds, family.named)):
        name = phi_name(marker, place)
        if named is not None:
            phi.append(pt.log(shared.named_variable(named) / (family.unit if kind == "scale" else 1.0)))
        elif kind == "scale":
            phi.append(pt.log(pm.Gamma(name, priors.effect_sd_shape, priors.effect_sd_rate)))
        elif kind == "shape":
            phi.append(family.centre[place] + LOG_SHAPE_SD * pm.Normal(name))
    if "threshold" in family.kinds:
        thresholds = _thresholds(family, marker, priors, values)
        phi += [thresholds[place] for place in range(len(family.kinds))]
    return phi


def _thresholds(family: FamilyPrior, marker: int, priors: Priors, values: Values) -> Tensor:
    """Return thresholds whose mean has an intercept's prior, and whose gaps are lognormal about the pooled ones."""
    count = len(family.kinds)
    standard = pm.Normal(phi_name(marker, 0), shape=count)
    mean = family.centre.mean() + family.mean_offset + priors.intercept * standard[0]
    if "beta" in values:
        mean = mean + family.mean_fixed @ values["beta"]
    if count == 1:
        return mean[None]
    gaps = (family.centre[1:] - family.centre[:-1]) * pt.exp(LOG_SHAPE_SD * standard[1:])
    running_sums = np.tri(count, count - 1, -1)
    return mean + (running_sums - running_sums.mean(axis=0)) @ gaps
