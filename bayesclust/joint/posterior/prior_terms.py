"""A joint model's terms with their priors: matching the named ones, describing all, and where to start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, cycle

import numpy as np
from scipy.linalg import block_diag

from bayesclust._problems import DataError
from bayesclust._types import Label
from bayesclust.bayes import prior_table
from bayesclust.bayes.counterpart import Start
from bayesclust.bayes.effect_law import DP_ON_ALL_EFFECTS
from bayesclust.bayes.named_terms import LinearTerms, NamedPrior, Target, named_priors
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.settings import Assumptions
from bayesclust.data.formula.design import Design
from bayesclust.joint.data.associations import SharedEffect
from bayesclust.joint.data.encoded_marker import EncodedMarker
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.posterior.coefficient_priors import AlphaPrior, BetaPrior
from bayesclust.joint.posterior.graph_priors import BASELINE_LEVEL_SD, LOG_SHAPE_SD, FamilyPrior, JointPriorData
from bayesclust.joint.posterior.likelihood import baseline_spline_knots
from bayesclust.joint.posterior.penalised_priors import LEVEL_SIZE, PenalisedPriors, level_of, sd_targets
from bayesclust.joint.predict import estimates
from bayesclust.joint.predict.group_effects import group_blocks
from frequentist.arrays import Array
from frequentist.joint.cohort import Cohort
from frequentist.joint.parameters import Parameters

# A fit to separated data diverges, but the posterior does not. So starting values are kept within this many prior sds
# of the prior mean.
MAX_START_DEVIATION = 2.0
# In standardised units, the least sd from which a search begins.
LEAST_STARTING_SD = 0.1


def _design_targets(design: Design, part: str) -> list[Target]:
    """Return the coefficient of each of a design's columns, as a prior may name it."""
    return [
        Target(column=name, term=term, part=part, kind="smooth" if term in design.curves else "coefficient")
        for name, term in zip(design.names, design.terms)
    ]


def _where(*labels: Label | None) -> str:
    given = [str(label) for label in labels if label is not None]
    return f" [{', '.join(given)}]" if given else ""


def _of_marker(encoding: JointEncoding, marker: int, targets: Sequence[Target]) -> list[Target]:
    """Say whose terms these are. A model's only marker may be named too, but need not be."""
    named = _where(encoding.markers[marker].name)
    return [replace(target, where=_where(encoding.marker_keys[marker]), also_in=(named,)) for target in targets]


def _association_targets(encoding: JointEncoding, cause: Label | None) -> list[Target]:
    coding = encoding.association
    targets = []
    for number, (own, name, term) in enumerate(zip(coding.associations, coding.names, coding.terms)):
        marker = encoding.markers[own.marker].name
        # A term such as value(y) names its marker already.
        shown = encoding.marker_keys[own.marker] if isinstance(own, SharedEffect) else None
        also_in = tuple(filter(None, [_where(marker, cause), _where(marker), _where(cause)]))
        target = Target(column=name, term=term, where=_where(shown, cause), also_in=also_in, part="association")
        targets.append(target if number < coding.n_constant else replace(target, kind="smooth"))
    return targets


def _subject_sd_targets(encoding: JointEncoding, marker: int) -> list[Target]:
    """Return a marker's sds between subjects. In a model with other groups, they are named with the id's column."""
    sds = [Target.sd_of(name, "variance") for name in encoding.markers[marker].coding.random.names]
    targets = _of_marker(encoding, marker, sds)
    if not encoding.has_groups:
        return targets
    group = encoding.markers[0].formulas.id
    where = _where(encoding.marker_keys[marker], group)
    return [replace(target, where=where, also_in=(*target.also_in, _where(group))) for target in targets]


def _unpenalised(encoding: JointEncoding) -> tuple[Array, Array, Array]:
    """Mark the columns that have no penalty: of all the markers' designs, of the hazard's, and of the associations."""
    cohort = encoding.cohort
    layout = cohort.layout
    places = [np.arange(layout.beta.stop), layout.places(layout.gamma)[0], layout.places(layout.alpha)[0]]
    beta, gamma, alpha = (~cohort.is_penalised[own[~cohort.is_of_groups[own]]] for own in places)
    return beta, gamma, alpha


def _ancillary_targets(marker: EncodedMarker) -> list[Target]:
    return [
        Target(column=own.term, term=own.term, part="longitudinal")
        if own.kind == "threshold"
        else Target(column=own.term, term=own.term, part="variance", kind="sd")
        for own in marker.coding.family.ancillary
    ]


