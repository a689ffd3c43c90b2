"""What any result of the joint model says about the data it was fitted to."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesclust._options import numbers, one_of, proportion, suggests_keywords
from bayesclust._problems import DataError
from bayesclust.data.queries import warn_past_follow_up
from bayesclust.models.attached import AttachedResult
from bayesclust.results import hypotheses
from bayesclust.results.base import visible
from bayesclust.results.quantity import Draws, Quantity, crossed, stack, variance_terms
from frequentist.arrays import Array
from frequentist.joint.data import Cohort, Parameters
from frequentist.joint.effects import Nodes
from frequentist.joint.mple import VARIANCE_FLOOR
from frequentist.joint.prediction import Clock, given_history
from frequentist.numerics.covariance import from_triangle

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class JointEstimates(AttachedResult):
    """Coefficients, the baseline hazard, random effects and residuals of a `JointModel`."""

    _effect_axis = "estimate"

    @abstractmethod
    def _jumps(self, draws: Draws) -> Array:
        """Return draws by jumps of the baseline hazard at average covariates, ordered by stratum and time."""

    @abstractmethod
    def _position(self, stratum: Array, times: Array) -> Array:
        """Return how many jumps have passed, counted over all strata."""

    @abstractmethod
    def _time_basis(self) -> tuple[Array, Array]:
        """Return the jumps' weights on the time nodes, and the random terms' shapes at those."""

    @property
    def _has_effects(self) -> bool:
        return self._state.options.get("random_effects", "normal") is not None

    @property
    def _template(self) -> Parameters:
        cohort = self._model._data.cohort
        sizes = cohort.fixed.shape[1], cohort.covariates.shape[1], cohort.associated.sum()
        beta, gamma, psi = (np.zeros(size) for size in sizes)
        return Parameters(beta, gamma, psi, np.eye(len(cohort.associated)), 1.0)

    def _coefficients(self, times: Any = None) -> Quantity:
        model, data, draws = self._model, self._model._data, self._draws
        beta, gamma, psi = (draws["theta"][:, part] for part in self._template.slices()[:3])
        names = np.array(data.random.names)[data.associated].tolist()
        association = pd.DataFrame(
            {"term": names, "_term": names, "_design": "random", "part": "association"}, dtype=object
        )
        beta = data.unit * beta @ data.fixed_transform.T + data.level * data.designs["longitudinal"].at_zero()
        found = [
            draws.quantity(model._term_keys("longitudinal", part="longitudinal"), beta),
            draws.quantity(model._term_keys("survival", part="survival"), gamma @ data.hazard_transform.T),
            draws.quantity(association, psi / data.unit),
        ]
        return stack(found if self._has_effects else found[:2])

    def _variances(self, times: Any = None) -> list[Quantity]:
        data, draws, keys = self._model._data, self._draws, pd.DataFrame({"part": ["variance"]})
        triangle, dispersion = (draws["theta"][:, part] for part in self._template.slices()[3:])
        scale = data.unit / data.random_scale
        covariance = from_triangle(triangle)
        if draws.kind != "posterior":
            # The solver stops a variance just above zero.
            covariance = covariance - np.diag(
                np.where(np.diag(covariance[0]) < 2 * VARIANCE_FLOOR, np.diag(covariance[0]), 0.0)
            )
        found = [
            variance_terms(
                draws, keys, data.random.names, (covariance * np.outer(scale, scale))[:, None], "chi-square variance"
            )
        ]
        residual = (
            [draws.quantity(keys.assign(term="sd(residual)"), dispersion * data.unit**2, "chi-square variance")]
            if dispersion.size
            else []
        )
        return found * self._has_effects + residual

    def _clock(self, cohort: Cohort, times: Array) -> Clock:
        """Place each interval, up to its subject's `times`. A landmark of 0 comes before any event at 0."""
        start = np.where(cohort.start > 0, cohort.start, -1.0)
        reached = np.clip(times[cohort.row_subject], start[:, None], cohort.stop[:, None])
        return Clock(
            self._position(cohort.stratum, start), self._position(cohort.stratum[:, None], reached), *self._time_basis()
        )

    def _histories(
        self, draws: Draws, cohort: Cohort, times: Array
    ) -> Iterator[tuple[Parameters, Nodes, Array, Array]]:
        """Yield, by draw, the parameters and what `given_history` finds; ``times[:, 0]`` are the landmarks."""
        clock, modes = self._clock(cohort, times), np.zeros(cohort.factors.shape)
        for d, jumps in enumerate(self._jumps(draws)):
            parameters = self._template.like(draws["theta"][d])
            values, vectors = np.linalg.eigh(parameters.covariance)
            if values[0] < 1e-10:
                covariance = (vectors * np.maximum(values, 1e-10)) @ vectors.T
                parameters = Parameters(
                    parameters.beta, parameters.gamma, parameters.psi, covariance, parameters.dispersion
                )
            shape = (
                (draws["dp_weights"][d], draws["dp_means"][d], draws["dp_sd"][d]) if "dp_sd" in draws.arrays else None
            )
            nodes, modes, survival = given_history(cohort, clock, parameters, jumps, shape, modes)
            yield parameters, nodes, modes, survival

    @suggests_keywords
    def baseline(self, times: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return the cumulative baseline hazard, with covariates, centred smooths and random effects at zero.

        Parameters
        ----------
        times
            By default the event times, or 200 of them, within each stratum's follow-up.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            With a column ``stratum`` if the model has strata.
        """
        strata = np.arange(len(self._model._data.strata))
        if times is not None:
            times = numbers("times", times, 0.0)
            self._warn_past_strata(np.tile(times, (len(strata), 1)), strata)
            return visible(self._baseline(times, at_zero=True).table(level))
        every = np.unique(self._model._risk_sets.times)
        times = every[np.unique(np.linspace(0, len(every) - 1, 200).round().astype(int))]
        followed = [times <= self._last_followed(own) for own in strata.tolist()]
        return visible(self._baseline(times, at_zero=True).select(np.concatenate(followed)).table(level))

    def _last_followed(self, stratum: int) -> float:
        cohort = self._model._data.cohort
        return float(cohort.stop[cohort.stratum == stratum].max())

    def _warn_past_strata(self, times: Array, stratum: Array) -> None:
        """Warn where a row of `times` runs past the follow-up of that row's stratum."""
        data = self._model._data
        for own in np.unique(stratum):
            where = f" in stratum {data.strata[own]!r}" * (len(data.strata) > 1)
            warn_past_follow_up(times[stratum == own], self._last_followed(own), where)

    def _baseline(self, times: Array, at_zero: bool) -> Quantity:
        data, draws = self._model._data, self._draws
        jumps, strata = self._jumps(draws), np.arange(len(data.strata))[:, None]
        steps = np.pad(jumps, [(0, 0), (0, 1)])
        running = np.cumsum(steps, axis=1) - steps
        ends = [self._position(strata, at) for at in (times[None], np.array([[-1.0]]))]
        now, before = (running[:, end.astype(int)] + end % 1 * steps[:, end.astype(int)] for end in ends)
        gamma = draws["theta"][:, self._template.slices()[1]] @ data.hazard_transform.T
        with np.errstate(over="ignore", invalid="ignore"):
            values = (now - before) * np.exp(-gamma @ data.hazard_centre * at_zero)[:, None, None]
        keys = pd.DataFrame({"stratum": data.strata}) if data.formulas.survival.strata else pd.DataFrame(index=[0])
        return draws.quantity(crossed(keys, "time", times), values, "log")

    def plot_baseline(self, *, level: float = 0.95) -> "Figure":
        """Plot the cumulative baseline hazard of each stratum, with pointwise intervals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayesclust.plots.curves import plot_curves

        table = self.baseline(level=level)
        curves = (
            [(f"stratum {name}", rows) for name, rows in table.groupby("stratum", sort=False)]
            if "stratum" in table
            else [("", table)]
        )
        return plot_curves(
            curves,
            self._label,
            self._about()["axes"]["time"],
            "cumulative baseline hazard",
            self._state.kind != "posterior",
        )

    def _own_histories(self) -> Iterator[tuple[Parameters, Nodes, Array, Array]]:
        cohort = self._model._data.cohort
        return self._histories(self._draws.point(), cohort, np.full((cohort.n_subjects, 1), np.inf))

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Return each subject's predicted random effects, given their visits and survival.

        Parameters
        ----------
        level
            Coverage of the normal interval about the conditional mean.

        Returns
        -------
        pandas.DataFrame
            Indexed by id, with a row for each random term. For a fit, ``se`` takes the parameters as known.
        """
        if not self._has_effects:
            raise DataError("This posterior has no random effect.")
        data, moments = self._model._data, []
        for _, nodes, _, _ in self._own_histories():
            moments.append([np.einsum("nq,nqa->na", nodes.weights, nodes.effects**power) for power in (1, 2)])
        mean, square = np.mean(moments, axis=0)
        scale, critical = data.unit / data.random_scale, ndtri((1 + proportion("level", level)) / 2)
        estimate, se = (mean * scale).ravel(), (np.sqrt(np.maximum(square - mean**2, 0.0)) * scale).ravel()
        table = {
            "term": data.random.names * len(mean),
            "estimate": estimate,
            "se": se,
            "lower": estimate - critical * se,
            "upper": estimate + critical * se,
        }
        return pd.DataFrame(table, index=pd.Index(data.labels, name=data.formulas.id).repeat(len(scale)))

    def residuals(self, kind: str = "pearson") -> pd.Series:
        """Return residuals, given each subject's predicted effects.

        Parameters
        ----------
        kind : {"pearson", "response", "martingale"}
            The first two are by visit, with the visits' index and order. The last is by subject, indexed by id.

        Returns
        -------
        pandas.Series
        """
        one_of("kind", kind, ["pearson", "response", "martingale"])
        data, cohort, found = self._model._data, self._model._data.cohort, []
        clock = self._clock(cohort, np.full((cohort.n_subjects, 1), np.inf))
        for (parameters, nodes, _, _), jumps in zip(self._own_histories(), self._jumps(self._draws.point())):
            if kind == "martingale":
                expected = np.einsum(
                    "nq,nqm,nm->n", nodes.weights, nodes.risk, clock.exposure(cohort, parameters.gamma, jumps)[:, 0]
                )
                found.append(np.bincount(cohort.row_subject, cohort.event) - expected)
                continue
            _, mean, variance = cohort.family.moments((nodes.eta * nodes.weights[cohort.subject]).sum(axis=1))
            scale = np.sqrt(cohort.trials * variance * parameters.dispersion) if kind == "pearson" else 1 / data.unit
            found.append((cohort.outcome - cohort.trials * mean) / scale)
        if kind == "martingale":
            return pd.Series(np.mean(found, axis=0), pd.Index(data.labels, name=data.formulas.id), name=kind)
        return pd.Series(
            np.mean(found, axis=0)[np.argsort(data.visit_order)], self._model._tables["visits"].index, name=kind
        )

    @suggests_keywords
    def test(
        self,
        term: str | Sequence[str] = "association",
        *,
        part: str | None = None,
        null: str = "zero",
        method: str = "wald",
    ) -> pd.DataFrame:
        """Test that there is no association, or that a term has no effect.

        Parameters
        ----------
        term
            "association" for all the association parameters together; or a term's name, or several to test together.
        part : {None, "longitudinal", "survival", "association"}
            Where the term is. By default there is a test for each part that has it.
        null : {"zero"}
            The hypothesis.
        method : {"wald", "lr"}
            The likelihood ratio tests the association of a ``method="em"`` fit. Prefer it when the association is
            weakly identified.

        Returns
        -------
        pandas.DataFrame
            With ``statistic``, ``df`` and ``p_value``.
        """
        one_of("null", null, ["zero"])
        if is_association := isinstance(term, str) and term == "association":
            part = one_of("With no term, part", part, [None, "association"]) or "association"
        named = {"association": self._coefficients()} if is_association else self._terms(term)
        found = stack(list(named.values()))
        parts = [own for own in dict.fromkeys(found.keys["part"]) if part in (None, own)]
        if is_association and not parts:
            raise DataError("The model has no association to test.")
        one_of("part", part, [None, *dict.fromkeys(found.keys["part"])])
        if one_of("method", method, ["wald", "lr"]) == "lr":
            if not is_association or self.method != "em":
                raise DataError("The likelihood-ratio test is for the association of a method='em' fit.")
            return hypotheses.test_table([({"part": part, "term": term}, self._likelihood_ratio())], null)
        rows = []
        for own in parts:
            present = ", ".join(name for name, quantity in named.items() if (quantity.keys["part"] == own).any())
            rows.append(({"part": own, "term": present}, hypotheses.wald(found.select(found.keys["part"] == own))))
        return hypotheses.test_table(rows, null)

    def _likelihood_ratio(self) -> dict[str, Any]:
        raise DataError("A posterior has no likelihood-ratio test.")
