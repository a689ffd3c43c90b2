"""What the four models share: encoding the data once, sampling, and restoring a saved result."""

import os
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar

from bayesclust._options import one_of, proportion, suggests_keywords, whole_number, with_switches
from bayesclust._parallel import resolve_seed
from bayesclust._problems import DataError, warn
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors, SamplerSettings
from bayesclust.data.choices import Choices
from bayesclust.data.encoding import Encoding
from bayesclust.results import display, files
from bayesclust.results.checks import Check, as_facts, warnings_of
from bayesclust.results.fit import Fit
from bayesclust.results.posterior import Posterior
from bayesclust.results.state import State

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.bayes.counterpart import Counterpart
    from bayesclust.bayes.operations import pm

E = TypeVar("E", bound=Encoding)
F = TypeVar("F", bound=Fit)
P = TypeVar("P", bound=Posterior)

_EFFECT_LAWS: list[EffectLaw | None] = ["normal", "dp", None]


class Model(display.Shown, Generic[E, F, P]):
    """A formula and its data, checked and encoded once for both kinds of fit."""

    _fit_class: type[F]
    _posterior_class: type[P]
    # The options of `sample` and `to_pymc` that only this model has, with their defaults.
    _switches: ClassVar[Mapping[str, bool]] = {}
    _encoding: E

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for method in (Model.sample, Model.to_pymc):
            setattr(cls, method.__name__, with_switches(method, cls, cls._switches))

    @abstractmethod
    def _encode(self, choices: Choices) -> E:
        """Turn the data into arrays, taking every data-driven decision through `choices`."""

    @abstractmethod
    def _counterpart(self, assumptions: Assumptions) -> "Counterpart":
        """Return the PyMC model's likelihood and data."""

    def _set_up(self) -> None:
        """Encode the data for the first time, and raise what that finds."""
        self._encoding = self._encode(Choices({}))
        warn(*self._encoding.warnings)

    def _posterior_checks(self, assumptions: Assumptions) -> Sequence[Check]:
        """Return the checks of the data that bear on a posterior under these assumptions."""
        return ()

    def _finish(self, state: State, checks: Sequence[Check] = ()) -> F:
        """Raise a fit's own warnings and those of its checks, and return it with the data's before them."""
        problems = state.warnings + warnings_of(checks)
        warn(*problems)
        state = replace(state, facts=state.facts | as_facts(checks), warnings=self._encoding.warnings + problems)
        return self._fit_class(self._encoding, state)

    def _page(self) -> display.Page:
        title = f"{self._encoding.source.model}, not yet fitted"
        return display.Page(title, self._encoding.facts(), [], self._encoding.warnings)

    def load(self, path: str | os.PathLike[str]) -> F | P:
        """Restore a saved result of this model, with its predictions, tests and plots.

        The summary is computed again, and must equal the one in the file, term by term.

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

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran())
        >>> model.fit().save("veteran.nc")
        >>> model.load("veteran.nc").predict({"karno": 60}, times=[90])["estimate"].round(2).tolist()
        [0.54]
        """
        record = files.read(path)
        source = self._encoding.source
        if record.about.model != source.model:
            raise DataError(f"This file holds a {record.about.model} result, and the model is a {source.model}.")
        if record.fingerprint != source.fingerprint:
            raise DataError(
                f"This file came from other data or options: {'; '.join(record.about.facts.values())}. Build the "
                "model as it was, or use bayesclust.load for the summaries alone."
            )
        result_class = self._posterior_class if record.state.kind == "posterior" else self._fit_class
        try:
            encoding = self._encode(Choices(record.choices))
        except (ValueError, IndexError) as error:
            raise DataError(
                "This file's formula was read into other columns when it was saved, so its predictions would be wrong."
                " bayesclust.load gives the summaries as they were saved; for the rest, fit again."
            ) from error
        result = result_class(encoding, record.state, record.groups)
        result._check_against(record)
        return result

    def _assumptions(
        self, random_effects: str | None, priors: Priors | None, switches: Mapping[str, bool]
    ) -> Assumptions:
        law = one_of("random_effects", random_effects, _EFFECT_LAWS)
        if not self._encoding.has_random_effects:
            if law == "dp":
                raise DataError("random_effects='dp' needs a random effect: give the model cluster= or random=.")
            law = None
        if not isinstance(priors, Priors | None):
            raise DataError(f"priors must be a bayesclust.Priors, such as Priors(coefficient=2.5); found {priors!r}.")
        return Assumptions(law, priors or Priors(), {**self._switches, **switches})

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
        **switches: bool,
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
        **switches
            The odds models take ``cluster_means``: whether the cluster effect may depend on the clusters' mean
            covariates. By default it may in `RobustOdds`, as that paper allows, and may not in `MixedOdds`.
            `MixedOdds` also takes ``partial_pooling``: whether to shrink the studies' distinct effects toward common
            ones, by an amount learnt from the data. Each study keeps its own intercept.

        Returns
        -------
        Posterior

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
        >>> model.sample(seed=1).summary()["term"].tolist()
        ['trt', 'sd(Intercept)']
        """
        assumptions = self._assumptions(random_effects, priors, switches)
        draws = None if draws is None else whole_number("draws", draws, 4)
        tune = whole_number("tune", tune)
        chains = whole_number("chains", chains)
        target_accept = None if target_accept is None else proportion("target_accept", target_accept)
        seed = resolve_seed(seed)
        cores = None if cores is None else whole_number("cores", cores)
        from bayesclust.bayes import sampling

        counterpart = self._counterpart(assumptions)
        defaults = counterpart.sampler_defaults()
        settings = SamplerSettings(draws or defaults.draws, tune, chains, target_accept or defaults.target_accept, seed)
        checks = self._posterior_checks(assumptions)
        trace = sampling.sample(counterpart, settings, cores, progress)
        return self._posterior_class._from_trace(self._encoding, trace, checks)

    def to_pymc(
        self, *, random_effects: str | None = "normal", priors: Priors | None = None, **switches: bool
    ) -> "pm.Model":
        """Build the PyMC model that `sample` would, to inspect or extend.

        Parameters
        ----------
        random_effects, priors, **switches
            As in `sample`.

        Returns
        -------
        pymc.Model
            Its variables are on the internal, standardised scale.

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id")
        >>> type(model.to_pymc()).__name__
        'Model'
        """
        return self._counterpart(self._assumptions(random_effects, priors, switches)).model()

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

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id")
        >>> figure = model.plot_prior_predictive(by="trt")
        """
        counterpart = self._counterpart(self._assumptions(random_effects, priors, {}))
        prior = self._posterior_class._from_prior(self._encoding, counterpart, whole_number("seed", seed, 0))
        return prior._plot_replicates(by, seed, "Prior")
