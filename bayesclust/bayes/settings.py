"""What a user sets for a posterior: priors, other assumptions, and the sampler. Nothing here imports PyMC."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Literal, TypeAlias

from bayesclust._options import positive, whole_number
from bayesclust._types import Json

# Normal, or a Dirichlet-process mixture of normals.
EffectLaw: TypeAlias = Literal["normal", "dp"]


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Prior scales, passed as ``model.sample(priors=bc.Priors(...))``.

    Covariates are centred, decorrelated and scaled inside the model, so the scales are per standard deviation and
    do not depend on units. The manual's page on priors gives each model in full.

    Attributes
    ----------
    intercept
        Normal sd of the linear predictor at average covariates and the median event time.
    coefficient
        Normal sd of a coefficient.
    hazard_coefficient
        Normal sd of a joint model's log hazard ratios, those of the random effects included.
    smooth
        Typical size of a smooth's departure from a straight line.
    time_trend, time_roughness
        In the odds models, how much a coefficient may drift with time, and bend.
    baseline_roughness
        Sd of the random walk in the log slope of the baseline.
    baseline_splines
        Number of monotone splines in the baseline.
    effect_sd_shape, effect_sd_rate
        Gamma prior of each random effect's sd.
    correlation
        LKJ shape for the random effects' correlations; 1 is uniform.
    study_spread
        Half-normal scale of the spread between studies under partial pooling, relative to `coefficient`.
    dp_sticks
        Components at which the Dirichlet process is truncated.
    dp_concentration_shape, dp_concentration_rate
        Gamma prior of its concentration.

    Examples
    --------
    >>> import bayesclust as bc
    >>> sceptical = bc.Priors(coefficient=0.5)
    >>> sceptical.coefficient, sceptical.intercept
    (0.5, 3.0)
    """

    intercept: float = 3.0
    coefficient: float = 1.5
    hazard_coefficient: float = 1.0
    smooth: float = 0.75
    time_trend: float = 0.2
    time_roughness: float = 0.15
    baseline_roughness: float = 0.5
    baseline_splines: int = 7
    effect_sd_shape: float = 2.0
    effect_sd_rate: float = 1.5
    correlation: float = 2.0
    study_spread: float = 0.3
    dp_sticks: int = 10
    dp_concentration_shape: float = 2.0
    dp_concentration_rate: float = 2.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = positive(f"The prior's {field.name}", getattr(self, field.name))
            if field.type is float:
                # A scale written as 2 is still a float, which a compiled model takes as an input.
                object.__setattr__(self, field.name, value)
        whole_number("baseline_splines", self.baseline_splines, 3)
        whole_number("dp_sticks", self.dp_sticks, 2)


@dataclass(frozen=True)
class Assumptions:
    """What decides the posterior, apart from the data.

    Attributes
    ----------
    random_effects
        The law of the cluster or subject effect, or None for no effect.
    priors
        The prior scales.
    switches
        The options that only this model has, by name.
    """

    random_effects: EffectLaw | None
    priors: Priors
    switches: Mapping[str, bool]

    def as_options(self) -> dict[str, Json]:
        """Return them as a saved result holds them."""
        return {"random_effects": self.random_effects, "priors": asdict(self.priors), **self.switches}


@dataclass(frozen=True)
class SamplerDefaults:
    """The draws for each chain, and the target acceptance rate, that suit a model."""

    draws: int
    target_accept: float


@dataclass(frozen=True)
class SamplerSettings:
    """What decides the draws, given the posterior. The fields have nutpie's names."""

    draws: int
    tune: int
    chains: int
    target_accept: float
    seed: int
