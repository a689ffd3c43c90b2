"""The encoding of an odds model: the data, designs and coefficient layout that its fits and posteriors read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust.data.choices import Choices
from bayesclust.data.encoding import Encoding
from bayesclust.data.formula.smooths import SmoothForm
from bayesclust.data.limits import check_limit
from bayesclust.data.observed_rows import OutcomeColumns
from bayesclust.data.unobserved import RiskGroups
from bayesclust.data.whitening import whiten
from bayesclust.odds.data.coded_rows import OddsData, read_data
from bayesclust.odds.data.layout import Layout, mixed_layout, robust_layouts
from bayesclust.odds.data.levels import RandomPart, level_of_clusters, levels_of_groupings
from bayesclust.odds.data.specification import Arguments, Specification
from frequentist.arrays import Array, rows_by_group, within_clusters
from frequentist.numerics.links import LINKS, Link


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
    levels
        The groups of `MixedOdds` that have random effects, from the fewest to the most.
    """

    arguments: Arguments
    data: OddsData
    is_robust: bool
    layout: Layout
    nuisance: Layout
    transform: Array
    whitened: Array
    levels: tuple[RandomPart, ...]

    @property
    def random(self) -> RandomPart | None:
        """The innermost level, if there is any. A posterior sums its first effect over a grid."""
        return self.levels[-1] if self.levels else None

    @property
    def innermost_group(self) -> Array:
        """Each row's group at that level, or else its cluster."""
        return self.data.follow_up.cluster if self.random is None else self.random.group

    @property
    def has_bar_terms(self) -> bool:
        """Whether the formula names the groups."""
        return bool(self.data.groupings)

    @property
    def random_is_free(self) -> Array:
        """Mark the entries of all the random terms' covariance that may differ from zero, on and below its diagonal."""
        return block_diag(np.zeros((0, 0)), *[level.is_free for level in self.levels]) > 0

    @property
    def random_transform(self) -> Array:
        """The map from the solver's random effects to the user's, for all the levels."""
        return block_diag(*[level.transform for level in self.levels])

    def facts(self) -> dict[str, str]:
        """Add the numbers of groups."""
        groups = ", ".join(f"{len(level.labels):,} of {level.name}" for level in self.levels)
        return super().facts() | ({"Groups": groups} if self.has_bar_terms else {})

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
        """Return the whitened random design of all the levels (rows, terms), or an intercept if there is none."""
        if not self.levels:
            return np.ones((len(self.outcome), 1))
        return np.hstack([level.whitened for level in self.levels])

    def innermost(self, random: Array) -> Array:
        """Return the innermost level's columns of a `random` design (rows, terms)."""
        return random if self.random is None else random[:, self.random.terms]


def encode_robust(specification: Specification, choices: Choices, smooths: SmoothForm = "penalised") -> OddsEncoding:
    """Encode `RobustOdds`. Its solver's design is centred within clusters, as the conditional score sees it.

    Columns with a roughness penalty are only scaled, so that the penalty stays diagonal.
    """
    data = read_data(specification, choices, models_risk=False, smooths=smooths)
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
        found = np.diag(1 / np.where(size > 0, size, 1.0))
        free = np.flatnonzero(~layout.has_roughness_penalty)
        names = np.array(layout.names())[free].tolist()
        found[np.ix_(free, free)] = whiten(
            centred[:, free], names, where=" within clusters", remedy=remedy, size=size[free]
        )
        return found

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
    data = read_data(specification, choices, models_risk=True, smooths="natural")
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
    levels = levels_of_groupings(data.groupings, choices)
    levels = levels or level_of_clusters(specification, choices, data.follow_up.cluster, data.cluster_labels)
    if len(levels) > 1 and _n_separate_fits(arguments, data) > 1:
        raise DataError(
            "pooling='separate' does not go with several groupings. Use pooling='distinct', which shares only their"
            " covariances between the studies, or fit each study on its own."
        )
    n_terms = sum(len(level.names) for level in levels)
    n_entries = _n_separate_fits(arguments, data) * n_terms * (n_terms + 1) // 2
    remedy = "That counts the random terms' variances and covariances. Use fewer times or random terms."
    check_limit("coefficients over all times", n_entries * len(data.times), remedy)
    return _encoding(specification, choices, data, layout, transform, columns, nuisance=Layout(data, []), levels=levels)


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
    levels: tuple[RandomPart, ...] = (),
    warnings: tuple[FitWarning, ...] = (),
    is_robust: bool = False,
) -> OddsEncoding:
    outcome = data.follow_up.outcome
    counts = {"rows": len(outcome), "clusters": len(data.sizes), "events": int((outcome.cause == 1).sum())}
    if data.cells.n_studies > 1:
        counts["studies"] = data.cells.n_studies
    ids = data.groupings[data.nested[0]].columns if data.groupings else [specification.arguments.cluster]
    return OddsEncoding(
        source=specification.source,
        choices=choices,
        outcome=outcome,
        table=specification.table,
        outcome_columns=OutcomeColumns(
            formula=specification.formula,
            options=specification.options,
            fitted=specification.table,
            cluster=[name for name in dict.fromkeys([data.cells.study_column, *ids]) if name is not None],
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
        levels=levels,
    )
