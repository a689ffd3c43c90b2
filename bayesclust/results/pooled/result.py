"""The result of `bayesclust.pool`."""

import copy
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from operator import methodcaller
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from bayesclust._options import numbers, one_of, public_call
from bayesclust._problems import DataError, FitWarning
from bayesclust._types import Frame, Label, Numbers
from bayesclust.data.encoding import Encoding
from bayesclust.data.frames import as_frame
from bayesclust.results.base import Result
from bayesclust.results.facts import Facts
from bayesclust.results.files import netcdf
from bayesclust.results.groups import Groups, Pointwise, labelled_draws
from bayesclust.results.intervals import DegreesOfFreedom
from bayesclust.results.pooled.rules import pooled_draws, pooled_quantity, pooled_table, rows_in_every_frame
from bayesclust.results.quantity import Quantity
from bayesclust.results.risk.result import RiskResult
from bayesclust.results.state import State

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.plots.canvas import GivenAxes

# The extras of a saved file that hold each frame's own file start with this.
FRAME = "frame "
# The scale on which each kind of prediction is pooled. The areas are first divided by their windows' lengths.
_AREAS = ("time-in-state", "restricted-mean", "time-lost")
_SCALE_OF_KIND = {
    **dict.fromkeys(("risk", "survival", "state", "membership", *_AREAS), "probability"),
    "count": "log",
}


