"""The priors of the mixture model's PyMC counterpart.

They are in units of the errors' spread, so that they mean the same under any law.
"""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes import prior_table
from bayesclust.bayes import priors as shared
from bayesclust.bayes.counterpart import EFFECTS, Values
from bayesclust.bayes.levels import Level, correlated_sets, root_in_sets, sd_scale
from bayesclust.bayes.log_time import LogTimeSplines
from bayesclust.bayes.named_terms import LinearTerms, NamedCoefficients, NamedPrior, Target, named_priors
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors
from bayesclust.bayes.tensors import TENSORS, pm, pt
from bayesclust.data.formula.groupings import Grouping
from bayesclust.mixture.data.encoding import LOADING, MixtureEncoding
from bayesclust.mixture.data.labels import ALLELE_FREQUENCY, MEMBERSHIP
from bayesclust.mixture.posterior.groups import (
    KINSHIP_EFFECTS,
    KINSHIP_LOADINGS,
    KINSHIP_SD,
    OTHER_EFFECTS,
    PosteriorGroups,
    in_families,
    level_suffix,
)
from bayesclust.mixture.predict.coefficients import membership_keys
from frequentist.arrays import Array, group_sum
from frequentist.mixture.laws import mixture_quantile
from frequentist.mixture.marginal import ADDED_ALLELES
from frequentist.pedigree.tree import Relatives
from frequentist.survival.kaplan_meier import kaplan_meier

# The logistic law's spread. `Priors` states the family effect's sd on that law's scale.
LOGISTIC_SPREAD = 1.6
# In units of the spread: a whitened coefficient's prior sd, and H's rise over one sd of the log event times.
COEFFICIENT_UNIT = 2
TYPICAL_RISE = 1.1
# The prior sd of the log of H's slope.
LOG_SLOPE_SD = 1.0
# Identical twins make a relationship matrix singular, so this is added to its diagonal. Entries of its root that are
# smaller than this are left out.
TWIN_RIDGE = 1e-8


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
        spread = float(sample.shares @ encoding.spreads)
        at_risk = enumerate(sample.at_risk_of(sample.outcome), start=1)
        curves = [kaplan_meier(sample.outcome.of_cause(cause).take(rows)) for cause, rows in at_risk]
        risks = np.clip([1 - curve.at(np.exp(splines.centre)) for curve in curves], 1e-3, 0.9)
        level = mixture_quantile(sample.laws, sample.shares, risks).repeat(sample.n_strata).squeeze()
        log_slope = np.log(TYPICAL_RISE * spread / np.log(encoding.outcome.event_times).std())
        return cls(splines, spread, level, float(log_slope))


@dataclass(frozen=True, kw_only=True)
class CurvePriors:
    """The priors' inputs for the penalised curves. A curved coefficient is a normal, times its scale and size.

    Attributes
    ----------
    of_straight, of_curved : (coefficients, straight), (coefficients, curved)
        Put each kind in its places; the second also multiplies by the scales.
    curve : (curved,)
    given_sizes : (curves,)
        Those that a term's ``penalty=`` fixes, and zero for the others.
    information : (curved,)
        Roughly what the data say of each curved coefficient over its scale.
    n_curves, n_curved
    """

    of_straight: Array
    of_curved: Array
    curve: Array
    given_sizes: Array
    information: Array
    n_curves: int
    n_curved: int

    @classmethod
    def of(cls, encoding: MixtureEncoding, spread: float) -> "CurvePriors":
        """Return those of a model that has such curves."""
        blocks = encoding.smooth_blocks
        curved = np.concatenate([block.positions.ravel() for block in blocks])
        scale = np.concatenate([np.ravel(block.scale) for block in blocks])
        unit = np.eye(len(encoding.coefficients))
        n_events = encoding.outcome.event.sum() / encoding.sample.n_causes
        return cls(
            of_straight=np.delete(unit, curved, axis=1),
            of_curved=unit[:, curved] * scale,
            curve=np.repeat(np.arange(len(blocks)), [block.positions.size for block in blocks]),
            given_sizes=np.array([block.fixed_size or 0.0 for block in blocks]),
            information=n_events * (scale / spread) ** 2,
            n_curves=len(blocks),
            n_curved=len(curved),
        )

    def coefficients(self, straight: Tensor, typical_size: Tensor, priors: Priors) -> Tensor:
        """Add the curves' variables to the PyMC model in context, and return all the coefficients."""
        learned = typical_size * shared.curve_size_factor("smooth_size", priors, (self.n_curves,))
        sizes = pt.where(self.given_sizes > 0, self.given_sizes, learned)[self.curve]
        standard = shared.stretched_normals(
            "standard_curved", pt.sqrt(1 + sizes**2 * self.information), (self.n_curved,)
        )
        return self.of_straight @ straight + self.of_curved @ (sizes * standard)


