"""What a frequentist result adds: a covariance and the bootstrap."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesclust._options import suggests_keywords, whole_number
from bayesclust._parallel import replicate_seed, resolve_seed, run_replicates
from bayesclust._problems import ConvergenceWarning, DataError, warn
from bayesclust.models.attached import AttachedResult
from bayesclust.results.base import key_index
from bayesclust.results.state import State
from frequentist.arrays import Array


def _replicate(model: Any, state: State, seed: int, number: int) -> tuple[Array, str]:
    try:
        with np.errstate(all="ignore"):
            return model._replicate(state, np.random.default_rng(replicate_seed(seed, number)))
    except np.linalg.LinAlgError:
        return np.full(len(state.vector()), np.nan), "singular information"


class Fit(AttachedResult):
    """An estimate with its standard errors, or with bootstrap replicates."""

    @property
    def log_likelihood(self) -> Any:
        """The log-likelihood at the estimate, or None if the method has none."""
        return self._state.facts.get("log_likelihood")

    @property
    def n_failed(self) -> int:
        """The number of bootstrap replicates that failed, wholly or at some time."""
        return sum(self._state.facts.get("failures", {}).values())

    def cov(self) -> pd.DataFrame:
        """Return the covariance of the rows of ``summary``, labelled by their keys."""
        quantity = self._summary()
        deviations = replace(quantity, values=quantity.natural()).deviations()
        if quantity.kind == "fit":
            # An sd at zero has no standard error.
            deviations[:, np.isnan(quantity.table(0.95)["se"])] = np.nan
        index = key_index(quantity.keys)
        return pd.DataFrame(deviations.T @ deviations, index=index, columns=index)

    @suggests_keywords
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
        """
        n, seed = whole_number("n", n, 2), resolve_seed(seed)
        work = partial(_replicate, self._model, replace(self._state, uncertainty=np.zeros((0, 0))), seed)
        outcomes = [outcome for _, outcome in run_replicates(work, range(n), n_jobs, "Bootstrap", progress)]
        replicates = np.array([vector for vector, _ in outcomes])
        replicates = replicates[np.isfinite(replicates).any(axis=1)]
        failures = dict(Counter(reason for _, reason in outcomes if reason))
        reasons = ", ".join(f"{reason}: {count}" for reason, count in failures.items())
        if len(replicates) < 2:
            raise DataError(
                f"Only {len(replicates)} of {n} bootstrap replicates could be fitted ({reasons}). Simplify the model."
            )
        kept = self.warnings[: self._state.facts.get("fit_warnings")]
        problems = []
        if failures:
            problems.append(
                ConvergenceWarning(
                    f"{sum(failures.values())} of {n} bootstrap replicates failed, wholly or at some time ({reasons}). "
                    "The intervals use the rest, and may be too narrow."
                )
            )
        warn(*problems)
        facts = self._state.facts | {"replicates": n, "seed": seed, "failures": failures, "fit_warnings": len(kept)}
        state = replace(self._state, kind="bootstrap", uncertainty=replicates, facts=facts, warnings=(*kept, *problems))
        return type(self)(self._model, state)

    def _error_facts(self, analytic: str) -> dict[str, str]:
        facts = self._state.facts
        if self._state.kind != "bootstrap":
            return {"Errors": analytic}
        return {
            "Errors": (
                f"bootstrap percentiles; {facts['replicates']} replicates, {self.n_failed} failed, seed {facts['seed']}"
            )
        }

    def _convergence_facts(self) -> dict[str, str]:
        facts = self._state.facts
        outcome = f"{'yes, in' if self.converged else 'NO, after'} {facts['iterations']} steps"
        if self.log_likelihood is not None:
            outcome += f"; log-likelihood {self.log_likelihood:.3f}"
        return {"Converged": outcome}
