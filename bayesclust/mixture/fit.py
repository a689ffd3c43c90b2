"""A fit of the mixture transformation model, whose H is a step function."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesclust._options import one_of, proportion, suggests_keywords
from bayesclust._problems import BiasWarning, DataError, FitWarning, listing
from bayesclust._types import Numbers
from bayesclust.mixture import chains, constancy, contrasts, diagnostics, estimation
from bayesclust.mixture.curves import FamilyEffect, SubgroupCurves
from bayesclust.mixture.encoding import MixtureEncoding
from bayesclust.mixture.paired_draws import PairedDraws
from bayesclust.mixture.profiles import profile_likelihood
from bayesclust.mixture.result import MixtureResult
from bayesclust.mixture.step_baseline import LARGEST_LEVEL, StepBaseline
from bayesclust.results import hypotheses
from bayesclust.results.checks import warnings_of
from bayesclust.results.fit import Fit, Replicate
from bayesclust.results.quantity import Draws, Quantity
from frequentist.arrays import Array
from frequentist.mixture import npmle
from frequentist.mixture.constrained import ProfileLikelihood, profile_limit
from frequentist.mixture.likelihood import Likelihood

# The search for a profile limit takes steps of at most this much in a whitened coefficient.
LONGEST_PROFILE_STEP = 3


class MixtureFit(MixtureResult, Fit[MixtureEncoding]):
    """A fit of `MixtureTransformation`. Its H is a step function.

    Examples
    --------
    >>> import bayesclust as bc
    >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
    >>> fit.converged, round(float(fit.log_likelihood), 1)
    (True, -566.1)
    """

    @property
    def _options(self) -> estimation.FitOptions:
        return estimation.FitOptions.of(self._state)

    @cached_property
    def _steps(self) -> StepBaseline:
        return StepBaseline.of(self._encoding, self._state)

    @property
    def _label(self) -> str:
        options = self._options
        variants = {
            "Firth": options.firth,
            "Efron": options.ties == "efron",
            "by precision": options.group_weights != "size",
        }
        return super()._label + "".join(f" ({name})" for name, is_chosen in variants.items() if is_chosen)

    def _variances(self, times: Numbers | None = None) -> list[Quantity]:
        return []

    def _estimand(self) -> str:
        return "marginal"

    def _family_effect(self, draws: Draws) -> FamilyEffect:
        return FamilyEffect.none(len(draws))

    def _run_facts(self) -> dict[str, str]:
        facts = self._convergence_facts()
        other_maxima = self._state.facts["other_maxima"]
        if other_maxima:
            facts["Converged"] += f"; {other_maxima} other starts ended at lower maxima"
        if self._options.firth:
            facts["Penalty"] = "Firth's; the log-likelihood leaves it out"
        if self._state.kind == "fit" and self._state.facts.get("profiles"):
            profiled = [stored["keys"]["term"] for stored in self._state.facts["profiles"]]
            facts["Intervals"] = f"profile likelihood for {listing(profiled)}"
        information = "profile information" if self._encoding.outcome.has_intervals else "full information"
        return facts | self._error_facts(information if self._options.se == "model" else "sandwich")

    def _replicate(self, rng: np.random.Generator) -> Replicate:
        refit = estimation.replicate(self._encoding, self._state, rng)
        return refit if isinstance(refit, Replicate) else self._failed_replicate(refit)

    def _bootstrap_doubts(self) -> list[FitWarning]:
        doubts = list(warnings_of(chains.bootstrap_checks(self._encoding)))
        if self._encoding.cluster is not None and self._state.options["se"] == "model":
            doubts += diagnostics.bootstrap_doubts(self._encoding)
        if self._options.firth and npmle.maximum(Likelihood(self._encoding.stacked), extra_starts=0).diverging.any():
            doubts.append(
                BiasWarning(
                    "A group with no events has none in any resample, so for such a term the bootstrap of Firth's"
                    " estimate is far too narrow. Use the fit's own profile intervals for it."
                )
            )
        return doubts

    @cached_property
    def _paired_draws(self) -> PairedDraws:
        baseline = self._steps
        levels = baseline.levels
        # A step of d events has a relative error of 1 / sqrt(d).
        follows_a_level = ~baseline.steps.is_first & (np.roll(levels, 1) > -LARGEST_LEVEL)
        rises = np.where(follows_a_level, np.diff(levels, prepend=0.0), 0.0)
        return PairedDraws(self._draws, baseline.knots, step_variances=rises**2 / baseline.n_events)

    def _subgroup_curves(self) -> SubgroupCurves:
        has_covariance = self._state.kind == "fit" and np.isfinite(self._state.uncertainty).all()
        if not has_covariance or self._encoding.sample.n_causes > 1:
            return self._joint_curves()
        paired = self._paired_draws

        def levels_at(draws: Draws, times: Array, baseline: Array) -> Array:
            return paired.levels(self._levels(draws, times, baseline), self._steps.index(times, baseline))

        return replace(self._curves_of(paired.draws), levels_at=levels_at)

    def _levels(self, draws: Draws, times: Array, baseline: Array) -> Array:
        return self._steps.at(draws["levels"], times, baseline)

    def _profile_for(self, purpose: str) -> ProfileLikelihood:
        """Return the profile likelihood, if it is one to draw inference from."""
        maximum = self._state.facts["log_likelihood"]
        options = self._options
        if maximum is None or self._encoding.cluster is not None or options.se != "model":
            raise DataError(
                f"{purpose} needs method='newton' or 'em', independent rows with no weights, and se='model'. Use the"
                " Wald form or bootstrap()."
            )
        return profile_likelihood(
            self._encoding.stacked,
            estimation.fitted_parameters(self._encoding, self._state),
            maximum,
            firth=options.firth,
            efron=options.ties == "efron",
            has_other_maxima=self._state.facts["other_maxima"] > 0,
        )

    def _likelihood_ratio(self, contrast_matrix: Array) -> hypotheses.TestCells:
        profile = self._profile_for("A likelihood-ratio test")
        df = len(contrast_matrix)
        under_null = profile.constrained(contrast_matrix @ self._encoding.transform, np.zeros(df))
        return hypotheses.likelihood_ratio(profile.maximum, under_null, df)

    def profile(self, level: float = 0.95) -> pd.DataFrame:
        """Return `summary` with profile-likelihood intervals, which suit small samples and rare subgroups.

        Parameters
        ----------
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            A limit is infinite where the likelihood never falls far enough.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ trt", bc.datasets.veteran()).fit()
        >>> fit.profile()[["lower", "upper"]].round(2).to_numpy().tolist()
        [[-0.34, 0.37]]
        """
        encoding = self._encoding
        profile = self._profile_for("A profile interval")
        critical = ndtri((1 + proportion("level", level)) / 2)
        table = self.summary(level).drop(columns="p_value")
        # Each reported coefficient is a contrast of the solver's.
        reported = encoding.transform[contrasts.positions(encoding, self._summary().keys)]
        # A runaway coefficient's standard error is no guide to where its finite limit lies.
        steps = np.fmin(critical * table["se"], LONGEST_PROFILE_STEP * np.linalg.norm(reported, axis=1))
        limit = partial(profile_limit, profile, critical=critical)
        return table.assign(
            lower=[limit(contrast, -step) for contrast, step in zip(reported, steps)],
            upper=[limit(contrast, step) for contrast, step in zip(reported, steps)],
        )

    @suggests_keywords
    def residuals(self, kind: str = "martingale") -> pd.DataFrame:
        """Return each row's residual, for each cause.

        Parameters
        ----------
        kind : {"martingale", "deviance", "cox-snell", "schoenfeld"}
            The event less the fitted cumulative hazard; that made more symmetric; the cumulative hazard itself, which
            is a censored unit exponential if the model holds; or, in Cox's model, each event's covariates less their
            mean among those at risk. An uncertain subgroup is averaged over, given the person's outcome.

        Returns
        -------
        pandas.DataFrame
            With the data's index, the row's ``time`` and its ``residual``, which no weight multiplies. Schoenfeld's
            have a row for each event and ``term``, and the others have ``event``. Rows that only continue another
            are joined, under the index of the last.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> fit.residuals()["residual"].head(3).round(2).tolist()
        [0.36, -1.59, -0.9]
        """
        return constancy.residual_table(self._encoding, self._state, one_of("kind", kind, constancy.KINDS))

    @suggests_keywords
    def test_constancy(self, transform: str = "km") -> pd.DataFrame:
        """Test the error law, by whether the coefficients drift with time.

        In Cox's model this is the test of proportional hazards by Schoenfeld's residuals, as in R's ``cox.zph``. A fit
        with sandwich errors has a robust test.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            The scale of time on which a straight drift is sought. "km" is the Kaplan-Meier risk.

        Returns
        -------
        pandas.DataFrame
            A score test of each ``term``, and of "all terms", for each cause. If a ``p_value`` is small, try other
            ``errors=``, or put the term in ``strata()``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> fit.test_constancy()["p_value"].round(4).tolist()
        [0.0004, 0.0004]
        """
        one_of("transform", transform, constancy.TRANSFORMS)
        return constancy.constancy_table(self._encoding, self._state, transform)