@dataclass(frozen=True, kw_only=True)
class GridPriors:
    """The priors' inputs for the grouping whose first effect is summed over the grid. Its others are sampled.

    `named`, `unit`, `sets` and `information` are as in `Level`, and the last is None if there is only one term.
    """

    named: tuple[NamedPrior | None, ...]
    unit: Array
    sets: tuple[int, ...]
    information: Array | None
    n_groups: int

    def add(self, priors: Priors, default_size: Tensor) -> Values:
        """Add its variables to the PyMC model in context."""
        n_terms = len(self.named)
        sd = shared.effect_sds(1, self.named, priors, self.unit, default_size=default_size)
        if self.information is None:
            return {"root": shared.covariance_root(sd, 1, 1, priors)}
        stretch = pt.sqrt(1 + sd[:, 1:] ** 2 * self.information[:, 1:])
        return {
            "root": root_in_sets(sd, 1, self.sets, priors, ""),
            OTHER_EFFECTS: shared.stretched_normals("group_effects", stretch, (self.n_groups, n_terms - 1)),
        }


@dataclass(frozen=True, kw_only=True)
class KinshipPriors:
    """The priors' inputs for effects that follow kinship: the lower root of the relationship matrix, by its entries."""

    named: NamedPrior | None
    row: Array
    column: Array
    entry: Array
    n_people: int

    @classmethod
    def of(cls, relatives: Relatives, named: NamedPrior | None) -> "KinshipPriors":
        """Return those of `relatives` with a row for each person."""
        found = []
        for people in in_families(relatives, np.arange(len(relatives.member))):
            root = np.linalg.cholesky(
                relatives.tree.relationship(relatives.member[people]) + TWIN_RIDGE * np.eye(len(people))
            )
            row, column = np.nonzero(np.abs(root) > TWIN_RIDGE)
            found.append((people[row], people[column], root[row, column]))
        row, column, entry = (np.concatenate(own) for own in zip(*found))
        return cls(named=named, row=row, column=column, entry=entry, n_people=len(relatives.member))

    def add(self, priors: Priors, spread: float, n_causes: int) -> Values:
        """Add its variables to the PyMC model in context. The sd is half-normal, since it may well be zero."""
        if self.named is None:
            loadings = sd_scale(priors, spread / LOGISTIC_SPREAD) * pm.HalfNormal(KINSHIP_SD, shape=1)
        else:
            loadings = shared.named_variable(self.named, (1,))
        if n_causes > 1:
            others = _loading_sd(spread, priors) * pm.Normal("standard_kinship_loadings", shape=n_causes - 1)
            loadings = pt.concatenate([loadings, others])
        independent = pm.Normal(EFFECTS, shape=self.n_people)
        effects = TENSORS.group_sum(self.entry * pt.take(independent, self.column), self.row, self.n_people)
        return {KINSHIP_LOADINGS: loadings, KINSHIP_EFFECTS: effects}


