"""What a frequentist result adds: a covariance and the bootstrap."""

from abc import abstractmethod
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from bayesclust._options import public_call, whole_number
from bayesclust._parallel import one_thread, replicate_seed, resolve_seed, run_replicates
from bayesclust._problems import ConvergenceWarning, DataError, FitWarning, warn
from bayesclust.results.influence import Pulls, largest_pulls
from bayesclust.results.model_result import E, ModelResult
from bayesclust.results.quantity import Draws, key_index
from bayesclust.results.state import State
from frequentist.arrays import Array


@dataclass(frozen=True)
class Replicate:
    """A refit of one resample: its `parameters` as one vector, NaN where it failed, and the `failure` if it did."""

    parameters: Array
    failure: str | None = None


class Fit(ModelResult[E]):
    """An estimate with its standard errors, or with bootstrap replicates. Made by a model's ``fit``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
    >>> fit.method, fit.converged
    ('newton', True)
    """

    @abstractmethod
    def _replicate(self, rng: np.random.Generator) -> Replicate:
        """Resample the data, and fit them as this fit was made."""

    @abstractmethod
    def _one_step_pulls(self) -> dict[str, Array]:
        """Return each unit's first-order pull on the parameters that the summary rests on, as (units, ...) by name."""

    @abstractmethod
    def _parameters_without(self, unit: int) -> dict[str, Array] | None:
        """Return the same parameters from a fit without one unit; None if that fails."""

    def _summary_at(self, parameters: dict[str, Array]) -> Array:
        """Return the summary's estimates, (sets, rows), at some sets of the parameters."""
        moved = type(self)(self._encoding, replace(self._state, kind="bootstrap"))
        # The first of a bootstrap's draws is its estimate.
        arrays = {name: np.concatenate([self._draws[name][:1], values]) for name, values in parameters.items()}
        moved._draws = Draws(arrays, "bootstrap")
        return moved._summary().natural()[1:]

    def _find_pulls(self) -> Pulls:
        summary = self._summary()
        estimate = summary.natural()[0]
        with one_thread(), np.errstate(all="ignore"):
            steps = self._one_step_pulls()
            pulls = estimate - self._summary_at({name: self._draws[name][0] - step for name, step in steps.items()})
            method = np.full(len(pulls), "one step", dtype=object)
            for unit in largest_pulls(pulls, summary):
                refit = self._parameters_without(int(unit))
                if refit is None:
                    method[unit] = "one step; the refit failed"
                else:
                    pulls[unit] = estimate - self._summary_at({name: own[None] for name, own in refit.items()})[0]
                    method[unit] = "refit"
        return Pulls(pulls, method)

    def _bootstrap_warnings(self) -> list[FitWarning]:
        """Return the reasons why resampling cannot show this fit's uncertainty."""
        return []

    def _to_be_replicated(self) -> State:
        """Return the state whose parameters a bootstrap replicates."""
        return self._state

    def _failed_replicate(self, reason: str) -> Replicate:
        return Replicate(np.full(len(self._state.vector()), np.nan), reason)

    def _numbered_replicate(self, seed: int, number: int) -> Replicate:
        try:
            with np.errstate(all="ignore"):
                return self._replicate(np.random.default_rng(replicate_seed(seed, number)))
        except np.linalg.LinAlgError:
            return self._failed_replicate("singular information")

    @property
    def log_likelihood(self) -> "float | pd.Series | None":
        """The log-likelihood at the estimate, or None if the method has none."""
        return self._state.facts.log_likelihood

    @property
    def n_failed(self) -> int:
        """The number of bootstrap replicates that failed, wholly or at some time."""
        return sum(self._state.facts.failures.values())

    def cov(self) -> pd.DataFrame:
        """Return the covariance of the rows of ``summary``, labelled by their keys.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno + trt", bc.datasets.veteran()).fit()
        >>> round(float(fit.cov().loc["trt", "trt"]), 3)
        0.034
        """
        quantity = self._summary()
        deviations = replace(quantity, values=quantity.natural()).deviations()
        if quantity.kind == "fit":
            deviations[:, quantity.is_variance_at_zero()] = np.nan
        index = key_index(quantity.keys)
        return pd.DataFrame(deviations.T @ deviations, index=index, columns=index)

    @public_call
    def bootstrap(
        self, n: int = 200, *, seed: int | None = None, n_jobs: int | None = None, progress: bool = True
    ) -> Self:
        """Resample clusters or subjects, and repeat the whole fit, pseudo-values included.

        Parameters
        ----------
        n
            The number of replicates. Those that fail are counted in `n_failed`, and not drawn again.
        seed
            Gives the same replicates on any number of workers.
        n_jobs
            Workers, as in joblib: -1 for every core. By default one, or what ``joblib.parallel_config`` sets.
        progress
            Whether to show progress.

        Returns
        -------
        Fit
            The same estimates, with bootstrap standard errors and percentile intervals everywhere.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> fit.bootstrap(50, seed=1, progress=False).n_failed
        0
        """
        n = whole_number("n", n, 2)
        seed = resolve_seed(seed)
        # Workers are sent the estimate without its covariance, which can be large.
        fitted = self._to_be_replicated()
        estimate = type(self)(self._encoding, replace(fitted, uncertainty=np.zeros((0, 0))))
        work = partial(estimate._numbered_replicate, seed)
        replicates = [replicate for _, replicate in run_replicates(work, range(n), n_jobs, "Bootstrap", progress)]
        parameters = np.array([replicate.parameters for replicate in replicates])
        parameters = parameters[np.isfinite(parameters).any(axis=1)]
        failures = Counter(replicate.failure for replicate in replicates if replicate.failure)
        reasons = ", ".join(f"{reason}: {count}" for reason, count in failures.items())
        if len(parameters) < 2:
            raise DataError(
                f"Only {len(parameters)} of {n} bootstrap replicates could be fitted ({reasons}). Simplify the model."
            )
        problems = self._bootstrap_warnings()
        if failures:
            problems.append(
                ConvergenceWarning(
                    f"{failures.total()} of {n} bootstrap replicates failed, wholly or at some time ({reasons}). "
                    "The intervals use the rest, and may be too narrow."
                )
            )
        warn(*problems)
        # A bootstrap of a bootstrap keeps the fit's own warnings, and not the earlier bootstrap's.
        of_fit = self.warnings[: self._state.facts.fit_warnings]
        facts = replace(self._state.facts, replicates=n, seed=seed, failures=dict(failures), fit_warnings=len(of_fit))
        state = replace(
            fitted,
            kind="bootstrap",
            uncertainty=parameters,
            facts=facts,
            warnings=(*of_fit, *problems),
        )
        return type(self)(self._encoding, state)

    def _error_facts(self, analytic: str) -> dict[str, str]:
        """Return where the standard errors came from: `analytic`, unless this is a bootstrap."""
        if self._state.kind != "bootstrap":
            return {"Errors": analytic}
        facts = self._state.facts
        counts = f"{facts.replicates} replicates, {self.n_failed} failed, seed {facts.seed}"
        return {"Errors": f"bootstrap percentiles; {counts}"}

    def _convergence_facts(self) -> dict[str, str]:
        steps = self._state.facts.iterations
        verdict = f"yes, in {steps} steps" if self.converged else f"NO, after {steps} steps"
        if self.log_likelihood is not None:
            verdict += f"; log-likelihood {self.log_likelihood:.3f}"
        return {"Converged": verdict}