def _log_rates(cohort: Cohort) -> Array:
    """Return the log of each cause's crude rate, at an offset of zero: (causes,)."""
    outcome = cohort.outcome
    at_risk = (outcome.time - cohort.observed_from) * cohort.is_at_risk.T
    events = np.bincount(outcome.cause, minlength=cohort.n_causes + 1)[1:]
    return np.log(events / (at_risk @ np.exp(cohort.offset)))


@dataclass(frozen=True, kw_only=True)
class PriorCentres:
    """What the default priors take from the data, in standardised units.

    Attributes
    ----------
    knots
        Of the baseline hazards.
    log_rates : (causes,)
        The log of each cause's crude event rate.
    beta, alpha
        The coordinates of those coefficients' priors. `alpha` is None in a posterior with no associations.
    first_phi
        For each marker, the centres of its family's own parameters.
    """

    knots: Array
    log_rates: Array
    beta: BetaPrior
    alpha: AlphaPrior | None
    first_phi: list[Array]

    @classmethod
    def of(cls, encoding: JointEncoding, assumptions: Assumptions) -> "PriorCentres":
        """Return the centres for these data."""
        cohort = encoding.cohort
        has_associations = assumptions.random_effects is not None and len(encoding.association) > 0
        return cls(
            knots=baseline_spline_knots(cohort.of_baselines, assumptions.priors.baseline_splines),
            log_rates=_log_rates(cohort),
            beta=BetaPrior.of(cohort, assumptions.priors),
            alpha=AlphaPrior.of(encoding) if has_associations else None,
            first_phi=[visits.family.first_phi(visits.values) for visits in cohort.markers],
        )