@dataclass(frozen=True, kw_only=True)
class MembershipPriors:
    """The priors' inputs for a `Membership`'s coefficients, or else for an allele frequency."""

    n_coefficients: int = 0
    of_coefficients: NamedCoefficients | None = None
    of_frequency: NamedPrior | None = None

    def add(self, priors: Priors) -> Tensor:
        """Add its variables to the PyMC model in context, and return the parameters as a fit has them."""
        if self.n_coefficients:
            default = _membership_sd(priors) * pm.Normal("standard_membership", shape=self.n_coefficients)
            return shared.with_named_priors(default, self.of_coefficients)
        if self.of_frequency is None:
            frequency = pm.Beta("variant_frequency", ADDED_ALLELES, ADDED_ALLELES, shape=1)
        else:
            frequency = shared.named_variable(self.of_frequency, (1,))
        return pt.log(frequency) - pt.log1p(-frequency)


def _membership_sd(priors: Priors) -> float:
    return COEFFICIENT_UNIT * LOGISTIC_SPREAD * priors.coefficient


@dataclass(frozen=True, kw_only=True)
class MixturePriorData:
    """The priors' inputs: the numbers of `PriorScale`, the named priors, the curves and groupings, and the sizes."""

    spread: float
    typical_level: Array
    typical_log_slope: float
    named: NamedCoefficients | None
    curves: CurvePriors | None
    on_grid: GridPriors | None
    levels: tuple[Level, ...]
    n_splines: int
    n_coefficients: int
    n_baselines: int
    n_causes: int
    kinship: KinshipPriors | None
    membership: MembershipPriors | None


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
        n_straight = data.n_coefficients - (0 if data.curves is None else data.curves.n_curved)
        default = coefficient_sd * pm.Normal("standard_coefficients", shape=n_straight)
        if data.curves is not None:
            default = data.curves.coefficients(default, data.spread * priors.smooth, priors)
        values["coefficients"] = shared.with_named_priors(default, data.named)
    for level in data.levels:
        values |= level.add(priors, data.spread / LOGISTIC_SPREAD)
    if data.on_grid is not None:
        values |= data.on_grid.add(priors, data.spread / LOGISTIC_SPREAD)
    if data.on_grid is not None and data.n_causes > 1:
        values["loadings"] = _loading_sd(data.spread, priors) * pm.Normal("standard_loadings", shape=data.n_causes - 1)
    if data.kinship is not None:
        values |= data.kinship.add(priors, data.spread, data.n_causes)
    if data.membership is not None:
        values[MEMBERSHIP] = data.membership.add(priors)
    if effects == "dp":
        values |= shared.dirichlet_mixture(priors)
    return values


def _is_of_membership(name: str, encoding: MixtureEncoding) -> bool:
    return len(encoding.first_membership) > 0 and (name == ALLELE_FREQUENCY or name.startswith(f"{MEMBERSHIP}:"))


def _membership_terms(encoding: MixtureEncoding, priors: Priors) -> LinearTerms:
    """Match the priors that are named "membership:x", or "allele_frequency"."""
    coding = encoding.membership_coding
    keys = membership_keys(encoding).to_dict("records")
    if coding is None:
        # Like an sd, a frequency takes only a prior on positive numbers.
        targets = [Target(column=own["term"], term=own["term"], kind="sd") for own in keys]
    else:
        targets = [
            Target(column=own["term"], term=own["_term"], where=f" [{own['subgroup']}]", part=MEMBERSHIP)
            for own in keys
        ]
    named = named_priors(
        {name: own for name, own in (priors.terms or {}).items() if _is_of_membership(name, encoding)}, targets
    )
    zeros = np.zeros(len(targets))
    to_user = np.eye(len(targets)) if coding is None else coding.to_user
    return LinearTerms(targets, named, to_user, zeros, zeros, zeros + _membership_sd(priors))


