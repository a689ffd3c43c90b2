"""What a result can do while it has its model: smooths, terms by name, and tables by row of new data."""

import hashlib
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesclust._options import name_list, number, numbers, one_of, suggestion, suggests_keywords
from bayesclust._problems import DataError
from bayesclust.data.formula import restore
from bayesclust.data.frames import encode_labels
from bayesclust.data.limits import check_limit
from bayesclust.data.queries import Query, spread_of_events
from bayesclust.data.smooths import Smooth
from bayesclust.results import files
from bayesclust.results.base import Result, visible
from bayesclust.results.quantity import Draws, Quantity, crossed, stack
from bayesclust.results.state import State
from bayesclust.results.terms import spelling
from frequentist.arrays import Array, blocks
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import kaplan_meier

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A prediction from a posterior uses at most this many of its draws.
PREDICTION_DRAWS = 1000


class _About(files.About):
    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


class AttachedResult(Result):
    """A result with its model. Subclasses give the coefficients and variance terms as quantities."""

    _effect_axis: str

    def __init__(self, model: Any, state: State, groups: dict[str, Any] | None = None) -> None:
        self._model, self._state, self._groups = model, state, groups or None

    @cached_property
    def _draws(self) -> Draws:
        return self._state.draws()

    @abstractmethod
    def _coefficients(self, times: Any = None) -> Quantity:
        """Return every coefficient, with its formula term in ``_term`` and its design's name in ``_design``."""

    @abstractmethod
    def _variances(self, times: Any = None) -> list[Quantity]:
        """Return the variance terms."""

    @abstractmethod
    def _estimand(self) -> str:
        """Return "conditional" if the coefficients hold a random effect fixed, and else "marginal"."""

    @abstractmethod
    def _run_facts(self) -> dict[str, str]:
        """Return how the fit or the sampler went."""

    @property
    def missing(self) -> dict[str, int]:
        """The number of missing values in each column, for which rows were dropped."""
        return self._model._missing()

    def _heading(self) -> tuple[str, dict[str, str]]:
        facts = self._model._facts() | self._run_facts()
        if smooths := [smooth.label for _, smooth in self._smooths()]:
            facts["Smooths"] = f"{', '.join(dict.fromkeys(smooths))}; see curve() and plot_curve()"
        return f"{type(self._model).__name__}: {self._label}", facts

    def _about(self) -> Any:
        formula = self._model._formula
        about = {
            "model": type(self._model).__name__,
            "facts": self._model._facts(),
            "estimand": self._estimand(),
            "link": getattr(self._model, "_link", None),
            "axes": {"time": restore(formula.response[-2]), "effect": self._effect_axis},
            "outcomes": self._outcome_digest,
        }
        return _About(**about)

    @cached_property
    def _outcome_digest(self) -> str:
        _, time, event, _ = self._model._outcomes()
        signed = np.sort(np.where(event, time, -time)).astype("<f8")
        counts = {name: count for name, count in self._model._counts.items() if name != "studies"}
        return hashlib.sha256(signed.tobytes() + repr(counts).encode()).hexdigest()

    def _record(self) -> files.Record:
        identity = self._model._fingerprint, self._model._choices.stored
        quantities = self._summary(), self._curves()
        return files.Record(self._state, self._about(), *self._heading(), *identity, *quantities, self._groups)

    def _smooths(self) -> list[tuple[str, Smooth]]:
        return [(name, smooth) for name, design in self._model._designs.items() for smooth in design.smooths.values()]

    def _summary(self, times: Any = None) -> Quantity:
        coefficients = self._coefficients(times)
        return stack([coefficients.select(~self._is_smooth(coefficients)), *self._variances(times)])

    def _curve(self, name: str, at: Any, reference: float | None, times: Any, count: int = 25) -> Quantity:
        if times is not None and not hasattr(self._model, "times"):
            raise DataError("This model's effects do not vary with time, so times= does not apply.")
        coefficients, found = self._coefficients(times), []
        for design, smooth in self._smooths():
            if name not in (smooth.name, smooth.label):
                continue
            grid = np.linspace(smooth.quantiles[0], smooth.quantiles[-1], count) if at is None else numbers("at", at)
            base = smooth.reference if reference is None else number("reference", reference)
            basis = smooth.columns(grid) - smooth.columns(np.array([base]))
            own = coefficients.select(
                (coefficients.keys["_term"] == smooth.label) & (coefficients.keys["_design"] == design)
            )
            for rows in own.groups(["term"]):
                keys = crossed(own.keys.iloc[rows[:1]].assign(term=smooth.label), "at", grid).assign(reference=base)
                found.append(own.derived(keys, own.values[:, rows] @ basis.T))
        if not found:
            raise DataError(
                f"The formula has no smooth s({name}). {suggestion(name, [s.name for _, s in self._smooths()])}"
            )
        return stack(found)

    def _curves(self) -> Quantity:
        spots = {smooth.name: np.setdiff1d(smooth.quantiles[1:-1], [smooth.reference]) for _, smooth in self._smooths()}
        found = [self._curve(name, at, None, None) for name, at in spots.items() if len(at)]
        return stack(found) if found else self._coefficients().select(np.zeros(0, int))

    @suggests_keywords
    def curve(
        self,
        term: str,
        *,
        at: Any = None,
        reference: float | None = None,
        times: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return a smooth, as differences from its value at one point.

        Parameters
        ----------
        term
            The variable x of a term ``s(x)``.
        at
            Values of x; by default 25, across the data.
        reference
            The value of x to take differences from; by default its median.
        times
            For the odds models, the times; by default the model's.
        level, simultaneous
            The intervals' coverage, and whether it holds at all times at once.

        Returns
        -------
        pandas.DataFrame
            With the columns ``at`` and ``reference``.
        """
        return visible(self._curve(term, at, reference, times).table(level, simultaneous))

    @suggests_keywords
    def plot_curve(
        self, term: str, *, reference: float | None = None, times: Any = None, level: float = 0.95
    ) -> "Figure":
        """Plot a smooth against its variable, with a panel for each time. The options are those of `curve`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayesclust.plots.estimates import plot_smooth

        if times is None and hasattr(self._model, "times"):
            times = np.unique(np.quantile(self._model.times, [0, 0.5, 1], method="nearest"))
        table = visible(self._curve(term, None, reference, times, 80).table(level))
        return plot_smooth(table.assign(method=self._label), self._about()["axes"])

    def _term(self, term: str, times: Any = None) -> Quantity:
        """Return the coefficients of a formula term, a smoothed variable, or one column."""
        coefficients = self._coefficients(times)
        wanted = spelling(str(term))
        for column in ("_term", "term"):
            if (rows := coefficients.keys[column].map(spelling) == wanted).any():
                return coefficients.select(rows)
        raise DataError(
            f"The model has no term {term!r}. {suggestion(term, dict.fromkeys(coefficients.keys['_term']))}"
        )

    def _terms(self, terms: Any, times: Any = None) -> dict[str, Quantity]:
        """Return the coefficients of one or more terms, under the formula's spelling of each."""
        if not (names := name_list(terms)):
            raise DataError("Name at least one term.")
        found = {}
        for name in names:
            own = self._term(name, times)
            whole = own.keys["_term"].iloc[0]
            found[whole if spelling(whole) == spelling(str(name)) else own.keys["term"].iloc[0]] = own
        return found

    def _is_smooth(self, coefficients: Quantity) -> pd.Series:
        return coefficients.keys["_term"].isin([smooth.label for _, smooth in self._smooths()])

    def _default_times(self) -> Array:
        return spread_of_events(self._model._outcomes()[1][self._model._outcomes()[2]])

    def _by_row(
        self,
        compute: Callable[[slice], Array],
        keys: pd.DataFrame,
        query: Query,
        index: pd.Index,
        cost: float,
        scale: str,
        level: float,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Tabulate ``compute(rows)``, draws by rows by times, in blocks, under the caller's `index`."""
        check_limit("values in a prediction", query.times.size * 10, "Predict for fewer rows or times at once.")
        keys, tables = keys.assign(_row=np.arange(len(keys))), []
        for block in blocks(len(keys), cost * (query.times.shape[1] + 1) / 4):
            block_keys = query.take(block).keys(keys.iloc[block])
            tables.append(self._draws.quantity(block_keys, compute(block), scale).table(level, simultaneous))
        table = pd.concat(tables)
        return visible(table).set_axis(index[table["_row"].to_numpy()])

    def _observed_curves(self, by: str | None, grid: Array) -> list[tuple[str, Array, Array]]:
        """Return each panel's title, rows and Kaplan-Meier risk on the grid, missing past its follow-up."""
        entry, time, event, table = self._model._outcomes()
        options = self._model._options
        columns = [name for name in (options.get("study"), options.get("event_type")) if name not in (None, by)]
        columns += [] if by is None else [one_of("by", by, table.columns)]
        panels = [("", np.arange(len(time)))]
        for name in columns:
            codes, labels = encode_labels(table.columns[name])
            if len(labels) > 12:
                raise DataError(f"by needs a column with at most 12 levels, and {name!r} has {len(labels)}.")
            panels = [
                (f"{title}, {name} = {label}".lstrip(", "), rows[codes[rows] == k])
                for title, rows in panels
                for k, label in enumerate(labels)
            ]
        found = []
        for title, rows in (panel for panel in panels if len(panel[1])):
            risk = 1 - kaplan_meier(Outcome.right_censored(time, event, entry=entry).take(rows)).at(grid)
            found.append((title, rows, np.where(grid <= time[rows].max(), risk, np.nan)))
        return found


def conditional_risk(survival: Array, kind: str) -> Array:
    """From survival at the landmark and then at the times (last axis), return risk or survival given the landmark."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = survival[..., 1:] / survival[..., :1]
    return 1 - ratio if kind == "risk" else ratio