@dataclass(frozen=True, kw_only=True)
class JointTerms:
    """The model's terms, each with its named prior or None. A posterior with no effects has no associations or sds.

    Attributes
    ----------
    beta, gamma, alpha
        Those that have no penalty, as functions of the coordinates that the `centres` describe. The last two go cause
        by cause.
    sds, group_sds
        Between subjects, and between the groups above them.
    ancillary
        For each marker, its family's own parameters.
    """

    encoding: JointEncoding
    assumptions: Assumptions
    centres: PriorCentres
    beta: LinearTerms
    gamma: LinearTerms
    alpha: LinearTerms
    sds: dict[Target, NamedPrior | None]
    group_sds: dict[Target, NamedPrior | None]
    ancillary: list[dict[Target, NamedPrior | None]]

    @classmethod
    def of(cls, encoding: JointEncoding, assumptions: Assumptions, centres: PriorCentres) -> "JointTerms":
        """Match the named priors to the terms."""
        priors = assumptions.priors
        has_effects = assumptions.random_effects is not None
        of_beta: list[Target] = []
        of_sds: list[Target] = []
        of_families = []
        for number, marker in enumerate(encoding.markers):
            of_beta += _of_marker(encoding, number, _design_targets(marker.coding.fixed, "longitudinal"))
            of_families.append(_of_marker(encoding, number, _ancillary_targets(marker)))
            if has_effects:
                of_sds += _subject_sd_targets(encoding, number)
        of_gamma: list[Target] = []
        of_alpha: list[Target] = []
        for cause in encoding.cause_keys:
            of_gamma += [
                replace(own, where=_where(cause)) for own in _design_targets(encoding.hazard.design, "survival")
            ]
            if has_effects:
                of_alpha += _association_targets(encoding, cause)

        in_beta, in_gamma, in_alpha = _unpenalised(encoding)
        of_beta = list(compress(of_beta, in_beta))
        of_gamma = list(compress(of_gamma, cycle(in_gamma)))
        of_alpha = list(compress(of_alpha, cycle(in_alpha)))
        of_groups = [target for block in group_blocks(encoding) for target in sd_targets(block)]
        of_phi = [target for own in of_families for target in own]
        targets = [*of_beta, *of_gamma, *of_alpha, *of_sds, *of_groups, *of_phi]
        named = dict(zip(targets, named_priors(priors.terms, targets)))
        for target in of_phi:
            if target.kind != "sd" and named[target] is not None:
                raise DataError(
                    f"{target.label!r} must keep its order among the thresholds, and so takes no prior of its own. See"
                    " Priors(intercept=)."
                )

        def of_each_cause(own: list[Target], to_user: Array) -> LinearTerms:
            zeros = np.zeros(len(own))
            for_all = np.kron(np.eye(len(encoding.cause_keys)), to_user)
            sd = np.full(len(own), priors.hazard_coefficient)
            return LinearTerms(own, [named[target] for target in own], for_all, zeros, zeros, sd)

        codings = [marker.coding for marker in encoding.markers]
        beta = LinearTerms(
            of_beta,
            [named[target] for target in of_beta],
            to_user=block_diag(*(own.unit * own.fixed_transform for own in codings))[np.ix_(in_beta, in_beta)]
            @ centres.beta.basis,
            origin=np.concatenate([own.level * own.fixed.at_zero() for own in codings])[in_beta],
            mean=centres.beta.mean,
            sd=centres.beta.sd,
        )
        alpha_to_user = np.zeros((0, 0))
        if centres.alpha is not None:
            alpha_to_user = encoding.association.alpha_unit[in_alpha, None] * centres.alpha.basis
        return cls(
            encoding=encoding,
            assumptions=assumptions,
            centres=centres,
            beta=beta,
            gamma=of_each_cause(of_gamma, encoding.hazard.transform[np.ix_(in_gamma, in_gamma)]),
            alpha=of_each_cause(of_alpha, alpha_to_user),
            sds={target: named[target] for target in of_sds},
            group_sds={target: named[target] for target in of_groups},
            ancillary=[{target: named[target] for target in own} for own in of_families],
        )

    def _family_prior(self, number: int) -> FamilyPrior:
        cohort = self.encoding.cohort
        visits = cohort.markers[number]
        mean_fixed = np.zeros(cohort.layout.beta.stop)
        mean_fixed[cohort.layout.markers[number].beta] = visits.fixed.mean(axis=0)
        return FamilyPrior(
            kinds=tuple(own.kind for own in visits.family.ancillary),
            named=tuple(self.ancillary[number].values()),
            centre=self.centres.first_phi[number],
            unit=float(self.encoding.markers[number].coding.unit),
            mean_fixed=mean_fixed * ~cohort.is_of_groups[cohort.layout.beta],
            mean_offset=0.0 if visits.offset is None else float(visits.offset.mean()),
        )

    def for_graph(self) -> JointPriorData:
        """Return what the priors read."""
        cohort = self.encoding.cohort
        return JointPriorData(
            beta=self.centres.beta if self.beta.targets else None,
            alpha=self.centres.alpha,
            families=tuple(self._family_prior(number) for number in range(len(cohort.markers))),
            named_beta=self.beta.for_graph(),
            named_gamma=self.gamma.for_graph(),
            named_alpha=self.alpha.for_graph(),
            penalised_beta=PenalisedPriors.of(self.encoding, "beta", self.group_sds),
            penalised_gamma=PenalisedPriors.of(self.encoding, "gamma", self.group_sds),
            penalised_alpha=PenalisedPriors.of(self.encoding, "alpha", {}) if self.alpha.targets else None,
            named_sds=tuple(self.sds.values()),
            log_rate=np.repeat(self.centres.log_rates, cohort.n_strata),
            effect_unit=self.encoding.effect_unit,
            correlated=tuple(np.flatnonzero(cohort.is_correlated).tolist()),
            n_mixed=cohort.layout.n_effects if self.assumptions.switches.get(DP_ON_ALL_EFFECTS) else 1,
            n_fixed=len(self.beta.targets),
            n_covariates=len(self.gamma.targets) // cohort.n_causes,
            n_associations=len(self.alpha.targets) // cohort.n_causes,
            n_causes=cohort.n_causes,
            n_strata=cohort.n_strata,
            n_splines=len(self.centres.knots) + 1,
        )

    def start(self, pilot: Parameters) -> Start:
        """Begin at a pilot fit's coefficients and sds."""
        encoding = self.encoding
        sds = np.maximum(np.linalg.norm(pilot.root, axis=1), LEAST_STARTING_SD)
        is_default = np.array([named is None for named in self.sds.values()], bool)
        values = {"effect_sd": sds[None, is_default]} if self.sds else {}
        values |= {own.name: np.full(1, sd) for own, sd in zip(self.sds.values(), sds * encoding.effect_unit) if own}
        for marker, spans, of_family in zip(encoding.markers, encoding.cohort.layout.markers, self.ancillary):
            for own, phi, named in zip(marker.coding.family.ancillary, pilot.phi[spans.phi], of_family.values()):
                if named is not None:
                    values[named.name] = np.array(own.to_user(np, phi, marker.coding.unit))

        # Each block's name, its terms, the pilot's value in their coordinates, and the divisor of its prior sd.
        layout = encoding.cohort.layout
        is_kept = ~encoding.cohort.is_penalised
        beta = np.linalg.solve(self.centres.beta.basis, pilot.beta[is_kept[layout.beta]])
        blocks = [("beta", self.beta, beta, np.ones(1))]
        gamma = pilot.gamma[:, is_kept[layout.places(layout.gamma)[0]]]
        if self.centres.alpha is not None:
            alpha = np.linalg.solve(self.centres.alpha.basis, pilot.alpha.T[is_kept[layout.places(layout.alpha)[0]]]).T
            blocks.append(("association", self.alpha, alpha, self.centres.alpha.sds(np.diag(sds))))
            gamma = gamma + pilot.alpha @ self.centres.alpha.on_covariates
        blocks.append(("gamma", self.gamma, gamma, np.ones(1)))
        units: dict[str, Array] = {}
        for name, terms, estimate, divisor in blocks:
            mean = terms.mean.reshape(estimate.shape)
            sd = terms.sd.reshape(estimate.shape) / divisor
            standard = np.clip((estimate - mean) / sd, -MAX_START_DEVIATION, MAX_START_DEVIATION)
            values[f"standard_{name}"] = standard
            values |= terms.named_values(terms.origin + terms.to_user @ (mean + sd * standard).ravel())
            units |= terms.named_values(terms.default_sd())
        return Start(values, units)

    def rows(self) -> list[PriorRow]:
        """Describe every prior in force."""
        encoding = self.encoding
        priors = self.assumptions.priors
        rows = []
        for terms, source in ((self.beta, "coefficient"), (self.gamma, "hazard_coefficient")):
            rows += prior_table.coefficient_rows(terms, source, has_intercept=True)
            rows += prior_table.unpenalised_smooth_rows(terms, source)
        per_sd = f"{prior_table.normal(0, priors.hazard_coefficient)} per sd between subjects"
        for label, named in {own.label: named for own, named in zip(self.alpha.targets, self.alpha.priors)}.items():
            described = (per_sd, "hazard_coefficient") if named is None else (str(named.prior), "terms")
            rows.append(PriorRow(label, *described))
        rows += self._penalised_rows()
        for (target, named), unit in zip(self.sds.items(), encoding.effect_unit):
            rows.append(prior_table.sd_row(target, named, priors, unit))
        for number in range(len(encoding.markers)):
            rows += self._family_rows(number)
        n_correlated = int(encoding.cohort.is_correlated.sum()) if self.sds else 0
        n_correlated = max([n_correlated, *(2 for block in group_blocks(encoding) if block.correlated_pairs)])
        on_all = self.assumptions.switches.get(DP_ON_ALL_EFFECTS, False)
        rows += prior_table.effect_law_rows(priors, n_correlated, self.assumptions.random_effects == "dp", on_all)
        for cause, log_rate in zip(encoding.cause_keys, self.centres.log_rates):
            what = f"log baseline hazard{_where(cause)}"
            level, roughness = prior_table.baseline_rows(priors, what, log_rate, BASELINE_LEVEL_SD)
            rows.append(level)
        return [*rows, roughness]

    def _penalised_rows(self) -> list[PriorRow]:
        encoding = self.encoding
        priors = self.assumptions.priors
        rows = []
        for own in encoding.curves:
            keys = estimates.curve_keys(encoding, own)
            label = f"{keys['part']}:{keys['term']}{_where(keys['marker'], keys['cause'])}, curved part"
            if own.term.among == "alpha" and not self.alpha.targets:
                continue
            if own.curve.penalty:
                rows.append(PriorRow(label, f"normal, with the penalty {own.curve.penalty:g}", "the formula"))
            else:
                rows.append(prior_table.smoothing_row(label, priors.smooth, priors, "smooth"))
        for block in group_blocks(encoding):
            rows += level_of(encoding, block, self.group_sds).prior_rows(sd_targets(block), priors, LEVEL_SIZE)
        return rows

    def _family_rows(self, number: int) -> list[PriorRow]:
        priors = self.assumptions.priors
        family = self._family_prior(number)
        if "threshold" in family.kinds:
            where = _where(self.encoding.marker_keys[number])
            mean = f"{prior_table.normal(family.centre.mean(), priors.intercept)} at average covariates"
            gaps = f"LogNormal(sigma={LOG_SHAPE_SD:g}) about the pooled gaps"
            return [
                PriorRow(f"mean threshold{where}", mean, "intercept"),
                PriorRow("gaps between thresholds", gaps, "the family"),
            ]
        rows = []
        for (target, named), kind, centre in zip(self.ancillary[number].items(), family.kinds, family.centre):
            if kind == "shape" and named is None:
                rows.append(PriorRow(target.label, f"LogNormal(mu={centre:.3g}, sigma={LOG_SHAPE_SD:g})", "the family"))
            else:
                rows.append(prior_table.sd_row(target, named, priors, family.unit))
        return rows
