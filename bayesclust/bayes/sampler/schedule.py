"""How long the sampler runs, and when it tunes again. Nothing here imports PyMC.

With no ``draws=``, the chains stop now and then to be judged. They go on if they have too few effective draws, and
begin again with shorter steps if any transition diverged. A setting that the user gave is never changed.
"""

import math
from dataclasses import asdict, dataclass, replace

from bayesclust.bayes.settings import Backend, SamplerSettings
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
        """Return the schedule of one run with these settings."""
        return cls(**asdict(settings))

    def first(self, usual_target_accept: float) -> SamplerSettings:
        """Return the settings up to the first stop."""
        return SamplerSettings(
            draws=self.draws or self._first_draws,
            tune=self.tune or (FIRST_TUNE if self.draws is None else TUNE_WITH_GIVEN_DRAWS),
            chains=self.chains,
            target_accept=self.target_accept or usual_target_accept,
            seed=self.seed,
            backend=self.backend,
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
            )
        shortfall = max(WANTED_ESS / verdict.ess_bulk, MIN_ESS / (verdict.ess_tail or MIN_ESS))
        is_enough = not (shortfall > 1 or verdict.r_hat > MAX_R_HAT)
        can_forecast = settings.draws * self.chains >= DRAWS_TO_FORECAST
        is_hopeless = can_forecast and verdict.ess_bulk * most_draws / settings.draws < MIN_ESS
        if is_enough or is_hopeless or settings.draws >= most_draws:
            return None
        least, most = GROWTH_LIMITS
        growth = min(max(MARGIN * shortfall, least), most)
        return replace(settings, draws=min(_rounded_up(growth * settings.draws), most_draws))


def _rounded_up(draws: float) -> int:
    return ROUND_DRAWS * math.ceil(draws / ROUND_DRAWS)
