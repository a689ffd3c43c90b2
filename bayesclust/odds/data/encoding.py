"""The encoding of an odds model: the data, designs and coefficient layout that its fits and posteriors read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust.data.choices import Choices
from bayesclust.data.encoding import Encoding
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.random_terms import random_design
from bayesclust.data.limits import check_limit
from bayesclust.data.observed_rows import OutcomeColumns
from bayesclust.data.unobserved import RiskGroups
from bayesclust.data.whitening import whiten
from bayesclust.odds.data.coded_rows import OddsData, read_data
from bayesclust.odds.data.layout import Layout, mixed_layout, robust_layouts
from bayesclust.odds.data.specification import Arguments, Specification
from frequentist.arrays import Array, rows_by_group, within_clusters
from frequentist.numerics.links import LINKS, Link


@dataclass(frozen=True)
class RandomPart:
    """The random terms. The solver uses ``design.values @ transform``, whose columns are orthonormal in mean square."""

    design: Design
    transform: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class OddsEncoding(Encoding):
    """An odds model's rows and coefficients.

    Attributes
    ----------
    arguments, data
        What the user gave, and the rows as they were coded.
    is_robust
        Whether a fit conditions the cluster effect away, and so estimates only contrasts within clusters.
    layout
        The coefficients that are reported.
    nuisance
        The main effects that cancel from such a fit, which only a posterior estimates.
    transform : (coefficients, coefficients)
        Maps the solver's (whitened) coefficients to the user's.
    whitened : (rows, coefficients)
        The solver's design.
    random
        The random terms of `MixedOdds`, if it has any.
    """

    arguments: Arguments
    data: OddsData
    is_robust: bool
    layout: Layout
    nuisance: Layout
    transform: Array
    whitened: Array
    random: RandomPart | None

    @property
    def has_random_effects(self) -> bool:
        """Whether the model has a cluster effect."""
        return self.is_robust or self.random is not None

    @property
    def unit_of_row(self) -> Array:
        """Each row's cluster."""
        return self.data.follow_up.cluster

    @property
    def risk_link(self) -> str:
        """The link's name."""
        return self.arguments.link or "logit"

    @property
    def link(self) -> Link:
        """The link."""
        return LINKS[self.risk_link]

    @property
    def panel_columns(self) -> list[str]:
        """The columns of studies and event types."""
        return self.data.cells.columns

    @property
    def n_covariances(self) -> int:
        """The number of random-effect covariances: one, or one for each study that is fitted separately."""
        return _n_separate_fits(self.arguments, self.data)

    @property
    def has_competing_events(self) -> bool:
        """Whether some rows end in an event of another cause than the one that is modelled."""
        return self.outcome.n_causes > 1

    @cached_property
    def cells_at_risk(self) -> RiskGroups:
        """When each event type of each study had nobody at risk."""
        cells = self.data.cells
        keys = cells.keys(np.arange(len(cells)))
        labels = [row[0] if len(row) == 1 else ", ".join(map(str, row)) for row in keys.to_numpy(object)]
        return RiskGroups.of(self.outcome, self.data.cell, " and ".join(keys).replace("_", " "), labels)

    def default_times(self) -> Array:
        """Return the model's own times."""
        return self.data.times

    def with_cause(self, keys: pd.DataFrame) -> pd.DataFrame:
        """Return a table's `keys` with the column ``cause``, if the model was given ``causes=``."""
        if not self.causes:
            return keys
        return keys.assign(cause=pd.Series([self.causes[0]] * len(keys), keys.index, dtype=object))

    def covariance_of(self, cell: Array) -> Array:
        """Return which covariance the rows in these cells have."""
        return self.data.cells.study_of(cell) if self.n_covariances > 1 else np.zeros_like(cell)

    def separate_coefficients(self) -> list[Array]:
        """Return the coefficients of each study that is fitted separately; or all of them, as one set."""
        return _separate_coefficients(self.layout, self.n_covariances)

    def posterior_design(self, values: Array, cell: Array) -> Array:
        """Return the columns of a posterior's coefficients: the layout's, the nuisance layout's, and a constant."""
        layouts = (self.layout, self.nuisance)
        return np.column_stack([*(layout.expand(values, cell) for layout in layouts), np.ones(len(cell))])

    def random_rows(self) -> Array:
        """Return the whitened random design (rows, terms), or an intercept if the model states none."""
        if self.random is None:
            return np.ones((len(self.outcome), 1))
        return self.random.design.values @ self.random.transform


