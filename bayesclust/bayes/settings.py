"""The priors of the PyMC models."""

from dataclasses import dataclass, fields

from bayesclust._options import positive, whole_number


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
            positive(f"The prior's {field.name}", getattr(self, field.name))
        whole_number("baseline_splines", self.baseline_splines, 3)
        whole_number("dp_sticks", self.dp_sticks, 2)
