"""What any result of the mixture transformation model says about the data it was fitted to."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesclust._options import number, numbers, one_of, suggests_keywords
from bayesclust._problems import DataError, ExtrapolationWarning, listing, warn
from bayesclust.data.queries import warn_past_follow_up
from bayesclust.models.attached import AttachedResult
from bayesclust.results import hypotheses
from bayesclust.results.base import visible
from bayesclust.results.quantity import Draws, Quantity, key_frame, stack
from bayesclust.results.state import baseline_knots
from frequentist.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# An effect in time is noticeably understated once this share of shifted onsets leaves the observed range.
MOST_CLIPPED = 0.1


class MixtureEstimates(AttachedResult):
    """Coefficients, the transformation H, and tests of a `MixtureTransformation`."""

    _effect_axis = "coefficient (positive means earlier onset)"

    @abstractmethod
    def _levels(self, draws: Draws, times: Array) -> Array:
        """Return draws by times of H at average covariates; minus infinity where no event has yet happened."""

    def _coefficients(self, times: Any = None) -> Quantity:
        data = self._model._data
        return self._draws.quantity(key_frame(data.keys()), self._draws["coefficients"] @ data.transform.T)

    def _time_grid(self, most: int) -> Array:
        times = self._model._data.event_times
        return times[baseline_knots(len(times), most)]

    @suggests_keywords
    def effect_in_time(self, term: str, *, change: float = 1.0, level: float = 0.95) -> pd.DataFrame:
        """Return a coefficient in units of time: the mean shift in onset, over the observed onsets.

        Parameters
        ----------
        term
            A linear term, or "Intercept" for a subgroup's difference from the reference.
        change
            The rise in the covariate.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            Negative means earlier. Shifted onsets are kept within the range of the observed ones, so a shift that
            is large against that range is understated, with a warning.
        """
        found, sample = self._term(term), self._model._data.sample
        if self._is_smooth(found).any():
            raise DataError(f"{term!r} is a smooth, which has no single coefficient. Use curve().")
        # A coarse grid smooths H, whose steps would otherwise make the shift's derivative erratic.
        grid = np.unique(np.quantile(self._model._data.event_times, np.linspace(0, 1, 40), method="nearest"))
        onsets = np.quantile(sample.outcome.time[sample.outcome.event], (np.arange(400) + 0.5) / 400)
        change = number("change", change)
        every, amounts = self._levels(self._draws, grid), change * found.values

        def shift(levels: Array, amount: Array) -> Array:
            times, levels = grid[levels > -np.inf], np.maximum.accumulate(levels[levels > -np.inf])
            moved = np.interp(onsets, times, levels) - amount[:, None]
            return (np.interp(moved, levels, times) - np.clip(onsets, times[0], times[-1])).mean(axis=1)

        level_at, amount = np.median(every, axis=0) if self._state.kind == "posterior" else every[0], found.centre()
        started = level_at > -np.inf
        moved = np.interp(onsets, grid[started], level_at[started]) - change * amount[:, None]
        if (share := ((moved < level_at[started][0]) | (moved > level_at[-1])).mean(axis=1).max()) > MOST_CLIPPED:
            warn(
                ExtrapolationWarning(
                    f"{share:.0%} of the shifted onsets fall outside the observed ones and are held at the edge, so the"
                    " shift and its interval are understated. Compare quantile() at two values instead."
                )
            )
        table = visible(found.derived(found.keys, np.array(list(map(shift, every, amounts)))).table(level))
        if self._state.kind != "fit":
            return table
        # The shift is curved in the coefficient, so the normal interval is taken on the coefficient's scale.
        slope = (shift(every[0], amounts[0]) - shift(every[0], amounts[0] + 1e-6)) / 1e-6
        reach = (table["upper"] - table["estimate"]).to_numpy() / np.maximum(slope, 1e-300)
        return table.assign(lower=shift(every[0], amounts[0] + reach), upper=shift(every[0], amounts[0] - reach))

    @suggests_keywords
    def baseline(self, times: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return the transformation H, for the reference subgroup with covariates and centred smooths at zero.

        Parameters
        ----------
        times
            By default the event times, or 256 of them.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            With extreme-value errors, exp(H) is the cumulative hazard. A fit's H is minus infinity before the
            first event.
        """
        times = self._time_grid(256) if times is None else numbers("times", times, 0.0)
        warn_past_follow_up(times, self._model._data.sample.outcome.time.max())
        return visible(self._baseline(times).table(level))

    def _baseline(self, times: Array) -> Quantity:
        shift = self._draws["coefficients"] @ self._model._data.level_shift
        return self._draws.quantity(pd.DataFrame({"time": times}), self._levels(self._draws, times) + shift[:, None])

    def _hypothesis(self, terms: Any, null: str) -> tuple[Quantity, Array]:
        """Return the contrasts that are zero under the null, and their weights on the user's coefficients."""
        every = self._coefficients()
        numbered = stack(list(self._terms(terms).values())).keys
        place = every.keys.reset_index().merge(numbered.drop_duplicates())["index"].to_numpy()
        weights = np.eye(len(every))[place]
        if one_of("null", null, ["zero", "equal"]) == "equal":
            chosen = every.keys.iloc[place]
            if len(self._model._data.subgroups) == 1:
                raise DataError("null='equal' compares subgroups, and the model has no membership=.")
            if "subgroup" not in chosen or chosen["subgroup"].isna().any():
                raise DataError(
                    f"{listing([terms])} is common to the subgroups already. Put it in varying= to test that."
                )
            names = chosen["term"].to_numpy()
            first = np.array([np.flatnonzero(names == name)[0] for name in names])
            # The reference's intercept is zero, so intercepts are equal when the others are too.
            weights = (weights - weights[first] * (names != "Intercept")[:, None])[
                (first != np.arange(len(place))) | (names == "Intercept")
            ]
        return every.derived(pd.DataFrame(index=range(len(weights))), every.values @ weights.T), weights

    @suggests_keywords
    def test(self, term: str | Sequence[str], *, null: str = "zero", method: str = "wald") -> pd.DataFrame:
        """Test that effects are zero, or the same in every subgroup.

        Parameters
        ----------
        term
            A term's name, or several to test together. "Intercept" is the subgroups' difference.
        null : {"zero", "equal"}
            The hypothesis.
        method : {"wald", "lr"}
            The likelihood ratio needs a likelihood fit of independent rows.

        Returns
        -------
        pandas.DataFrame
            One row, with ``statistic``, ``df`` and ``p_value``.
        """
        contrasts, weights = self._hypothesis(term, null)
        outcome = (
            hypotheses.wald(contrasts)
            if one_of("method", method, ["wald", "lr"]) == "wald"
            else self._likelihood_ratio(weights)
        )
        return hypotheses.test_table([({"term": ", ".join(self._terms(term))}, outcome)], null)

    def _likelihood_ratio(self, weights: Array) -> dict[str, Any]:
        raise DataError(
            "A posterior has no likelihood-ratio test. Use a fit, or compare posteriors by LOO with bayesclust.compare."
        )

    def plot_baseline(self, *, level: float = 0.95) -> "Figure":
        """Plot H against time, with pointwise intervals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayesclust.plots.curves import plot_curves

        return plot_curves(
            [("", self.baseline(level=level))],
            self._label,
            self._about()["axes"]["time"],
            "transformation H",
            self._state.kind != "posterior",
        )
