"""MixtureTransformation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesclust._options import one_of, suggests_keywords
from bayesclust._parallel import one_thread
from bayesclust._problems import BiasWarning, ConvergenceWarning, DataError, DataWarning, FitWarning, listing
from bayesclust.data.formula import parse
from bayesclust.data.frames import Table, as_frame, is_missing, read_table, require, tidy_labels
from bayesclust.data.limits import FEW_CLUSTERS, check_limit
from bayesclust.data.whitening import blame, whiten
from bayesclust.errors import ErrorLaw
from bayesclust.mixture.data import MixtureData, cluster_codes, read_laws
from bayesclust.mixture.results import MixtureFit, MixturePosterior
from bayesclust.models.base import Model
from bayesclust.results.state import State, baseline_knots
from frequentist.arrays import Array, resample_clusters, rows_by_group
from frequentist.mixture import npmle
from frequentist.mixture.covariance import model_covariance, sandwich_covariance
from frequentist.mixture.em import em
from frequentist.mixture.groupwise import FAR_BELOW, groupwise, membership_groups
from frequentist.mixture.likelihood import Likelihood
from frequentist.mixture.sample import Parameters

if TYPE_CHECKING:
    from bayesclust.models.counterpart import Counterpart

BASELINE_KNOTS = 256
EARLY_RISK = 0.02


class MixtureTransformation(Model[MixtureFit, MixturePosterior]):
    """Age at onset when each row's subgroup is known only as a probability.

    In subgroup j the model is ``H(T) = -x'beta - z'alpha_j + e_j``, with H increasing and unknown and the law of
    ``e_j`` known. A positive coefficient means earlier onset.

    Parameters
    ----------
    formula
        ``"Surv(time, event) ~ terms"`` with the common effects, or ``Surv(entry, time, event)`` for delayed entry.
    data
        A pandas or Polars frame with a row for each person. It is not changed.
    membership
        Each subgroup's name, and the column of its probabilities; 0 and 1 where the subgroup is known. The first
        is the reference. Without it there is one subgroup.
    errors
        One law for all, or a mapping by subgroup: "extreme-value", "logistic", "normal", or an object from
        `bayesclust.errors`.
    varying
        The terms with an effect for each subgroup. ``"~ 0"`` removes the subgroups' intercepts.
    cluster
        The column of families. Fits get cluster-robust errors, and posteriors a family effect.
    """

    _fit_class, _posterior_class = MixtureFit, MixturePosterior

    @suggests_keywords
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        membership: Mapping[Any, str] | None = None,
        errors: str | ErrorLaw | Mapping[Any, str | ErrorLaw] = "extreme-value",
        varying: str = "~ 1",
        cluster: str | None = None,
    ) -> None:
        frame = as_frame(data)
        self._formula, self._varying = parse(formula, frame.columns), parse(varying, frame.columns, response=False)
        for part in (self._formula, self._varying):
            part.refuse(type(self).__name__, strata="All rows share one H.", random="Give families as cluster=.")
        if not isinstance(membership, Mapping | None) or (membership is not None and len(membership) < 2):
            raise DataError(
                "membership must map each of two or more subgroups to its column of probabilities, such as "
                f"{{'other': 'p_other', 'carrier': 'p_carrier'}}; found {membership!r}."
            )
        self._membership = dict(zip(tidy_labels(membership or {}), (membership or {}).values()))
        check_limit("subgroups", len(self._membership), "Merge some.")
        self._laws = read_laws(errors, list(self._membership) or [None])
        named = [*self._membership.values(), *([] if cluster is None else [cluster])]
        others = self._formula.columns + self._varying.columns
        require(frame, named + others)
        complete = ~np.any([is_missing(frame[name]) for name in others], axis=0)
        for name in self._membership.values():
            if (holes := is_missing(frame[name]) & complete).any():
                raise DataError(
                    f"The membership probability {name!r} is missing in rows {listing(frame.index[holes])}. Give those "
                    "rows the population's probabilities, or drop them."
                )
        table = read_table(frame, others + named)
        options = {
            "formula": formula,
            "varying": varying,
            "cluster": cluster,
            "membership": list(self._membership.items()),
            "errors": [law._identity() for law in self._laws],
        }
        self._set_up(options, {"data": table}, table.warnings(exempt=self._formula.response_columns))

    def _encode(self) -> list[FitWarning]:
        table = self._tables["data"]
        data = self._data = MixtureData(
            self._formula, self._varying, table, self._membership, self._laws, self._choices
        )
        self._cluster, self._unit_labels = cluster_codes(table, self._options["cluster"])
        self._designs = data.designs
        self._counts = {"rows": len(table), "events": int(data.sample.outcome.event.sum())}
        if self._cluster is not None:
            self._counts["clusters"] = len(self._unit_labels)
        return []

    def _facts(self) -> dict[str, str]:
        data, laws = self._data, self._options["errors"]
        if not self._membership:
            return super()._facts() | {"Error law": laws[0]}
        shares = data.sample.membership.mean(axis=0)
        subgroups = "; ".join(f"{name} ({share:.0%}), {law}" for name, share, law in zip(data.subgroups, shares, laws))
        return super()._facts() | {"Subgroups": f"{subgroups}; varying {self._options['varying']}"}

    def _has_effects(self) -> bool:
        return self._cluster is not None

    def _outcomes(self) -> tuple[Array | None, Array, Array, Table]:
        sample = self._data.sample
        return sample.outcome.entry, sample.outcome.time, sample.outcome.event, self._tables["data"]

    @suggests_keywords
    def fit(self, *, method: str = "newton", se: str | None = None) -> MixtureFit:
        """Find the nonparametric maximum likelihood estimate.

        Parameters
        ----------
        method : {"newton", "em", "groupwise"}
            Banded Newton from several starts; the paper's EM, which reaches the same maximum and hands over to
            Newton where it breaks down; or the average of a fit for each distinct membership vector, which needs
            ``varying="~ 0"``.
        se : {None, "model", "sandwich"}
            By default the inverse of the full information, or with ``cluster=`` the sandwich.

        Returns
        -------
        MixtureFit
        """
        one_of("method", method, ["newton", "em", "groupwise"])
        se = one_of("se", se, [None, "model", "sandwich"]) or ("model" if self._cluster is None else "sandwich")
        data, sample = self._data, self._data.sample
        knots = baseline_knots(len(data.event_times), BASELINE_KNOTS)
        problems = self._late_entry_doubts()
        if method == "em" and sample.outcome.entry is not None:
            raise DataError("The paper's EM does not allow for delayed entry. Use method='newton'.")
        with one_thread():
            if method == "groupwise":
                self._check_groups(se)
                average = groupwise(sample, data.event_times, knots)
                found, covariance = average.estimate, average.covariance
            else:
                likelihood = Likelihood(sample)
                found = em(likelihood) if method == "em" else npmle.maximum(likelihood, extra_starts=4)
                cluster = np.arange(len(sample.outcome.time)) if self._cluster is None else self._cluster
                try:
                    covariance = (
                        sandwich_covariance(likelihood, found.parameters, knots, cluster)
                        if se == "sandwich"
                        else model_covariance(likelihood, found.parameters, knots)
                    )
                except np.linalg.LinAlgError:
                    covariance = np.full((len(found.parameters.coefficients) + len(knots),) * 2, np.nan)
        converged = found.converged and not found.diverging.any() and bool(np.isfinite(covariance).all())
        if found.diverging.any():
            names = blame(found.diverging, data.transform, np.where(data.spread > 0, data.spread, 0.5), data.names())
            problems.append(
                ConvergenceWarning(
                    f"The coefficient of {listing(names)} is running to infinity, so its estimate and interval mean"
                    " nothing. A group may have no events. Remove the term, or use sample(), whose prior keeps it"
                    " finite."
                )
            )
        elif not converged:
            problems.append(
                ConvergenceWarning(
                    f"The fit did not converge in {found.iterations} steps. Simplify the model, or use sample()."
                )
            )
        if found.note:
            problems.append(ConvergenceWarning(found.note))
        if se == "sandwich" and self._counts.get("clusters", len(sample.outcome.time)) < FEW_CLUSTERS:
            problems.append(
                DataWarning(
                    f"With fewer than {FEW_CLUSTERS} clusters the sandwich is too small. Compare with se='model'."
                )
            )
        facts = {
            "converged": converged,
            "iterations": found.iterations,
            "other_maxima": found.other_maxima,
            "log_likelihood": None if method == "groupwise" else found.log_likelihood,
        }
        parameters = {"coefficients": found.parameters.coefficients, "levels": found.parameters.levels[knots]}
        extras = {"knots": knots, "levels": found.parameters.levels}
        return self._finish(State("fit", method, {"se": se}, parameters, covariance, extras, facts, tuple(problems)))

    def _late_entry_doubts(self) -> list[FitWarning]:
        """The NPMLE has no onset before the earliest entry. Warn if onsets are already common just after it."""
        sample = self._data.sample
        if sample.outcome.entry is None or (first := sample.outcome.entry.min()) == 0:
            return []
        followed = np.maximum(np.minimum(sample.outcome.time, 1.25 * first) - sample.outcome.entry, 0.0).sum()
        events = (sample.outcome.event & (sample.outcome.time <= 1.25 * first)).sum()
        # This is the risk by the earliest entry, if the cumulative hazard grows as the fourth power of age.
        if events < 2 or events / followed * first / 4 < EARLY_RISK:
            return []
        is_cox = sample.membership.max(axis=1).min() == 1 and set(self._options["errors"]) == {"ExtremeValue()"}
        harm = "Risks are conditional on reaching it." if is_cox else "If some do, coefficients and risks are biased."
        return [
            BiasWarning(
                f"The fit assumes that no one has an onset before the earliest entry, {first:g}, yet onsets are common"
                f" just after it. {harm} sample() extends H below that age."
            )
        ]

    def _check_groups(self, se: str) -> None:
        data, sample = self._data, self._data.sample
        if any(j is not None for _, _, j in data.slots) and self._membership:
            raise DataError(
                "Within one membership vector the subgroups' own effects are not identified: method='groupwise' needs"
                " varying='~ 0'."
            )
        if se == "sandwich":
            raise DataError(
                "method='groupwise' has no sandwich. Use se='model', and then bootstrap() to allow for clusters."
            )
        for rows in rows_by_group(membership_groups(sample)):
            vector = tuple(sample.membership[rows[0]].round(4).tolist())
            if sample.outcome.event[rows].sum() < max(5, 2 * len(data.slots)):
                raise DataError(
                    f"method='groupwise' fits each membership vector alone, and {vector} has only "
                    f"{sample.outcome.event[rows].sum()} events. Use method='newton'."
                )
            whiten(
                sample.design[rows],
                ["Intercept", *data.names()],
                where=f" where the membership is {vector}",
                remedy="Use method='newton'.",
            )

    def _replicate(self, state: State, rng: np.random.Generator) -> tuple[Array, str]:
        sample, failed = self._data.sample, np.full(len(state.vector()), np.nan)
        if self._cluster is None:
            rows = rng.choice(self._canonical_order(), len(sample.outcome.time))
        else:
            rows = resample_clusters(self._cluster, np.zeros(len(sample.outcome.time), int), rng)[0]
        sample, at = sample.take(rows), self._data.event_times[state.extras["knots"]]
        if state.method == "groupwise":
            groups = membership_groups(sample)
            if np.bincount(groups, sample.outcome.event).min() == 0:
                return failed, "a group with no events"
            found = groupwise(sample, at, np.zeros(0, int)).estimate
            levels = found.parameters.levels
        else:
            if not sample.outcome.event.any():
                return failed, "no events"
            likelihood = Likelihood(sample)
            start = state.extras["levels"][np.searchsorted(self._data.event_times, likelihood.event_times)]
            found = npmle.newton(likelihood, Parameters(state.parameters["coefficients"], start))
            levels = np.append(FAR_BELOW, found.parameters.levels)[
                np.searchsorted(likelihood.event_times, at, side="right")
            ]
        if found.diverging.any() or not found.converged:
            return failed, "a coefficient running to infinity" if found.diverging.any() else "did not converge"
        return np.append(found.parameters.coefficients, levels), ""

    def _canonical_order(self) -> Array:
        """Return an order of the rows that does not depend on the caller's."""
        sample = self._data.sample
        entry = [] if sample.outcome.entry is None else [sample.outcome.entry]
        return np.lexsort([*sample.design.T, *sample.membership.T, *entry, sample.outcome.event, sample.outcome.time])

    def _counterpart(self, options: dict[str, Any]) -> "Counterpart":
        from bayesclust.mixture.counterpart import MixtureCounterpart

        return MixtureCounterpart(self._data.sample, self._cluster, options)
