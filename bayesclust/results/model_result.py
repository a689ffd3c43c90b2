"""What a result can do while it has its model's encoded data: smooths, terms by name, and a check of a saved file."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from bayesclust._options import name_list, number, numbers, one_of, proportion, public_call, suggestion
from bayesclust._problems import DataError, DataWarning, listing, warn
from bayesclust._types import Json, Numbers
from bayesclust.data.encoding import Encoding
from bayesclust.data.formula.design import Curve
from bayesclust.data.formula.term_names import label_for, spelling
from bayesclust.results import heterogeneity
from bayesclust.results.base import Result
from bayesclust.results.checks import TOLERATED_BIAS
from bayesclust.results.constancy import TRANSFORMS
from bayesclust.results.files import netcdf
from bayesclust.results.files.singletons import Singletons
from bayesclust.results.groups import Groups
from bayesclust.results.influence import Pulls, influence_table
from bayesclust.results.quantity import Draws, Quantity, crossed, key_index, stack, visible
from bayesclust.results.ratios import RatioRule
from bayesclust.results.report.levels import Counted, describe_design
from bayesclust.results.smoothness import Smoothness, smoothness_row, smoothness_table
from bayesclust.results.state import State
from bayesclust.results.terms import Scope, rows_named
from frequentist.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.plots.canvas import GivenAxes

E = TypeVar("E", bound=Encoding)

# Tolerance between a recomputed estimate and the stored one, relative to its magnitude plus its standard error.
RESTORE_TOLERANCE = 1e-6
# Number of points at which a smooth is plotted, and the default maximum number of panels.
CURVE_POINTS = 120
MOST_CURVE_PANELS = 24
# The most marks in a rug, and the most groups in a forest.
RUG_MARKS = 1000
MOST_GROUPS_IN_A_FOREST = 100


class ModelResult(Result, Generic[E]):
    """A result with its model's encoded data. Each model's result class gives its coefficients and variance terms."""

    def __init__(self, encoding: E, state: State, groups: Groups | None = None) -> None:
        self._encoding = encoding
        self._state = state
        self._groups = groups

    @cached_property
    def _draws(self) -> Draws:
        return self._state.draws()

    @abstractmethod
    def _coefficients(self, times: Numbers | None = None) -> Quantity:
        """Return every coefficient, with its formula term in ``_term`` and its design's name in ``_design``."""

    @abstractmethod
    def _variances(self, times: Numbers | None = None) -> list[Quantity]:
        """Return the variance terms."""

    @abstractmethod
    def _estimand(self) -> str:
        """Return "conditional" if the coefficients hold a random effect fixed, and else "marginal"."""

    @abstractmethod
    def _effect_axis(self) -> str:
        """Return the axis label for the coefficients."""

    @abstractmethod
    def _ratio_rules(self) -> list[RatioRule]:
        """Return which ratio each coefficient is the log of."""

    @abstractmethod
    def _counted(self, design: str) -> Counted | None:
        """Return the people and events in the rows of the design of this name; None if it is not of an event."""

    @abstractmethod
    def _run_facts(self) -> dict[str, str]:
        """Return the printed lines about the fit's convergence or the sampler's run."""

    def _coefficient_times(self) -> Array | None:
        """Return the times at which coefficients are reported; None if they do not vary with time."""
        return None

    @property
    def missing(self) -> dict[str, int]:
        """The number of missing values in each column, for which rows were dropped."""
        return self._encoding.source.missing

    def _heading(self) -> tuple[str, dict[str, str]]:
        facts = self._encoding.facts() | self._run_facts()
        labels = dict.fromkeys(smooth.label for _, smooth in self._smooths())
        if labels:
            facts["Smooths"] = f"{', '.join(labels)}; see curve(), plot_curve() and smooths()"
        return f"{self._encoding.source.model}: {self._label}", facts

    @cached_property
    def _described_designs(self) -> dict[str, Json]:
        return {name: describe_design(design, self._counted(name)) for name, design in self._encoding.designs.items()}

    def _about(self) -> netcdf.About:
        encoding = self._encoding
        return netcdf.About(
            model=encoding.source.model,
            facts=encoding.facts(),
            estimand=self._estimand(),
            link=encoding.risk_link,
            axes={"time": encoding.time_name, "effect": self._effect_axis()},
            outcomes=encoding.outcome_digest,
            endings=encoding.endings_digest,
            ratios=self._ratio_rules(),
            designs=self._described_designs,
        )

    def _record(self) -> netcdf.Record:
        title, heading = self._heading()
        return netcdf.Record(
            state=self._state,
            about=self._about(),
            title=title,
            heading=heading,
            fingerprint=self._encoding.source.fingerprint,
            choices=self._encoding.choices.stored,
            summary=self._summary(),
            curves=self._curves(),
            groups=self._groups,
            singletons=Singletons.of(self._encoding),
            ids=self._encoding.text_ids(),
        )

    @classmethod
    def _restored(cls, encoding: E, record: netcdf.Record) -> Self:
        """Return the result that a file holds, recomputing whatever the file leaves out."""
        return cls(encoding, record.state)

    def _check_against(self, record: netcdf.Record) -> None:
        """Refuse a file whose parameters, under this encoding, do not reproduce its stored estimates.

        Parameters are stored by position, so a change in the order of a design's columns would otherwise swap them.
        """
        try:
            differing = _differing_terms(self._summary(), record.summary)
            differing += _differing_terms(self._curves(), record.curves)
        except (ValueError, IndexError, KeyError):
            # The parameters do not even have this encoding's shape.
            differing = list(record.summary.keys["term"]) + list(record.curves.keys["term"])
        if differing:
            raise DataError(
                f"This model does not reproduce the file's estimates of {listing(differing)}, so its predictions would"
                " be wrong. bayesclust.load gives the summaries as they were saved; for the rest, fit again."
            )

    def _summary(self, times: Numbers | None = None) -> Quantity:
        coefficients = self._coefficients(times)
        summary = stack([coefficients.select(~self._is_smooth(coefficients)), *self._variances(times)])
        return self._state.with_intervals(summary)

    def _without_errors_where_separated(self, coefficients: Quantity) -> Quantity:
        """Return coefficients with no error, interval or p-value for those whose estimates are infinite."""
        return coefficients.without_errors_for(self._state.facts.separated)

    def _smooths(self) -> list[tuple[str, Curve]]:
        """Return each smooth and ``tv()`` term, with the name of its design."""
        designs = self._encoding.designs
        return [(name, smooth) for name, design in designs.items() for smooth in design.curves.values()]

    def _is_smooth(self, coefficients: Quantity) -> pd.Series:
        return coefficients.keys["_term"].isin([smooth.label for _, smooth in self._smooths()])

    def _curve(
        self, name: str, at: Numbers | None, reference: float | None, times: Numbers | None, count: int = 25
    ) -> Quantity:
        """Return ``s(at) - s(reference)``, or ``tv()`` at the times `at`; by default `count` across the data."""
        if times is not None and self._coefficient_times() is None:
            if at is not None or all(smooth.reference is not None for smooth in self._smooths_named(name)):
                raise DataError("times= is for a tv() term, in place of at=. This smooth does not vary with time.")
            at, times = times, None
        coefficients = self._coefficients(times)
        scope, name = Scope.read(name, coefficients.keys)
        coefficients = coefficients.select(scope.covers(coefficients.keys))
        found = []
        for design, smooth in self._smooths():
            if not smooth.answers_to(name):
                continue
            grid = np.linspace(smooth.quantiles[0], smooth.quantiles[-1], count) if at is None else numbers("at", at)
            base = smooth.reference if reference is None else number("reference", reference)
            differences = smooth.differences(grid, base)
            is_own = (coefficients.keys["_term"] == smooth.label) & (coefficients.keys["_design"] == design)
            own = coefficients.select(is_own)
            # Each time, study or subgroup has a curve of its own.
            for rows in own.groups(["term"]) if len(own) else []:
                keys = own.keys.iloc[rows[:1]].assign(term=smooth.label)
                keys = crossed(keys, "at", grid).assign(reference=np.nan if base is None else base)
                found.append(own.derived(keys, own.values[:, rows] @ differences.T))
        if not found:
            raise self._no_smooth(name)
        return stack(found)

    def _no_smooth(self, name: str) -> DataError:
        known = dict.fromkeys(smooth.name for _, smooth in self._smooths())
        return DataError(f"The formula has no smooth s({name}). {suggestion(name, known)}")

    def _smooths_named(self, term: str) -> list[Curve]:
        _, name = Scope.read(term, self._coefficients().keys)
        found = [smooth for _, smooth in self._smooths() if smooth.answers_to(name)]
        if not found:
            raise self._no_smooth(name)
        return found

    def _curves(self) -> Quantity:
        points = {}
        for _, smooth in self._smooths():
            # A variable can have a smooth in one part of a model, and a tv() term in another.
            name = f"tv({smooth.name})" if smooth.reference is None else f"s({smooth.name})"
            points[name] = np.setdiff1d(smooth.quantiles[1:-1], [smooth.reference or 0.0])
        found = [self._curve(name, at, None, None) for name, at in points.items() if len(at)]
        return stack(found) if found else self._coefficients().select(np.zeros(0, int))

    @public_call
    def curve(
        self,
        term: str,
        *,
        at: Numbers | None = None,
        reference: float | None = None,
        times: Numbers | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return a smooth, as differences from its value at one point; or a coefficient that changes with time.

        Parameters
        ----------
        term
            The variable x of a term ``s(x)`` or ``tv(x)``. Each level of a factor has a curve, named in ``term``.
        at
            Values of x, or for ``tv(x)`` times; by default 25, across the data.
        reference
            The value of x to take differences from; by default its median. By default ``tv(x)`` has none.
        times
            For the odds models, the times; by default the model's. For ``tv(x)``, the same as `at`.
        level, simultaneous
            The intervals' coverage, and whether it holds at all times at once.

        Returns
        -------
        pandas.DataFrame
            With the columns ``at`` and ``reference``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ s(karno)", bc.datasets.veteran()).fit()
        >>> fit.curve("karno", at=[30], reference=60)["estimate"].round(1).tolist()
        [1.1]
        """
        return visible(self._curve(term, at, reference, times).table(level, simultaneous))

    @public_call
    def plot_curve(
        self,
        term: str,
        *,
        reference: float | None = None,
        times: Numbers | None = None,
        level: float = 0.95,
        ax: "GivenAxes" = None,
    ) -> "Figure":
        """Plot a smooth over its variable's whole range, above a rug of the data; or ``tv(x)`` over the events' times.

        Parameters
        ----------
        term, reference, level
            As in `curve`.
        times
            For the odds models, the panels' times. By default the model's; or, if that would take over 24 panels, its
            first, middle and last, and the legend says so.
        ax
            Matplotlib axes to draw on, one for each panel. A single one is divided among the panels.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ s(karno)", bc.datasets.veteran()).fit()
        >>> figure = fit.plot_curve("karno", reference=60)
        """
        from bayesclust.plots.estimates import plot_smooth
        from bayesclust.plots.style import colours

        table, variable, note, rugs = self._plotted_curve(term, reference, times, level)
        names = self._about().axes | {"variable": variable}
        return plot_smooth(
            table.assign(method=self._label), colours({self._label: self._label}), names, note, rugs, ax=ax
        )

    def _plotted_curve(
        self, term: str, reference: float | None, times: Numbers | None, level: float
    ) -> tuple[pd.DataFrame, str, str | None, dict[str, Array]]:
        """Return the table that `plot_curve` draws, its variable, any note on the times left out, and the rugs."""
        smooths = self._smooths_named(term)
        observed = np.concatenate([smooth.observed for smooth in smooths])
        # Half of the points follow the data, so that a skewed variable's curve is smooth where most rows are.
        shares = np.linspace(0, 1, CURVE_POINTS // 2)
        at = np.union1d(np.quantile(observed, shares), observed.min() + shares * np.ptp(observed))
        table = visible(self._curve(term, at, reference, times).table(level))
        note = None
        if times is None and "time" in table and len(table) > MOST_CURVE_PANELS * len(at):
            every_time = np.unique(table["time"])
            shown = np.unique(np.quantile(every_time, [0, 0.5, 1], method="nearest"))
            table = table[table["time"].isin(shown)]
            if len(shown) < len(every_time):
                note = f"{len(shown)} of the model's {len(every_time)} times; choose others with times="
        marks = np.linspace(0, 1, RUG_MARKS)
        rugs = {own.label: np.unique(np.quantile(own.observed, marks, method="nearest")) for own in smooths}
        variable = self._encoding.time_name if smooths[0].reference is None else smooths[0].name
        return table, variable, note, rugs

    def _smoothness(self) -> Sequence[Smoothness]:
        """Return what is known of each penalised curve beyond its coefficients."""
        return self._state.facts.smooths

    def smooths(self) -> pd.DataFrame:
        """Return each smooth's effective degrees of freedom, and the test that it is a straight line.

        For a ``tv()`` term, the test is that its coefficient is constant.

        Returns
        -------
        pandas.DataFrame
            With the columns ``edf``, ``null``, ``method``, ``statistic`` and ``p_value``. An ``edf`` of 1 is a straight
            line, and in ``tv()`` 2 is a steady trend. A posterior has Wald's test, from its draws.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ s(karno)", bc.datasets.veteran()).fit()
        >>> fit.smooths().columns.tolist()
        ['term', 'edf', 'null', 'method', 'statistic', 'p_value']
        """
        if not self._smooths():
            raise DataError("The formula has no smooth. Write s(x), or tv(x) for an effect that changes with time.")
        coefficients = self._coefficients()
        found = self._smoothness()
        rows = []
        for design, smooth in self._smooths():
            own = coefficients.select(
                (coefficients.keys["_term"] == smooth.label) & (coefficients.keys["_design"] == design)
            )
            for curve in own.groups(["term"]) if len(own) else []:
                rows.append(smoothness_row(own.select(curve), smooth.n_straight, smooth.is_penalised, found))
        return smoothness_table(rows)

    def _penalised_away(self, tested: Quantity) -> float:
        """Count the `tested` coefficients that their curves' penalties leave no freedom.

        A curve counts its edf, and up to one more for the choice of its size, much as in Wood (2013).
        """
        total = 0.0
        for design, smooth in self._smooths() if self._state.kind != "bootstrap" else []:
            own = tested.select((tested.keys["_term"] == smooth.label) & (tested.keys["_design"] == design))
            for curve in own.groups(["term"]) if smooth.is_penalised and len(own) else []:
                _, cells = smoothness_row(own.select(curve), smooth.n_straight, True, self._smoothness())
                edf = float(str(cells["edf"]))
                total += np.nan_to_num(max(len(curve) - edf - min(edf - smooth.n_straight, 1.0), 0.0))
        return float(total)

    def _random_effects(self, level: float, group: str | None, total: bool) -> pd.DataFrame:
        """Return the table of `random_effects`, with or without its ranks."""
        raise DataError("This fit estimates no random effect. Write one in the formula, as in (1 | centre).")

    @public_call
    def random_effects(self, level: float = 0.95, *, group: str | None = None, total: bool = False) -> pd.DataFrame:
        """Return each group's or subject's own random effects, given its outcomes, and its rank.

        With late entry, 0 is the mean at the time's origin, and the families that entered tend to lie below it.

        Parameters
        ----------
        level
            The intervals' coverage.
        group
            One of the model's groupings; by default all, from the outermost.
        total
            Whether to add each term's coefficient, which gives the term's whole effect in that group.

        Returns
        -------
        pandas.DataFrame
            Indexed by id, with a row for each random ``term``. ``rank`` counts from the lowest effect, and has the
            interval ``rank_lower`` to ``rank_upper``. A fit of `MixedOdds` gives conditional modes at each ``time``.
            There, and for the subjects of a joint fit, ``se`` takes the parameters as known. An effect that changes
            with time in a posterior is taken at the median event time. What cluster means explain is left out. An
            effect that competing causes share is that on the first.

        Raises
        ------
        DataError
            If the result has no random effect.

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.MixedOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
        >>> model.fit().random_effects().columns.tolist()
        ['term', 'time', 'estimate', 'se', 'lower', 'upper', 'rank', 'rank_lower', 'rank_upper']
        """
        level = proportion("level", level)
        effects = self._random_effects(level, group, one_of("total", total, [False, True]))
        return heterogeneity.with_ranks(effects, level)

    def plot_random_effects(self, *, group: str | None = None, level: float = 0.95, ax: "GivenAxes" = None) -> "Figure":
        """Plot `random_effects` in order of size, with their intervals: a caterpillar plot for each term.

        Up to 30 groups are named on the axis. Of more, the five lowest and the five highest are named.

        Parameters
        ----------
        group, level
            As in `random_effects`.
        ax
            Matplotlib axes to draw on, one for each panel. A single one is divided among the panels.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.MixedOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
        >>> figure = model.fit().plot_random_effects()
        """
        from bayesclust.plots.effects import plot_caterpillar

        effects = self._random_effects(proportion("level", level), group, total=False)
        return plot_caterpillar(effects, self._label, self._unit_name, ax=ax)

    @public_call
    def plot_groups(
        self, term: str = "Intercept", *, group: str | None = None, level: float = 0.95, ax: "GivenAxes" = None
    ) -> "Figure":
        """Plot a forest of centres: a term's effect in each, above its mean effect and that in a new centre.

        Parameters
        ----------
        term
            A random term.
        group
            The grouping; by default the outermost that has the term.
        level
            The intervals' coverage.
        ax
            Matplotlib axes to draw on, one for each panel. A single one is divided among the panels.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.MixtureTransformation("Surv(start, stop, status) ~ trt + (1 | centre / id)", bc.datasets.cgd())
        >>> figure = model.fit().plot_groups()
        """
        from bayesclust.plots.effects import plot_groups

        level = proportion("level", level)
        summary = self._summary()
        sds = heterogeneity.sd_rows(summary, term, group)
        if group is None and "group" in sds.keys:
            group = next(iter(sds.keys["group"].dropna()), None)
        effects = self._random_effects(level, group, total=True)
        effects = effects[effects["term"] == term].rename_axis(group or effects.index.name)
        if effects.index.nunique() > MOST_GROUPS_IN_A_FOREST:
            raise DataError(
                f"A forest names at most {MOST_GROUPS_IN_A_FOREST} groups, and there are {effects.index.nunique():,}."
                " Use plot_random_effects()."
            )
        tables = heterogeneity.forest_tables(summary, effects, term, group, self._about().ratios, level)
        return plot_groups(*tables, self._label, self._effect_axis(), ax=ax)

    @property
    def _unit_name(self) -> str:
        """What the independent units are: "cluster", "subject" or "row"."""
        return "cluster" if self._groups is None else self._groups.unit

    @property
    def _units(self) -> pd.Index:
        """The units' ids. Rows whose index repeats a label are numbered instead."""
        labels = pd.Index(list(self._encoding.unit_labels), name=self._unit_name, tupleize_cols=False)
        return labels if labels.is_unique else pd.RangeIndex(len(labels), name=self._unit_name)

    @abstractmethod
    def _find_pulls(self) -> Pulls:
        """Return each unit's pull on each row of the summary."""

    @cached_property
    def _pulls(self) -> Pulls:
        return self._find_pulls()

    @public_call
    def influence(self, terms: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Return each cluster's pull on each estimate. With no clusters, that of each subject or row.

        A fit takes one Newton step from its estimate, as R's ``dfbeta`` does. That understates a large pull, so it is
        refitted without each of the five largest. A posterior reweights its draws, and gives the pull on its mean.

        Parameters
        ----------
        terms
            Some terms of `summary`, named as in `table`; by default all.

        Returns
        -------
        pandas.DataFrame
            Indexed by id, which with ``study=`` is text such as "1: 88". ``without`` is the ``estimate`` with that unit
            left out, ``pull`` is the difference, and ``pull_in_se`` is that in standard errors. ``method`` says how it
            was found. A coefficient that rests on one unit has no pulls, and a warning says so.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> pulls = fit.influence()
        >>> bool(pulls["pull_in_se"].abs().max() < 1)
        True
        """
        summary = self._summary()
        rows = rows_named(summary.keys.reset_index(drop=True), terms).index.to_numpy()
        alone = Singletons.of(self._encoding).among(list(summary.keys["term"].iloc[rows].unique()))
        if alone:
            warn(
                DataWarning(
                    f"{listing(alone)} rests on one {self._unit_name}, and has no estimate without it. So no pulls are"
                    " given for it."
                )
            )
        values = np.where(summary.keys["term"].isin(alone), np.nan, self._pulls.values)
        return influence_table(summary, replace(self._pulls, values=values), self._units, rows)

    @public_call
    def plot_influence(self, terms: str | Sequence[str] | None = None, *, ax: "GivenAxes" = None) -> "Figure":
        """Plot `influence`, with a panel for each term, and name the units that pull hardest.

        In the odds models, each unit is shown at the time at which its pull is largest.

        Parameters
        ----------
        terms
            As in `influence`.
        ax
            Matplotlib axes to draw on, one for each panel. A single one is divided among the panels.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> figure = fit.plot_influence()
        """
        from bayesclust.plots.effects import plot_pulls

        return plot_pulls(self.influence(terms), len(self._units), self._label, TOLERATED_BIAS, ax=ax)

    def _constancy(self, transform: str) -> pd.DataFrame:
        """Return the table of `test_constancy`."""
        raise DataError(
            "The score test starts from a maximum of the likelihood, which a posterior is not. Ask the model's fit()"
            " for it, or look at plot_predictive(by=)."
        )

    @public_call
    def test_constancy(self, transform: str = "km") -> pd.DataFrame:
        """Test whether the effects drift with time.

        In Cox's model this is the test of proportional hazards by Schoenfeld's residuals, as in R's ``cox.zph``; under
        another error law, it tests that law. A joint fit tests the hazard's coefficients and the associations. Those
        are score tests, and are robust if the fit has sandwich errors. The odds models estimate an effect at each of
        their times, so their fits and posteriors give Wald's test of the trend in those.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            The scale of time on which a linear trend is tested. "km" is the Kaplan-Meier risk.

        Returns
        -------
        pandas.DataFrame
            A test of each ``term``, and of "all terms", for each cause, event type and study. If a ``p_value`` is
            small in a hazard model, ``remedy`` has the ``tv()`` term to write in its place. Or put it in ``strata()``,
            or try other ``errors=``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> fit.test_constancy()["p_value"].round(4).tolist()
        [0.0003, 0.0003]
        """
        return self._constancy(one_of("transform", transform, TRANSFORMS))

    def _term(self, term: str, times: Numbers | None = None) -> Quantity:
        """Return the coefficients of a formula term, a smoothed variable, or one column."""
        coefficients = self._coefficients(times)
        scope, bare_name = Scope.read(term, coefficients.keys)
        coefficients = coefficients.select(scope.covers(coefficients.keys))
        keys = coefficients.keys
        name = label_for(bare_name, [*keys["_term"], *keys["term"]])
        rows = pd.Series(False, keys.index)
        for design, smooth in self._smooths():
            if smooth.answers_to(name):
                rows |= (keys["_design"] == design) & (keys["_term"] == smooth.label)
        rows |= ~self._is_smooth(coefficients) & (keys["_term"].map(spelling) == spelling(name))
        if not rows.any():
            rows = keys["term"].map(spelling) == spelling(name)
        if not rows.any():
            # Where x has no smooth, s(x) stands for x.
            rows = keys["_term"].map(spelling) == spelling(name.strip().removeprefix("s(").removesuffix(")"))
        if rows.any():
            return coefficients.select(rows)
        known = dict.fromkeys(coefficients.keys["_term"])
        raise DataError(f"The model has no term {term!r}. {suggestion(term, known)}")

    def _terms(self, terms: str | Sequence[str] | None, times: Numbers | None = None) -> dict[str, Quantity]:
        """Return the coefficients of one or more terms, under the formula's spelling of each."""
        names = name_list(terms)
        if not names:
            raise DataError("Name at least one term.")
        found: dict[str, Quantity] = {}
        for name in names:
            coefficients = self._term(name, times)
            _, bare_name = Scope.read(name, coefficients.keys)
            is_one_column = (coefficients.keys["term"] == label_for(bare_name, coefficients.keys["term"])).all()
            labels = coefficients.keys["term" if is_one_column else "_term"]
            for label in labels.unique():
                own = coefficients.select(labels == label)
                found[label] = stack([found[label], own]) if label in found and bare_name != name else own
        return found


def _differing_terms(computed: Quantity, stored: Quantity) -> list[str]:
    """Return the stored terms whose recomputed position or estimate differs."""
    if not len(computed) and not len(stored):
        return []
    if len(computed) != len(stored):
        return [*stored.keys["term"], *computed.keys["term"]]
    # A label may have been corrected since the file was written, so only a label that has moved indicates a swap.
    places = {label: place for place, label in enumerate(_labels(computed))}
    same_keys = [places.get(label, place) == place for place, label in enumerate(_labels(stored))]
    tolerance = RESTORE_TOLERANCE * np.nan_to_num(stored.se())
    same_values = np.isclose(computed.centre(), stored.centre(), rtol=RESTORE_TOLERANCE, atol=tolerance, equal_nan=True)
    return list(stored.keys["term"][~(same_values & same_keys)])


def _labels(quantity: Quantity) -> pd.Index:
    return key_index(quantity.keys[sorted(quantity.keys)])