class PooledResult(Result):
    """The fits or posteriors of several completed frames, as one. Made by `bayesclust.pool`.

    Fits follow Rubin's rules, and posteriors have all the frames' draws. Tables gain the column ``fmi``: the fraction
    of missing information. The methods take the arguments of the model's own results.

    For an example, see `bayesclust.pool`.
    """

    def __init__(self, results: Sequence[RiskResult], incomplete: Encoding) -> None:
        self._results = list(results)
        self._incomplete = incomplete
        first = results[0]
        converged = all(result.converged for result in results)
        facts = Facts(converged=converged, df=self._df, priors=first._state.facts.priors)
        warnings = _gathered([result.warnings for result in results])
        self._state = State(first._state.kind, first.method, first._state.options, {}, facts=facts, warnings=warnings)
        self._state = replace(self._state, facts=replace(facts, profiles=self._summary().profiles))
        self._groups = None

    @property
    def results(self) -> list[RiskResult]:
        """Each completed frame's own result, for its diagnostics, checks and residuals."""
        return list(self._results)

    def __getattr__(self, name: str) -> NoReturn:
        if not name.startswith("_") and hasattr(type(self._results[0]), name):
            raise AttributeError(f"A pooled result has no {name}. Each frame's has, as in pooled.results[0].{name}.")
        raise AttributeError(f"A pooled result has no {name}.")

    @property
    def _is_posterior(self) -> bool:
        return self._results[0]._state.kind == "posterior"

    @property
    def _chains(self) -> int:
        return self._results[0]._state.sampler.chains if self._is_posterior else 0

    @cached_property
    def _df(self) -> DegreesOfFreedom:
        """The complete data have their events less their terms, or else the fewest that any fit gave a term."""
        complete = np.inf
        if not self._is_posterior:
            summaries = [result._summary() for result in self._results]
            n_terms = len(summaries[0].keys.drop(columns="time", errors="ignore").drop_duplicates())
            complete = max(self._results[0]._encoding.counts["events"] - n_terms, 1)
            complete = min(complete, *(own.degrees_of_freedom().min(initial=np.inf) for own in summaries))
        return DegreesOfFreedom([float(complete)], imputations=len(self._results))

    @cached_property
    def _merged(self) -> RiskResult:
        """The first frame's result with the pooled parameters, for whatever does not depend on the rows."""
        first = self._results[0]
        by_frame = [result._state.facts for result in self._results]
        facts = replace(
            first._state.facts,
            df=self._df,
            profiles=(),
            profile_tests=None,
            profiled_times=(),
            finite_by_penalty=(),
            weak_effects=False,
            separated=[keys for own in by_frame for keys in own.separated],
            unidentified=[keys for own in by_frame for keys in own.unidentified],
        )
        merged = type(first)(first._encoding, replace(first._state, facts=facts), first._groups)
        merged._draws = pooled_draws([result._draws for result in self._results], self._df, self._chains)
        return merged

    @property
    def _label(self) -> str:
        return f"{self._results[0]._label}, pooled"

    @cached_property
    def _pooled_summary(self) -> Quantity:
        return pooled_quantity([result._summary() for result in self._results], self._df, self._chains)

    def _summary(self) -> Quantity:
        return self._pooled_summary

    def _curves(self) -> Quantity:
        return self._merged._curves()

    def _about(self) -> netcdf.About:
        about = self._results[0]._about()
        # The count of a level that was imputed differs from frame to frame.
        designs = copy.deepcopy(about.designs)
        for name, design in designs.items():
            for term, levels in design["factors"].items():
                if any(own._about().designs[name]["factors"].get(term) != levels for own in self._results):
                    design["factors"][term] = [level | {"counts": []} for level in levels]
        data = f"{about.facts['Data']}, in {len(self._results)} imputations"
        return replace(about, designs=designs, facts=about.facts | {"Data": data})

    def _heading(self) -> tuple[str, dict[str, str]]:
        encoding = self._results[0]._encoding
        filled = {
            name: count - encoding.source.missing.get(name, 0)
            for name, count in self._incomplete.source.missing.items()
        }
        n_frames = len(self._results)
        n_converged = sum(result.converged for result in self._results)
        rule = "their draws are joined" if self._is_posterior else "Rubin's rules"
        facts = {
            "Imputed": ", ".join(f"{count:,} of {name}" for name, count in filled.items() if count) or "nothing",
            "Pooled": f"{n_frames} completed frames; {rule}",
            "Converged": f"{'yes' if self.converged else 'NO'}, in {n_converged} of {n_frames}",
        }
        return f"{encoding.source.model}: {self._label}", encoding.facts() | facts

    def _record_of(self, data: bool) -> netcdf.Record:
        first = self._results[0]._record()
        files = [
            netcdf.as_bytes(own._record_with_data() if data else own._record(), data=data) for own in self._results
        ]
        extras = {f"{FRAME}{number}": np.frombuffer(own, np.uint8) for number, own in enumerate(files)}
        groups = None
        if first.groups is not None:
            draws = labelled_draws(self._summary(), self._chains * len(self._results))
            groups = Groups(
                draws, xr.Dataset(coords=draws[["chain", "draw"]].coords), Pointwise(first.groups.unit, None)
            )
        title, heading = self._heading()
        return replace(
            first,
            state=replace(self._state, extras=extras),
            about=self._about(),
            title=title,
            heading=heading,
            fingerprint=self._incomplete.source.fingerprint,
            summary=self._summary(),
            curves=self._curves(),
            groups=groups,
        )

    def _record(self) -> netcdf.Record:
        return self._record_of(data=False)

    def _record_with_data(self) -> netcdf.Record:
        return self._record_of(data=True)

    def _from_merged(self, name: str, *arguments: object, **options: object) -> pd.DataFrame:
        if not hasattr(self._merged, name):
            raise DataError(f"The results of a {self._incomplete.source.model} have no {name}().")
        return getattr(self._merged, name)(*arguments, **options)

    def _from_each(
        self, name: str, kind: str, /, *arguments: object, uses_rows: bool, **options: object
    ) -> pd.DataFrame:
        """Pool the tables of a method, whose estimates are of this `kind`. Posteriors join their draws if they can."""
        if self._is_posterior and not uses_rows:
            return self._from_merged(name, *arguments, **options)
        tables = [getattr(result, name)(*arguments, **options) for result in self._results]
        tables = rows_in_every_frame(tables) if name == "baseline" else tables
        first = tables[0]
        scales = np.full(len(first), _SCALE_OF_KIND.get(kind, kind if kind == "log" else "identity"), dtype=object)
        unit = np.ones(len(first))
        if kind in _AREAS:
            unit = (first["time"] - first.get("landmark", 0.0)).to_numpy()
        if name == "contrast":
            is_difference, is_ratio = (
                first["term"].str.endswith(end).to_numpy(bool) for end in ("difference", "ratio")
            )
            scales = np.select([is_difference, is_ratio], ["identity", "log"], scales)
            unit = np.where(is_ratio, 1.0, unit)
        return pooled_table(tables, scales, unit, self._df, float(str(options.get("level", 0.95))))

    def test(self, *arguments: object, **options: object) -> pd.DataFrame:
        """Test terms by Wald's statistic in the pooled covariance, against Student's t or F.

        An sd's p-value is the mean of the frames' own, by the rule that gives its pooled interval.
        """
        if any(isinstance(term, str) and "sd(" in term for term in (*arguments, options.get("term"))):
            tables = [methodcaller("test", *arguments, **options)(result) for result in self._results]
            means = {name: np.mean([own[name] for own in tables], axis=0) for name in ("statistic", "p_value")}
            return tables[0].assign(**means)
        if options.get("method") == "lr":
            raise DataError("Likelihood ratios do not pool. Read the pooled interval, or test each of the results.")
        return self._from_merged("test", *arguments, **options)

    def curve(self, term: str, **options: object) -> pd.DataFrame:
        """Return a pooled smooth, or a coefficient that changes with time."""
        return self._from_merged("curve", term, **options)

    def odds_ratio(self, new_data: Frame, **options: object) -> pd.DataFrame:
        """Return an odds model's pooled odds ratios."""
        return self._from_merged("odds_ratio", new_data, **options)

    def baseline(self, times: Numbers | None = None, **options: object) -> pd.DataFrame:
        """Return the pooled baseline, on the model's own scale."""
        is_a_hazard = self._incomplete.own_visits() is not None
        return self._from_each("baseline", "log" if is_a_hazard else "identity", times, uses_rows=False, **options)

    def linear_predictor(self, new_data: Frame | None = None, **options: object) -> pd.DataFrame:
        """Return the pooled linear predictor. With no `new_data`, a row's own spans the values imputed for it."""
        return self._from_each("linear_predictor", "identity", new_data, uses_rows=self._uses_rows(new_data), **options)

    def predict(self, new_data: Frame | None = None, *, kind: str = "risk", **options: object) -> pd.DataFrame:
        """Return pooled predictions. With no `new_data`, a row's own spans the values that were imputed for it."""
        return self._from_each("predict", kind, new_data, uses_rows=self._uses_rows(new_data), kind=kind, **options)

    def _uses_rows(self, new_data: Frame | None) -> bool:
        """Tell whether an answer rests on each frame's own rows: it is for those, or for their groups."""
        groups = self._incomplete.outcome_columns.cluster
        return new_data is None or bool(as_frame(new_data, "new_data").columns.isin(groups).any())

    def contrast(
        self, new_data: Frame, *, kind: str = "risk", average: bool = False, **options: object
    ) -> pd.DataFrame:
        """Return pooled contrasts. An `average` is over each completed frame's own people."""
        uses_rows = one_of("average", average, [False, True])
        return self._from_each("contrast", kind, new_data, uses_rows=uses_rows, kind=kind, average=average, **options)

    def plot_curve(self, term: str, **options: object) -> "Figure":
        """Plot a pooled smooth, above a rug of the first frame's values."""
        return methodcaller("plot_curve", term, **options)(self._merged)

    @public_call
    def plot_risk(
        self,
        new_data: Frame,
        *,
        times: Numbers | None = None,
        landmark: float | None = None,
        level: float = 0.95,
        time_label: str | None = None,
        ax: "GivenAxes" = None,
    ) -> "Figure":
        """Plot the pooled risk at chosen covariates, over the first frame's numbers at risk."""
        if self._is_posterior:
            return self._merged.plot_risk(
                new_data, times=times, landmark=landmark, level=level, time_label=time_label, ax=ax
            )
        first = self._results[0]
        frame = as_frame(new_data, "new_data")
        grid = None if times is None else np.unique(numbers("times", times, 0.0))
        start = first._read_landmark(landmark, grid)
        by_frame = [result._risk_panels(frame, grid, start, level) or [] for result in self._results]
        panels = []
        for alike in zip(*by_frame):
            curves = {
                label: pooled_table([panel.curves[label] for panel in alike], "probability", 1.0, self._df, level)
                for label in alike[0].curves
            }
            panels.append(replace(alike[0], curves=curves))
        return first._plot_risk_panels(panels, self._label, grid, level, time_label, ax)

    @public_call
    def plot_states(
        self,
        new_data: Frame,
        *,
        landmark: float = 0,
        state: Label | None = None,
        time_label: str | None = None,
        ax: "GivenAxes" = None,
    ) -> "Figure":
        """Plot the chance of each state, stacked. It is the mean over the frames, so that the chances add up to 1."""
        by_frame = [result._occupancy(new_data, landmark, state) for result in self._results]
        means = {title: sum(own[title] for own in by_frame) / len(by_frame) for title in by_frame[0]}
        return self._results[0]._plot_occupancy(means, time_label, ax)


def _gathered(by_frame: Sequence[Sequence[FitWarning]]) -> tuple[FitWarning, ...]:
    """Return each kind of warning once, as it was first worded, with the number of frames if not all have it."""

    def kind(warning: FitWarning) -> str:
        return "".join(letter for letter in str(warning) if not letter.isdigit())

    counts = Counter(own for warnings in by_frame for own in set(map(kind, warnings)))
    first = {kind(warning): warning for warnings in reversed(by_frame) for warning in warnings}
    return tuple(
        warning
        if counts[own] == len(by_frame)
        else type(warning)(f"In {counts[own]} of {len(by_frame)} frames: {warning}")
        for own, warning in first.items()
    )
