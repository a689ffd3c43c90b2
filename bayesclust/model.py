"""What the four models share: encoding the data once, sampling, and restoring a saved result."""

import copy
import inspect
import os
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Generic, Self, TypeVar, cast, overload

import pandas as pd

from bayesclust._options import one_of, proportion, whole_number, with_switches
from bayesclust._parallel import resolve_seed
from bayesclust._problems import DataError, warn, withholding_warnings
from bayesclust._types import Json
from bayesclust.bayes.sampler.schedule import Schedule
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors
from bayesclust.data.choices import Choices
from bayesclust.data.completed import filled, outcome_predictors
from bayesclust.data.encoding import Encoding
from bayesclust.results import display
from bayesclust.results.checks import Check, rows_of, warnings_of
from bayesclust.results.files import netcdf
from bayesclust.results.fit import Fit
from bayesclust.results.pooled.result import FRAME, PooledResult
from bayesclust.results.posterior.result import Posterior
from bayesclust.results.priors import PriorsInForce
from bayesclust.results.risk.result import RiskResult
from bayesclust.results.state import State
from frequentist.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.bayes.counterpart import Counterpart
    from bayesclust.bayes.tensors import pm
    from bayesclust.plots.canvas import GivenAxes

E = TypeVar("E", bound=Encoding)
F = TypeVar("F", bound=Fit)
P = TypeVar("P", bound=Posterior)

_EFFECT_LAWS: list[EffectLaw | None] = ["normal", "dp", None]
# Number of draws in the prior predictive plot.
PLOTTED_PRIOR_DRAWS = 200
_NO_WEIGHTED_POSTERIOR = (
    "A posterior does not allow for sampling weights. A weighted likelihood counts each row as several people, so its"
    " intervals would not be valid. Use fit(), whose errors are robust; or leave out weights=, and add to the formula"
    " whatever the sampling depended on, if that is not the outcome."
)


