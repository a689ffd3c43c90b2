"""What the four models share: encoding once, sampling, and restoring a saved result."""

import copy
import hashlib
import json
import os
from abc import ABC, abstractmethod
from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from bayesclust._options import one_of, proportion, suggests_keywords, whole_number
from bayesclust._parallel import resolve_seed
from bayesclust._problems import DataError, FitWarning, warn
from bayesclust.bayes.settings import Priors
from bayesclust.data.choices import Choices
from bayesclust.data.design import Design
from bayesclust.data.frames import Table
from bayesclust.results import display, files
from bayesclust.results.state import State
from frequentist.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.models.counterpart import Counterpart
    from bayesclust.models.fit import Fit
    from bayesclust.models.posterior import Posterior

F = TypeVar("F", bound="Fit")
P = TypeVar("P", bound="Posterior")


class Model(ABC, Generic[F, P]):
    """A formula and its data, checked and encoded once for both kinds of fit."""

    _fit_class: type[F]
    _posterior_class: type[P]
    _designs: dict[str, Design]
    _counts: dict[str, int]
    _unit_labels: list[Any]

    def _set_up(self, options: dict[str, Any], tables: dict[str, Table], found: list[FitWarning]) -> None:
        self._options, self._tables, self._choices = options, tables, Choices({})
        self._warnings = (*found, *self._encode())
        warn(*self._warnings)

    @abstractmethod
    def _encode(self) -> list[FitWarning]:
        """Turn the tables into arrays, taking every data-driven decision through `_choices`."""

    @abstractmethod
    def _replicate(self, state: State, rng: np.random.Generator) -> tuple[Array, str]:
        """Refit a resample. Return its parameters, NaN where it failed, and the reason or an empty text."""

    @abstractmethod
    def _counterpart(self, options: dict[str, Any]) -> "Counterpart":
        """Return the PyMC model's data and structure."""

    @abstractmethod
    def _outcomes(self) -> tuple[Array | None, Array, Array, Table]:
        """Return the entry times, times, events and columns of the rows that Kaplan-Meier curves are drawn from."""

    def _has_effects(self) -> bool:
        return True

    @cached_property
    def _fingerprint(self) -> str:
        parts = [table.fingerprint() for table in self._tables.values()]
        explicit = {name: value for name, value in self._options.items() if value is not None}
        for name in {"formula", "survival", "varying", "random"} & explicit.keys():
            explicit[name] = "".join(explicit[name].split())
        text = json.dumps([parts, explicit], sort_keys=True, default=lambda value: np.asarray(value).tolist())
        return hashlib.sha256(text.encode()).hexdigest()

    def _facts(self) -> dict[str, str]:
        formulas = [self._options[name] for name in ("formula", "survival") if name in self._options]
        counts = ", ".join(f"{count:,} {name}" for name, count in self._counts.items())
        return {"Formula": ";  ".join(formulas), "Data": counts}

    def _missing(self) -> dict[str, int]:
        return {name: count for table in self._tables.values() for name, count in table.missing.items()}

    def __repr__(self) -> str:
        return display.Page(f"{type(self).__name__}, not yet fitted", self._facts(), [], self._warnings).as_text()

    def _repr_html_(self) -> str:
        return display.Page(f"{type(self).__name__}, not yet fitted", self._facts(), [], self._warnings).as_html()

    def _finish(self, state: State) -> F:
        warn(*state.warnings)
        return self._fit_class(self, replace(state, warnings=self._warnings + state.warnings))

    def load(self, path: str | os.PathLike[str]) -> F | P:
        """Restore a saved result of this model, with its predictions, tests and plots.

        Parameters
        ----------
        path
            A file written by ``save``.

        Returns
        -------
        Fit or Posterior
            The result as it was saved, with its own knots, levels, centring and times.

        Raises
        ------
        DataError
            If the file is damaged or of a newer format, or came from other data, options or another model.
        """
        record = files.read(path)
        if record.about.model != type(self).__name__:
            raise DataError(f"This file holds a {record.about.model} result, and the model is a {type(self).__name__}.")
        if record.fingerprint != self._fingerprint:
            raise DataError(
                f"This file came from other data or options: {'; '.join(record.about.facts.values())}. Build the "
                "model as it was, or use bayesclust.load for the summaries alone."
            )
        model = copy.copy(self)
        model._choices = Choices(record.choices)
        model._encode()
        if record.state.kind == "posterior":
            return self._posterior_class(model, record.state, record.groups)
        return self._fit_class(model, record.state)

    def _bayes_options(self, random_effects: str | None, priors: Priors | None, **extra: Any) -> dict[str, Any]:
        one_of("random_effects", random_effects, ["normal", "dp", None])
        if not self._has_effects():
            if random_effects == "dp":
                raise DataError("random_effects='dp' needs a random effect: give the model cluster= or random=.")
            random_effects = None
        if not isinstance(priors, Priors | None):
            raise DataError(f"priors must be a bayesclust.Priors, such as Priors(coefficient=2.5); found {priors!r}.")
        return {"random_effects": random_effects, "priors": asdict(priors or Priors()), **extra}

    def _sample(
        self, options: dict[str, Any], draws: int | None, tune: int, chains: int, cores: int | None,
        target_accept: float | None, seed: int | None, progress: bool,
    ) -> P:  # fmt: skip
        settings = {
            "draws": None if draws is None else whole_number("draws", draws, 4),
            "tune": whole_number("tune", tune),
            "chains": whole_number("chains", chains),
            "target_accept": None if target_accept is None else proportion("target_accept", target_accept),
            "seed": resolve_seed(seed),
        }
        cores = None if cores is None else whole_number("cores", cores)
        from bayesclust.models.sampling import sample

        counterpart = self._counterpart(options)
        settings |= {name: value for name, value in counterpart.sampler_defaults().items() if settings[name] is None}
        state, groups = sample(counterpart, options | settings, cores, progress)
        posterior = self._posterior_class._diagnosed(self, state, groups)
        warn(*posterior.warnings[len(self._warnings) :])
        return posterior

    @suggests_keywords
    def sample(
        self,
        *,
        random_effects: str | None = "normal",
        priors: Priors | None = None,
        draws: int | None = None,
        tune: int = 500,
        chains: int = 4,
        cores: int | None = None,
        target_accept: float | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> P:
        """Sample the model's PyMC counterpart with nutpie.

        Parameters
        ----------
        random_effects : {"normal", "dp", None}
            The law of the cluster or subject effect: normal, a Dirichlet-process mixture of normals, or no effect.
            A model with no clusters has none.
        priors
            Prior scales; by default ``Priors()``.
        draws, tune, chains
            Draws kept and tuning steps, for each chain. `draws` is 1000 by default. Where `JointModel` samples each
            subject's effects it is 2000, or 3000 with a Dirichlet process.
        cores
            Chains to run at once; by default one for each core. It does not change the draws.
        target_accept
            By default 0.9; with a Dirichlet process 0.95, or 0.98 where each subject's effects are sampled.
        seed
            Makes the draws repeatable.
        progress
            Whether to show progress.

        Returns
        -------
        Posterior
        """
        options = self._bayes_options(random_effects, priors)
        return self._sample(options, draws, tune, chains, cores, target_accept, seed, progress)

    @suggests_keywords
    def to_pymc(self, *, random_effects: str | None = "normal", priors: Priors | None = None) -> Any:
        """Build the PyMC model, to inspect or extend. The options are those of `sample`.

        Returns
        -------
        pymc.Model
            Its variables are on the internal, standardised scale.
        """
        return self._counterpart(self._bayes_options(random_effects, priors)).model()

    @suggests_keywords
    def plot_prior_predictive(
        self,
        *,
        by: str | None = None,
        random_effects: str | None = "normal",
        priors: Priors | None = None,
        seed: int = 0,
    ) -> "Figure":
        """Plot the risk curves that the priors allow for these rows, over the Kaplan-Meier estimate.

        Parameters
        ----------
        by
            A column whose levels each get a panel.
        random_effects, priors
            As in `sample`.
        seed
            Makes the picture repeatable.

        Returns
        -------
        matplotlib.figure.Figure
        """
        options = self._bayes_options(random_effects, priors)
        state = self._counterpart(options).prior_state(options, whole_number("seed", seed, 0))
        return self._posterior_class(self, state, {})._plot_replicates(by, seed, "Prior")

    def _term_keys(self, name: str, **labels: Any) -> pd.DataFrame:
        """Return the keys of one design's columns."""
        design = self._designs[name]
        return pd.DataFrame({"term": design.names, "_term": design.terms, "_design": name, **labels}, dtype=object)