def encode_robust(specification: Specification, choices: Choices) -> OddsEncoding:
    """Encode `RobustOdds`. Its solver's design is centred within clusters, as the conditional score sees it."""
    data = read_data(specification, choices, models_risk=False)
    if data.sizes.max() < 2:
        raise DataError(
            f"Every value of {specification.arguments.cluster!r} has one row, so there is nothing to compare within"
            " clusters."
        )
    layout, nuisance = robust_layouts(data, specification.arguments.by_event)
    _check_size(layout, data)
    columns = layout.own_columns()
    centred = within_clusters(columns, data.follow_up.cluster)

    def whitening() -> Array:
        remedy = "Remove a term, leave it out of by_event, or use MixedOdds."
        size = np.sqrt((columns**2).mean(axis=0))
        return whiten(centred, layout.names(), where=" within clusters", remedy=remedy, size=size)

    transform = choices.array("transform", whitening)
    warnings = []
    dropped = [data.design.terms[column] for column in np.setdiff1d(nuisance.column, layout.column)]
    if dropped:
        warnings.append(
            DataWarning(
                f"{listing(dropped)} is constant within every cluster, so only its interactions are estimated."
                " MixedOdds gives its own effect."
            )
        )
    return _encoding(
        specification,
        choices,
        data,
        layout,
        transform,
        centred,
        nuisance=nuisance,
        warnings=tuple(warnings),
        is_robust=True,
    )


def encode_mixed(specification: Specification, choices: Choices) -> OddsEncoding:
    """Encode `MixedOdds`. Only its unpenalised columns are whitened, so that each penalty stays a plain ridge."""
    arguments = specification.arguments
    data = read_data(specification, choices, models_risk=True)
    late = data.times[data.times > data.horizon.time]
    if len(late):
        raise DataError(
            f"Follow-up in {data.horizon.group} ends at {data.horizon.time:g}, before times {listing(late)}. "
            f"Use times up to {data.horizon.time:g}."
        )
    layout = mixed_layout(data, arguments.by_event, arguments.pooling)
    if not len(layout):
        raise DataError("The formula has no terms. Keep at least the intercept.")
    _check_size(layout, data)
    columns = layout.own_columns()

    def whitening() -> Array:
        remedy = "Remove a term, or share it through by_event= or pooling=."
        names = np.array(layout.names())
        found = np.eye(len(layout))
        for own in _separate_coefficients(layout, _n_separate_fits(arguments, data)):
            unpenalised = own[~layout.is_penalised[own]]
            found[np.ix_(unpenalised, unpenalised)] = whiten(
                columns[:, unpenalised], names[unpenalised].tolist(), remedy=remedy
            )
        return found

    transform = choices.array("transform", whitening)
    random = None
    if specification.random is not None:
        design = random_design(specification.random, specification.table, choices)
        random = RandomPart(design, choices.array("random transform", lambda: whiten(design.values, design.names)))
        n_terms = len(design.names)
        n_entries = _n_separate_fits(arguments, data) * n_terms * (n_terms + 1) // 2
        remedy = "That counts the random terms' variances and covariances. Use fewer times or random terms."
        check_limit("coefficients over all times", n_entries * len(data.times), remedy)
    return _encoding(specification, choices, data, layout, transform, columns, nuisance=Layout(data, []), random=random)


def _n_separate_fits(arguments: Arguments, data: OddsData) -> int:
    return data.cells.n_studies if arguments.pooling == "separate" else 1


def _separate_coefficients(layout: Layout, n_fits: int) -> list[Array]:
    if n_fits == 1:
        return [np.arange(len(layout))]
    return rows_by_group(np.array([coefficient.study for coefficient in layout.coefficients]))


def _check_size(layout: Layout, data: OddsData) -> None:
    check_limit("coefficients over all times", len(layout) * len(data.times), "Use fewer times or knots.")


def _encoding(
    specification: Specification,
    choices: Choices,
    data: OddsData,
    layout: Layout,
    transform: Array,
    columns: Array,
    *,
    nuisance: Layout,
    random: RandomPart | None = None,
    warnings: tuple[FitWarning, ...] = (),
    is_robust: bool = False,
) -> OddsEncoding:
    outcome = data.follow_up.outcome
    counts = {"rows": len(outcome), "clusters": len(data.sizes), "events": int((outcome.cause == 1).sum())}
    if data.cells.n_studies > 1:
        counts["studies"] = data.cells.n_studies
    return OddsEncoding(
        source=specification.source,
        choices=choices,
        outcome=outcome,
        table=specification.table,
        outcome_columns=OutcomeColumns(
            formula=specification.formula,
            options=specification.options,
            fitted=specification.table,
            cluster=[name for name in (data.cells.study_column, specification.arguments.cluster) if name is not None],
            # With event types a person has a row for each, and those are no history.
            subject=specification.arguments.subject if data.cells.n_types == 1 else None,
            stated=data.cells.columns,
        ),
        time_name=specification.formula.time_name,
        designs={"fixed": data.design},
        counts=counts,
        unit_labels=data.cluster_labels,
        own_warnings=warnings if data.censoring_design is None else (*warnings, *data.censoring_design.warnings),
        causes=() if specification.arguments.cause is None else (specification.arguments.cause,),
        arguments=specification.arguments,
        data=data,
        is_robust=is_robust,
        layout=layout,
        nuisance=nuisance,
        transform=transform,
        whitened=columns @ transform,
        random=random,
    )
