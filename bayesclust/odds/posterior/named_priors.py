"""The terms of an odds model that a prior can name, and the priors in force."""

from dataclasses import dataclass

import numpy as np

from bayesclust._problems import DataError
from bayesclust.bayes import prior_table
from bayesclust.bayes.named_terms import LinearTerms, NamedPrior, Target, named_priors
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.settings import Assumptions, Priors
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.posterior.graph_priors import LOG_SLOPE_SD, LOWER_BOUND_SHAPES, MULTIPLIER_SD_SHAPE, OddsPriorData
from bayesclust.odds.posterior.prior_columns import PriorColumns
from frequentist.arrays import Array

SPREAD = "between studies"


@dataclass(frozen=True)
class OddsTerms:
    """The coefficients and sds, with their named priors.

    Attributes
    ----------
    coefficients
        The layout's, in the coordinates of a constant and the prior's columns.
    times : (coefficients,)
        The time at which each has its prior.
    effect_names, sds
        The random terms, and the named prior of each one's sd. Both are empty if the posterior has no random effect.
    effect_unit : (terms,)
        The sd, in the user's units, with which each random term moves the predictor by about 1.
    group, outer_sds
        The name of those terms' grouping, if it is the formula's; and the named priors of each other level's sds.
    spread
        The named prior of the spread between studies.
    """

    coefficients: LinearTerms
    times: Array
    effect_names: list[str]
    sds: tuple[NamedPrior | None, ...]
    effect_unit: Array
    group: str | None
    outer_sds: tuple[tuple[NamedPrior | None, ...], ...]
    spread: NamedPrior | None

    @classmethod
    def of(cls, encoding: OddsEncoding, assumptions: Assumptions, columns: PriorColumns, centre: float) -> "OddsTerms":
        """Match the named priors to the terms. `centre` is the time at which the splines are zero."""
        priors = assumptions.priors
        layout = encoding.layout
        effect_names = ["Intercept"]
        effect_unit = np.ones(1)
        group = None
        outer = encoding.levels[:-1]
        if encoding.random is not None:
            effect_names = encoding.random.names
            effect_unit = encoding.random.effect_unit
            group = encoding.random.name
        if assumptions.random_effects is None:
            effect_names = []
            outer = ()

        targets = _coefficient_targets(encoding)
        spreads = [Target.sd_of(SPREAD)] if columns.n_deviations else []
        sds = [Target.sd_of(name, group=group) for name in effect_names]
        sds += [Target.sd_of(name, group=level.name) for level in outer for name in level.names]
        named = named_priors(priors.terms, [*targets, *sds, *spreads])
        of_coefficients = named[: len(layout)]
        of_sds = named[len(layout) : len(layout) + len(effect_names)]
        of_outer = named[len(layout) + len(effect_names) :]

        for target, own, coefficient in zip(targets, of_coefficients, layout.coefficients):
            if (
                own is not None
                and columns.n_deviations
                and coefficient.study is not None
                and target.term != "Intercept"
            ):
                raise DataError(
                    f"A prior on {target.label!r} would replace the one by which partial_pooling joins the studies."
                    " Give the term pooling='shared', or leave out one of the two."
                )

        sd = np.append(priors.intercept, np.full(columns.values.shape[1], priors.coefficient))
        sd[len(sd) - columns.n_deviations :] *= priors.study_spread
        to_user = columns.to_user[: len(layout)]
        mean = np.zeros(len(sd))
        mean[0] -= encoding.data.offset.mean()
        coefficients = LinearTerms(targets, of_coefficients, to_user, np.zeros(len(layout)), mean, sd)
        times = np.array(
            [centre if own is None or own.prior.time is None else own.prior.time for own in of_coefficients]
        )
        if (times <= 0).any():
            raise DataError("The posterior works in log time, so a prior's time must be above 0.")
        outer_sds = tuple(tuple(of_outer[level.terms]) for level in outer)
        spread = named[-1] if spreads else None
        return cls(coefficients, times, effect_names, tuple(of_sds), effect_unit, group, outer_sds, spread)

    def rows(self, data: OddsPriorData, assumptions: Assumptions) -> list[PriorRow]:
        """Describe every prior in force."""
        priors = assumptions.priors
        rows = prior_table.coefficient_rows(
            self.coefficients, "coefficient", has_intercept=True, times=self.times.tolist()
        )
        smooths = dict.fromkeys(target.label for target in self.coefficients.targets if target.kind == "smooth")
        rows += [
            prior_table.smoothing_row(f"{label}, curved part", priors.smooth, priors, "smooth") for label in smooths
        ]
        if data.n_columns:
            rows.append(prior_table.smoothing_row("trends in time", priors.time_trend, priors, "time_trend"))
            rows.append(prior_table.smoothing_row("bends in time", priors.time_roughness, priors, "time_roughness"))
        if self.spread is not None:
            rows.append(PriorRow(f"sd({SPREAD})", str(self.spread.prior), "terms"))
        elif data.n_deviations:
            rows.append(PriorRow(f"sd({SPREAD})", f"HalfNormal(sigma={priors.study_spread:g})", "study_spread"))
        rows.append(PriorRow("average predictor", prior_table.normal(0, priors.intercept), "intercept"))
        rows += prior_table.baseline_rows(
            priors, "baseline log slope in log time", data.typical_log_slope, LOG_SLOPE_SD
        )
        return rows + self._effect_rows(data, assumptions) + _competing_rows(data, priors)

    def _effect_rows(self, data: OddsPriorData, assumptions: Assumptions) -> list[PriorRow]:
        priors = assumptions.priors
        is_whitened = max(data.correlated_sets) > 1 and data.to_whitened is None
        rows = []
        for name, named, unit in zip(self.effect_names, self.sds, self.effect_unit):
            target = Target.sd_of(f"{name}, whitened" if is_whitened else name, group=self.group)
            row = prior_table.sd_row(target, named, priors, 1.0 if is_whitened else unit)
            rows.append(row._replace(prior=f"{row.prior} at the median event time") if data.has_varying_effect else row)
        rows += prior_table.effect_law_rows(
            priors, max(data.correlated_sets) if self.sds else 0, assumptions.random_effects == "dp"
        )
        if data.n_means:
            rows.append(PriorRow("cluster means, whitened", prior_table.normal(0, priors.coefficient), "coefficient"))
        if data.has_varying_effect:
            gamma = f"Gamma(alpha={MULTIPLIER_SD_SHAPE:g}, beta={MULTIPLIER_SD_SHAPE / priors.effect_drift:.3g})"
            rows += [
                PriorRow("log slope multiplier, loading", prior_table.normal(0, priors.effect_drift), "effect_drift"),
                PriorRow("log slope multiplier, residual sd", gamma, "effect_drift"),
            ]
        if data.has_lower_bound:
            rows.append(
                PriorRow(
                    "cluster slope, lower bound", "Beta(alpha={:g}, beta={:g})".format(*LOWER_BOUND_SHAPES), "fixed"
                )
            )
            rows.append(
                PriorRow("level shift at the lower bound", prior_table.normal(0, priors.coefficient), "coefficient")
            )
        return rows


def _competing_rows(data: OddsPriorData, priors: Priors) -> list[PriorRow]:
    if data.competing is None:
        return []
    rows = [PriorRow("competing events, average predictor", prior_table.normal(0, priors.intercept), "intercept")]
    if data.n_columns:
        of_terms = prior_table.normal(0, priors.coefficient)
        rows.append(PriorRow("competing events, whitened terms", of_terms, "coefficient"))
    slope, roughness = prior_table.baseline_rows(
        priors, "competing events, log slope in log time", data.competing.typical_log_slope, LOG_SLOPE_SD
    )
    return [*rows, slope, roughness._replace(term="competing events, roughness")]


def _coefficient_targets(encoding: OddsEncoding) -> list[Target]:
    layout = encoding.layout
    keys = layout.keys()
    targets = []
    for place, term in enumerate(layout.terms):
        labels = (keys["event_type"][place], keys["study"][place])
        targets.append(
            Target(
                column=str(keys["term"][place]),
                term=term,
                where="".join(f" [{label}]" for label in labels if label is not None),
                kind="smooth" if term in encoding.data.design.smooths else "coefficient",
                varies_in_time=not layout.is_constant[place],
            )
        )
    return targets