class Model(display.Shown, Generic[E, F, P]):
    """A formula and its data, checked and encoded once for both kinds of fit."""

    _fit_class: type[F]
    _posterior_class: type[P]
    # The options of `sample` and the related methods that only this model has, with their defaults.
    _switches: ClassVar[Mapping[str, bool]] = {}
    # The constructor's arguments that are frames. The last has the outcomes.
    _frame_arguments: ClassVar[Sequence[str]] = ("data",)
    _encoding: E
    _given: tuple[tuple[object, ...], dict[str, object]] | None

    def __new__(cls, *arguments: object, **options: object) -> Self:
        """Remember the constructor's arguments, since only they have the rows that are dropped."""
        model = super().__new__(cls)
        model._given = (arguments, options)
        return model

    def __getstate__(self) -> dict[str, object]:
        """Leave the user's whole frames out of a copy, which may go to another machine."""
        return self.__dict__ | {"_given": None}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for method in (Model.sample, Model.to_pymc, Model.priors, Model.plot_prior_predictive):
            setattr(cls, method.__name__, with_switches(method, cls, cls._switches))

    @abstractmethod
    def _encode(self, choices: Choices) -> E:
        """Turn the data into arrays, taking every data-driven decision through `choices`."""

    @abstractmethod
    def _keep_rows(self, rows: Array) -> None:
        """Restrict the specification to these rows of follow-up, which make up whole clusters."""

    def _on_rows(self, rows: Array) -> Self:
        """Return the same model of only those rows, with its own knots, levels and centring."""
        model = copy.copy(self)
        model._keep_rows(rows)
        model._set_up()
        return model

    def _migrated(self, record: netcdf.Record) -> netcdf.Record:
        """Return a saved result in the form that this version writes."""
        return record

    def _counterpart(self, assumptions: Assumptions) -> "Counterpart":
        """Return the PyMC model's likelihood and data."""
        return self._posterior_class._counterpart_for(self._encoding, assumptions)

    def _set_up(self) -> None:
        """Encode the data for the first time, and issue any warnings about them."""
        self._encoding = self._encode(Choices({}))
        warn(*self._encoding.warnings)

    def _posterior_checks(self, assumptions: Assumptions) -> Sequence[Check]:
        """Return the checks of the data that bear on a posterior under these assumptions."""
        return ()

    def _finish(self, state: State, checks: Sequence[Check] = ()) -> F:
        """Issue the warnings of a fit and of its checks, and return the fit, with the data's warnings listed first."""
        problems = state.warnings + warnings_of(checks)
        warn(*problems)
        facts = replace(state.facts, checks=rows_of(checks))
        state = replace(state, facts=facts, warnings=self._encoding.warnings + problems)
        return self._fit_class(self._encoding, state)

    def _page(self) -> display.Page:
        title = f"{self._encoding.source.model}, not yet fitted"
        return display.Page(title, self._encoding.facts(), [], self._encoding.warnings)

    def _arguments(self) -> dict[str, Json]:
        if self._given is None:
            raise DataError("A copy of a model has only its complete rows. Build the model again from the data.")
        arguments, options = self._given
        return dict(
            list(inspect.signature(type(self).__init__).bind(self, *arguments, **options).arguments.items())[1:]
        )

    def _filled(self, completed: Json, name: str) -> dict[str, Json]:
        """Return the constructor's frames, with their gaps filled from a `completed` frame, or a tuple of frames."""
        arguments = self._arguments()
        given = completed if isinstance(completed, tuple) else (completed,)
        if len(given) > len(self._frame_arguments):
            raise DataError(f"{name} must be a frame, as the model's {' or '.join(self._frame_arguments)} were.")
        columns = self._encoding.outcome_columns
        used = {column for table in self._encoding.source.tables for column in table.columns}
        of_outcome = [
            *columns.formula.response_columns,
            *columns.options.columns,
            *columns.may_be_blank,
            *self._marker_columns,
        ]
        found = {}
        for argument, own in zip(self._frame_arguments[-len(given) :], given):
            data = arguments[argument]
            if isinstance(own, list):
                found[argument] = [filled(*pair, used, of_outcome, name) for pair in zip(data, own)]
            else:
                found[argument] = filled(data, own, used, of_outcome, name)
        return found

    @property
    def _marker_columns(self) -> list[str]:
        """The columns of any repeated outcomes."""
        return []

    def _completed(self, frames: Iterable[Json], choices: dict[str, Json] | None = None) -> list[Self]:
        """Return the model of each completed frame. All have the saved `choices`, or else those of the first."""
        if isinstance(frames, str) or hasattr(frames, "columns") or not isinstance(frames, Iterable):
            raise DataError("Give a list of completed frames, one for each imputation.")
        models: list[Self] = []
        for number, frame in enumerate(frames, start=1):
            with withholding_warnings():
                model = type(self)(**self._arguments() | self._filled(frame, f"Completed frame {number}"))
                shared = choices or (models[0]._encoding.choices.stored if models else None)
                if shared is not None:
                    model._encoding = model._encode(Choices(copy.deepcopy(shared), are_saved=choices is not None))
            model._given = None
            models.append(model)
        if len(models) < 2:
            raise DataError(f"Pooling needs two or more completed frames, and 20 are usual; found {len(models)}.")
        if len({model._encoding.outcome_digest for model in models}) > 1:
            raise DataError(
                "The completed frames still lack values, and not in the same rows. Fill the same gaps in each."
            )
        return models

    def imputation_predictors(self) -> pd.DataFrame:
        """Return what an imputer of the covariates must know of the outcome, for each row that the model was given.

        An imputer that lacks these draws every effect toward zero (White and Royston, 2009).

        Returns
        -------
        pandas.DataFrame
            With the data's index. For each cause or move, the person's number of ``events``, and their Nelson-Aalen
            ``cumulative_hazard``. A joint model's rows are the subjects', and have each marker's mean too.

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.MixtureTransformation("Surv(time, status) ~ age", bc.datasets.pbc_incomplete())
        >>> model.imputation_predictors().round(2).head(2)
           events  cumulative_hazard
        0     1.0               0.08
        1     0.0               1.03
        """
        return self._outcome_predictors()

    def _outcome_predictors(self) -> pd.DataFrame:
        return outcome_predictors(self._encoding.outcome_columns, self._arguments()[self._frame_arguments[-1]])

    @overload
    def load(self, path: str | os.PathLike[str]) -> F | P: ...

    @overload
    def load(self, path: str | os.PathLike[str], *, completed: Iterable[Json]) -> PooledResult: ...

    def load(self, path: str | os.PathLike[str], *, completed: Iterable[Json] | None = None) -> F | P | PooledResult:
        """Restore a saved result of this model, with its predictions, tests and plots.

        The model's data decrypt the rest of the file. The summary is computed again, and must equal the one in
        the file, term by term. A posterior's pointwise log-likelihood is computed again when it is first needed.

        Parameters
        ----------
        path
            A file written by ``save``.
        completed
            For a result of `bayesclust.pool`, the same completed frames, in the same order. A file does not hold them.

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
        record = self._unlocked(netcdf.read(path))
        if bool(record.state.df.imputations) != (completed is not None):
            raise DataError(
                "A pooled result, and no other, is loaded with completed=: the frames that it was pooled from."
            )
        if completed is None:
            return self._restored(record)
        models = self._completed(completed, record.choices)
        if len(models) != record.state.df.imputations:
            raise DataError(f"This result was pooled from {record.state.df.imputations} frames; found {len(models)}.")
        files = [netcdf.from_bytes(record.state.extras[f"{FRAME}{number}"].tobytes()) for number in range(len(models))]
        results = [model._restored(model._unlocked(own)) for model, own in zip(models, files)]
        return PooledResult(cast(list[RiskResult], results), self._encoding)

    def _unlocked(self, shown: netcdf.Record) -> netcdf.Record:
        source = self._encoding.source
        if shown.about.model != source.model:
            raise DataError(f"This file holds a {shown.about.model} result, and the model is a {source.model}.")
        record = netcdf.whole(shown, source.fingerprint)
        if record is None:
            raise DataError(
                f"This file came from other data or options: {'; '.join(shown.about.facts.values())}. Build the "
                "model as it was, or use bayesclust.load for the summaries alone."
            )
        return record

    def _restored(self, record: netcdf.Record) -> F | P:
        record = self._migrated(record)
        result_class = self._posterior_class if record.state.kind == "posterior" else self._fit_class
        try:
            encoding = self._encode(Choices(record.choices, are_saved=True))
        except (ValueError, IndexError) as error:
            raise DataError(
                "This file's formula was read into other columns when it was saved, so its predictions would be wrong."
                " bayesclust.load gives the summaries as they were saved; for the rest, fit again."
            ) from error
        result = result_class._restored(encoding, record)
        result._check_against(record)
        return result

    def _assumptions(
        self, random_effects: str | None, priors: Priors | None, switches: Mapping[str, bool]
    ) -> Assumptions:
        if self._encoding.outcome.weight is not None:
            raise DataError(_NO_WEIGHTED_POSTERIOR)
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
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        target_accept: float | None = None,
        seed: int | None = None,
        progress: bool = True,
        backend: str | None = None,
        pymc_model: "pm.Model | None" = None,
        **switches: bool,
    ) -> P:
        """Sample the model's PyMC counterpart with nutpie, until the diagnostics pass.

        Parameters
        ----------
        random_effects : {"normal", "dp", None}
            The law of the cluster or subject effect: normal, a Dirichlet-process mixture of normals, or no effect.
            A model with no clusters has none.
        priors
            Priors on named terms, and the scales of the others; by default ``Priors()``.
        draws
            Draws to keep in each chain. By default the chains go on until the diagnostics pass with a bulk ESS of 1000,
            and begin again with shorter steps after a divergence. They stop at 40,000 draws in all or 1 GB of them,
            and sooner if so many would not pass.
        tune
            Tuning steps for each chain. By default 100 or 150, and 300 after a divergence; or 500 if `draws` is given.
        chains
            The number of chains.
        cores
            Chains to run at once; by default one for each core. It does not change the draws.
        target_accept
            The acceptance rate that sets the step size. By default it starts between 0.8 and 0.95, as suits the model,
            and rises toward 0.998 after each divergence. A value that you give is kept.
        seed
            Makes the draws repeatable.
        progress
            Whether to show progress.
        backend : {"jax", "numba"}
            What compiles the model; by default JAX, where it is installed. Numba takes much longer to compile, but
            then serves other data too, so it suits many fits of one formula, as in a simulation study.
        pymc_model
            A model from `to_pymc` that you have added to. It brings its own priors, random effects and switches.
        **switches
            The odds models take ``cluster_means``: whether the cluster effect may depend on the clusters' mean
            covariates. By default it may in `RobustOdds`, as that paper allows, and may not in `MixedOdds`.
            They take ``varying_effect``, with the same defaults: whether the cluster effect may change with time.
            `MixedOdds` also takes ``partial_pooling``: whether to shrink the studies' distinct effects toward common
            ones, by an amount learnt from the data. Each study keeps its own intercept.
            `JointModel` takes ``dp_on_all_effects``: whether a Dirichlet process is on all of a subject's effects, so
            that classes may differ in their slopes or in any marker. By default it is on the first effect.
            Every model takes ``coarse_times``: whether an event whose time is coarse, such as a whole year, may lie
            anywhere in the unit of time that ends there. By default it may.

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
        tune = None if tune is None else whole_number("tune", tune)
        chains = whole_number("chains", chains)
        target_accept = None if target_accept is None else proportion("target_accept", target_accept)
        seed = resolve_seed(seed)
        cores = None if cores is None else whole_number("cores", cores)
        from bayesclust.bayes.sampler import extension, sampling

        chosen_backend = sampling.choose_backend(backend)
        if pymc_model is None:
            counterpart = self._counterpart(assumptions)
        else:
            counterpart = extension.counterpart_of(pymc_model, self._encoding)
            if assumptions not in (counterpart.assumptions, self._assumptions("normal", None, {})):
                raise DataError(
                    "pymc_model brings its own priors, random effects and switches. Give them to to_pymc()."
                )
        schedule = Schedule(
            draws=draws, tune=tune, chains=chains, target_accept=target_accept, seed=seed, backend=chosen_backend
        )
        checks = self._posterior_checks(counterpart.assumptions)
        prior_warnings = counterpart.prior_warnings()
        warn(*prior_warnings)
        # A `pymc_model` may have the same rows in another order, which the pointwise log-likelihood follows.
        encoding = cast(E, counterpart.encoding)
        judge = partial(self._posterior_class._verdict_on, encoding)
        trace = sampling.sample(counterpart, schedule, judge, pymc_model=pymc_model, cores=cores, progress=progress)
        return self._posterior_class._from_trace(encoding, trace, checks, prior_warnings, progress)

    def priors(
        self, *, random_effects: str | None = "normal", priors: Priors | None = None, **switches: bool
    ) -> PriorsInForce:
        """List every prior that `sample` would use, in the terms' own units.

        Parameters
        ----------
        random_effects, priors, **switches
            As in `sample`.

        Returns
        -------
        PriorsInForce
            It prints as a table, and has that as ``table``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id")
        >>> historical = bc.Priors(terms={"trt": bc.Prior("Normal", mu=-0.5, sigma=0.2, time=24)})
        >>> model.priors(priors=historical).table["prior"][0]
        'Normal(mu=-0.5, sigma=0.2) at time 24'
        """
        counterpart = self._counterpart(self._assumptions(random_effects, priors, switches))
        return PriorsInForce(self._encoding.source.model, counterpart.prior_rows())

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
            Each term of the summary is a variable of it, in the user's units and under its name in ``idata``. The
            observed variable is ``follow_up``, and a joint model has ``marker`` too. Any other variable is internal.

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id")
        >>> model.to_pymc().named_vars_to_dims["trt"]
        ('time',)
        """
        return self._counterpart(self._assumptions(random_effects, priors, switches)).model().model

    def plot_prior_predictive(
        self,
        *,
        by: str | None = None,
        random_effects: str | None = "normal",
        priors: Priors | None = None,
        seed: int = 0,
        time_label: str | None = None,
        ax: "GivenAxes" = None,
        **switches: bool,
    ) -> "Figure":
        """Plot the risk curves that the priors allow for these rows, over the Kaplan-Meier estimate.

        Parameters
        ----------
        by
            A column whose levels each get a panel.
        random_effects, priors, **switches
            As in `sample`.
        seed
            Makes the picture repeatable.
        time_label
            The label of the time axis. By default, the name of the time column.
        ax
            Matplotlib axes to draw on, one for each panel. A single one is divided among the panels.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id")
        >>> figure = model.plot_prior_predictive(by="trt")
        """
        from bayesclust.bayes.sampler import sampling

        counterpart = self._counterpart(self._assumptions(random_effects, priors, switches))
        kept, _ = sampling.from_prior(counterpart, None, PLOTTED_PRIOR_DRAWS, whole_number("seed", seed, 0))
        prior = self._posterior_class._from_prior(self._encoding, counterpart, kept)
        return prior._plot_replicates(by, seed, "Prior", time_label, ax)