@dataclass(frozen=True)
class MixtureTerms:
    """The `coefficients` with their named priors; for each grouping, its sds with theirs; and the `membership`'s."""

    encoding: MixtureEncoding
    groups: PosteriorGroups
    coefficients: LinearTerms
    sds: list[list[tuple[Target, NamedPrior | None]]]
    membership: LinearTerms

    @classmethod
    def of(cls, encoding: MixtureEncoding, assumptions: Assumptions, scale: PriorScale) -> "MixtureTerms":
        """Match the named priors to the terms."""
        priors = assumptions.priors
        groups = PosteriorGroups.of(encoding, assumptions.random_effects)
        targets = [
            Target(
                column=own.name,
                term=own.term,
                where=own.label.removeprefix(own.name),
                kind="smooth" if is_in_a_curve else "coefficient",
            )
            for own, is_in_a_curve in zip(encoding.coefficients, encoding.is_in_a_curve)
        ]
        sds = [
            [Target.sd_of(term, group=grouping.name if groups.hierarchy.is_named else None) for term in grouping.terms]
            for grouping in groups.hierarchy.groupings
        ]
        membership = _membership_terms(encoding, priors)
        others = {name: prior for name, prior in (priors.terms or {}).items() if not _is_of_membership(name, encoding)}
        named = named_priors(others, [*targets, *chain.from_iterable(sds)])
        of_sds = iter(named[len(targets) :])
        zeros = np.zeros(len(targets))
        sd = np.full(len(targets), COEFFICIENT_UNIT * scale.spread * priors.coefficient)
        coefficients = LinearTerms(targets, named[: len(targets)], encoding.transform, zeros, zeros, sd)
        return cls(
            encoding, groups, coefficients, [[(target, next(of_sds)) for target in own] for own in sds], membership
        )

    def _information(self, grouping: Grouping, spread: float) -> Array:
        """Return each group's events of each cause, weighted by the squares of its terms: (causes, groups, terms)."""
        causes = 1 + np.arange(self.encoding.sample.n_causes)
        is_event = self.encoding.outcome.cause == causes[:, None]
        return (
            np.array([group_sum(own[:, None] * grouping.values**2, grouping.group, len(grouping)) for own in is_event])
            / spread**2
        )

    def levels(self, spread: float) -> tuple[Level, ...]:
        """Return the groupings whose effects are all sampled."""
        return tuple(
            Level(
                suffix=level_suffix(number),
                shape=(self.encoding.sample.n_causes, len(grouping), len(grouping.terms)),
                information=self._information(grouping, spread),
                sets=correlated_sets(grouping.is_free),
                named=tuple(named for _, named in sds),
                unit=1 / grouping.scale,
            )
            for number, (grouping, sds) in enumerate(zip(self.groups.sampled, self.sds))
        )

    def _on_grid(self, spread: float) -> GridPriors | None:
        grouping = self.groups.on_grid
        if grouping is None:
            return None
        has_others = len(grouping.terms) > 1
        return GridPriors(
            named=tuple(named for _, named in self.sds[len(self.groups.sampled)]),
            unit=1 / grouping.scale,
            sets=correlated_sets(grouping.is_free),
            information=self._information(grouping, spread)[0] if has_others else None,
            # With one term, the graph is the same for any number of groups.
            n_groups=len(grouping) if has_others else 0,
        )

    def for_graph(self, scale: PriorScale) -> MixturePriorData:
        """Return the priors' inputs to the PyMC model."""
        return MixturePriorData(
            spread=scale.spread,
            typical_level=scale.typical_level,
            typical_log_slope=scale.typical_log_slope,
            named=self.coefficients.for_graph(),
            curves=CurvePriors.of(self.encoding, scale.spread) if self.encoding.curves else None,
            on_grid=self._on_grid(scale.spread),
            levels=self.levels(scale.spread),
            n_splines=len(scale.splines),
            n_coefficients=len(self.coefficients.targets),
            n_baselines=scale.typical_level.size,
            n_causes=len(self.encoding.cause_keys),
            kinship=self._kinship(),
            membership=self._membership(),
        )

    def _kinship(self) -> KinshipPriors | None:
        if self.groups.kinship is None or self.encoding.sample.relatives is None:
            return None
        rows = np.unique(self.groups.kinship.group, return_index=True)[1]
        return KinshipPriors.of(self.encoding.sample.relatives.take(rows), self.sds[-1][0][1])

    def _membership(self) -> MembershipPriors | None:
        terms = self.membership
        if self.encoding.membership_coding is not None:
            return MembershipPriors(n_coefficients=len(terms.targets), of_coefficients=terms.for_graph())
        return MembershipPriors(of_frequency=terms.priors[0]) if terms.targets else None

    def _rows_of_families(self, scale: PriorScale, priors: Priors) -> list[PriorRow]:
        rows = []
        if self.groups.kinship is not None:
            target, named = self.sds[-1][0]
            default = f"HalfNormal(sigma={sd_scale(priors, scale.spread / LOGISTIC_SPREAD):.3g})"
            source = "effect_sd_shape, effect_sd_rate"
            rows.append(
                PriorRow(target.label, default, source)
                if named is None
                else PriorRow(target.label, str(named.prior), "terms")
            )
            loading = prior_table.normal(0, _loading_sd(scale.spread, priors))
            rows += [
                PriorRow(f"{LOADING} [{cause}]{target.where}", loading, source) for cause in self.encoding.causes[1:]
            ]
        if self.encoding.membership_coding is None and list(self.membership.priors) == [None]:
            return [
                *rows,
                PriorRow(ALLELE_FREQUENCY, f"Beta(alpha={ADDED_ALLELES}, beta={ADDED_ALLELES})", "Jeffreys's"),
            ]
        return rows + prior_table.coefficient_rows(self.membership, "coefficient", has_intercept=False)

    def _curve_rows(self, scale: PriorScale, priors: Priors) -> list[PriorRow]:
        penalised = {
            own.curve.label + own.first.label.removeprefix(own.first.name): own for own in self.encoding.curves
        }
        rows = prior_table.unpenalised_smooth_rows(self.coefficients, "coefficient")
        for place, row in enumerate(rows):
            if (own := penalised.get(row[0])) is not None:
                given = PriorRow(row[0], f"normal, of size {own.block.fixed_size or 0:.3g}", "penalty=")
                learned = prior_table.smoothing_row(row[0], scale.spread * priors.smooth, priors, "smooth")
                rows[place] = given if own.block.fixed_size else learned
        return rows

    def rows(self, scale: PriorScale, assumptions: Assumptions) -> list[PriorRow]:
        """Describe every prior in force."""
        priors = assumptions.priors
        rows = prior_table.coefficient_rows(self.coefficients, "coefficient", has_intercept=False)
        rows += self._curve_rows(scale, priors)
        of_causes = [f" [{cause}]" for cause in self.encoding.causes] or [""]
        for where, centre in zip(of_causes, scale.typical_level.reshape(len(of_causes), -1)[:, 0]):
            level = prior_table.normal(centre, scale.spread * priors.intercept)
            rows.append(
                PriorRow(f"average H{where}", f"{level} at time {np.exp(scale.splines.centre):.4g}", "intercept")
            )
        rows += prior_table.baseline_rows(
            priors, "baseline log slope in log time", scale.typical_log_slope, LOG_SLOPE_SD
        )
        default_size = scale.spread / LOGISTIC_SPREAD
        for sampled, sds in zip(self.levels(scale.spread), self.sds):
            rows += sampled.prior_rows([target for target, _ in sds], priors, default_size)
        if self.groups.on_grid is not None:
            for (target, named), column_scale in zip(self.sds[len(self.groups.sampled)], self.groups.on_grid.scale):
                rows.append(prior_table.sd_row(target, named, priors, default_size / column_scale))
            loading = prior_table.normal(0, _loading_sd(scale.spread, priors))
            rows += [PriorRow(LOADING + where, loading, "effect_sd_shape, effect_sd_rate") for where in of_causes[1:]]
        rows += self._rows_of_families(scale, priors)
        n_correlated = max((max(correlated_sets(own.is_free)) for own in self.groups.hierarchy.groupings), default=1)
        return rows + prior_table.effect_law_rows(priors, n_correlated, assumptions.random_effects == "dp")
