"""How long the sampler runs, and when it tunes again. Nothing here imports PyMC.

With no ``draws=``, the chains stop now and then to be judged. They go on if they have too few effective draws, and
begin again with shorter steps if any transition diverged. A setting that the user gave is never changed.
"""

import math
from dataclasses import dataclass, fields, replace

from bayesclust.bayes.settings import MAX_TREE_DEPTH, Backend, SamplerSettings
from bayesclust.bayes.verdict import MAX_R_HAT, MIN_ESS, Verdict

# The bulk ESS at which a run ends. A posterior mean's Monte Carlo error is then 3% of its sd.
WANTED_ESS = 1000
# The draws of all chains together: when they are first judged, and at most.
FIRST_DRAWS = 1200
MOST_DRAWS = 40_000
# A model with many sampled effects stops sooner, when its draws would take more memory than this.
MOST_BYTES = 1e9
# From this many draws, the ESS is trusted to show that even the most draws would not pass.
DRAWS_TO_FORECAST = 4000
# A run is extended to this multiple of the length that its ESS calls for, by a factor within the limits, and to a
# round number of draws.
MARGIN = 1.1
GROWTH_LIMITS = (1.25, 3.0)
ROUND_DRAWS = 50
# Tuning steps for each chain. They start in the normal approximation's coordinates, so few are needed. A run that
# has diverged takes more, and so does one of given length, which has no second chance.
FIRST_TUNE = 150
TUNE_AFTER_DIVERGENCE = 300
TUNE_WITH_GIVEN_DRAWS = 500
# After a divergence the target's rate of rejection is divided by this, which about halves the step size.
REJECTION_DIVISOR = 4
HIGHEST_TARGET_ACCEPT = 0.998
# A nearly normal posterior is crossed in 7 long steps, where NUTS would often take 15. So it is first tried with these
# settings, which are given up if the ESS is less than this share of the draws.
SHORT_TREE_DEPTH = 3
SHORT_TUNE = 100
SHORT_TARGET_ACCEPT = 0.85
LEAST_SHORT_EFFICIENCY = 0.25


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """The settings that a user asked for. Those that are None are chosen as the run goes."""

    draws: int | None
    tune: int | None
    chains: int
    target_accept: float | None
    seed: int
    backend: Backend

    @classmethod
    def fixed(cls, settings: SamplerSettings) -> "Schedule":
        """Return the schedule of one run with these settings, whose trajectories may be of any length."""
        return cls(**{each.name: getattr(settings, each.name) for each in fields(cls)})

    def first(self, usual_target_accept: float, is_nearly_normal: bool = False) -> SamplerSettings:
        """Return the settings up to the first stop."""
        usual = SamplerSettings(
            draws=self.draws or self._first_draws,
            tune=self.tune or (FIRST_TUNE if self.draws is None else TUNE_WITH_GIVEN_DRAWS),
            chains=self.chains,
            target_accept=self.target_accept or usual_target_accept,
            seed=self.seed,
            backend=self.backend,
        )
        if not is_nearly_normal or self.draws or self.target_accept:
            return usual
        return replace(
            usual, tune=self.tune or SHORT_TUNE, target_accept=SHORT_TARGET_ACCEPT, max_depth=SHORT_TREE_DEPTH
        )

    @property
    def _first_draws(self) -> int:
        return _rounded_up(FIRST_DRAWS / self.chains)

    def most_draws(self, n_parameters: int) -> int:
        """Return the greatest length of a chain."""
        total = min(MOST_DRAWS, MOST_BYTES / (8 * n_parameters))
        return self.draws or max(int(total / self.chains), self._first_draws)

    def following(self, settings: SamplerSettings, verdict: Verdict, most_draws: int) -> SamplerSettings | None:
        """Return the settings up to the next stop, or None if the run is over. `settings` are those so far."""
        if self.draws is not None:
            return None
        if verdict.divergences and self.target_accept is None and settings.target_accept < HIGHEST_TARGET_ACCEPT:
            shorter_steps = round(1 - (1 - settings.target_accept) / REJECTION_DIVISOR, 3)
            return replace(
                settings,
                draws=self._first_draws,
                tune=self.tune or TUNE_AFTER_DIVERGENCE,
                target_accept=min(shorter_steps, HIGHEST_TARGET_ACCEPT),
                max_depth=MAX_TREE_DEPTH,
            )
        efficiency = verdict.ess_bulk / (settings.draws * self.chains)
        if settings.max_depth < MAX_TREE_DEPTH and efficiency < LEAST_SHORT_EFFICIENCY:
            return replace(settings, draws=self._first_draws, tune=self.tune or FIRST_TUNE, max_depth=MAX_TREE_DEPTH)
        shortfall = max(WANTED_ESS / verdict.ess_bulk, MIN_ESS / (verdict.ess_tail or MIN_ESS))
        is_enough = not (shortfall > 1 or verdict.r_hat > MAX_R_HAT)
        can_forecast = settings.draws * self.chains >= DRAWS_TO_FORECAST
        is_hopeless = can_forecast and verdict.ess_bulk * most_draws / settings.draws < MIN_ESS
        if is_enough or is_hopeless or math.isnan(shortfall) or settings.draws >= most_draws:
            return None
        least, most = GROWTH_LIMITS
        growth = min(max(MARGIN * shortfall, least), most)
        return replace(settings, draws=min(_rounded_up(growth * settings.draws), most_draws))


def _rounded_up(draws: float) -> int:
    return ROUND_DRAWS * math.ceil(draws / ROUND_DRAWS)
