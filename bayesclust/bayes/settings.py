"""What a user sets for a posterior: priors, other assumptions, and the sampler. Nothing here imports PyMC."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Literal, NamedTuple, TypeAlias

from bayesclust._options import number, positive, whole_number
from bayesclust._problems import DataError
from bayesclust._types import Json
from bayesclust.bayes.prior import Prior

# Normal, or a Dirichlet-process mixture of normals.
EffectLaw: TypeAlias = Literal["normal", "dp"]
# The compiler of the log density and its gradient.
Backend: TypeAlias = Literal["jax", "numba"]
# The number of times that NUTS may double a trajectory.
MAX_TREE_DEPTH = 10


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors on named terms and the scales of all the others, passed as ``model.sample(priors=bc.Priors(...))``.

    Covariates are centred, decorrelated and scaled inside the model, so the scales are per standard deviation and
    do not depend on units. The manual's page on priors gives each model in full, and ``model.priors()`` prints them.

    Attributes
    ----------
    terms
        A `Prior`, in the term's own units, for any coefficient, association or sd. Names are those of ``summary``,
        such as ``"trt"`` or ``"sd(Intercept)"``. In a joint model, put the part first: ``"survival:trt"``.
    intercept
        Normal sd of the linear predictor at average covariates and the median event time.
    coefficient
        Normal sd of a coefficient.
    hazard_coefficient
        Normal sd of a joint model's log hazard ratios, those of the random effects included.
    smooth
        Typical size of a smooth's, or a ``tv()``'s, departure from a straight line.
    time_trend, time_roughness
        In the odds models, the prior scales of a coefficient's trend in time, and of its departures from that trend.
    baseline_roughness
        Sd of the random walk in the log slope of the baseline.
    smoothing_spread
        How freely the data may change `smooth`, `time_trend`, `time_roughness` and `baseline_roughness`: about the sd
        of each one's logarithm. At 0 they are fixed.
    effect_drift
        Where the cluster effect changes with time, the typical sd of the log of a cluster's own slope multiplier.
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

    terms: Mapping[str, Prior] | None = field(default=None, hash=False)
    intercept: float = 3.0
    coefficient: float = 1.5
    hazard_coefficient: float = 1.0
    smooth: float = 0.75
    time_trend: float = 0.2
    time_roughness: float = 0.15
    baseline_roughness: float = 0.5
    smoothing_spread: float = 0.5
    effect_drift: float = 0.2
    baseline_splines: int = 7
    effect_sd_shape: float = 2.0
    effect_sd_rate: float = 1.5
    correlation: float = 2.0
    study_spread: float = 0.3
    dp_sticks: int = 10
    dp_concentration_shape: float = 2.0
    dp_concentration_rate: float = 2.0

    def __post_init__(self) -> None:
        for scale in fields(self):
            if scale.type is not float:
                continue
            option = f"The prior's {scale.name}"
            given = getattr(self, scale.name)
            value = number(option, given, 0.0) if scale.name == "smoothing_spread" else positive(option, given)
            # A scale written as 2 is still a float, which a compiled model takes as an input.
            object.__setattr__(self, scale.name, value)
        whole_number("baseline_splines", self.baseline_splines, 3)
        whole_number("dp_sticks", self.dp_sticks, 2)
        if self.terms is None:
            return
        if not isinstance(self.terms, Mapping) or not all(isinstance(prior, Prior) for prior in self.terms.values()):
            raise DataError(
                "terms must map names to priors, as in terms={'trt': bayesclust.Prior('Normal', mu=0, sigma=0.5)};"
                f" found {self.terms!r}."
            )
        object.__setattr__(self, "terms", {str(name): prior for name, prior in self.terms.items()} or None)

    def _as_json(self) -> dict[str, Json]:
        stored = {each.name: getattr(self, each.name) for each in fields(self)}
        return stored | {"terms": {name: prior._as_json() for name, prior in (self.terms or {}).items()}}

    @classmethod
    def _from_json(cls, stored: Mapping[str, Json]) -> "Priors":
        terms = {name: Prior(**keywords) for name, keywords in stored.get("terms", {}).items()}
        # A file without `smoothing_spread` was sampled with fixed smoothing scales.
        keywords: dict[str, Json] = {"smoothing_spread": 0.0, **stored, "terms": terms}
        return cls(**keywords)


@dataclass(frozen=True)
class Assumptions:
    """The assumptions that, with the data, determine the posterior.

    Attributes
    ----------
    random_effects
        The law of the cluster or subject effect, or None for no effect.
    priors
        The prior scales, and the priors of named terms.
    switches
        The options that only this model has, by name.
    """

    random_effects: EffectLaw | None
    priors: Priors
    switches: Mapping[str, bool]

    def as_options(self) -> dict[str, Json]:
        """Return the assumptions as entries of a result's ``options``."""
        return {"random_effects": self.random_effects, "priors": self.priors._as_json(), **self.switches}

    @classmethod
    def from_options(cls, options: Mapping[str, Json]) -> "Assumptions":
        """Read the assumptions from a posterior's options. The boolean options are the switches."""
        switches = {name: value for name, value in options.items() if isinstance(value, bool)}
        return cls(options["random_effects"], Priors._from_json(options["priors"]), switches)


@dataclass(frozen=True)
class SamplerSettings:
    """The sampler's settings, which determine the draws from a given posterior."""

    draws: int
    tune: int
    chains: int
    target_accept: float
    seed: int
    backend: Backend
    max_depth: int = MAX_TREE_DEPTH

    @property
    def iterations(self) -> int:
        """The tuning steps and draws of all chains."""
        return self.chains * (self.tune + self.draws)

    @classmethod
    def from_options(cls, options: Mapping[str, Json]) -> "SamplerSettings":
        """Read the settings from a posterior's options."""
        stored: dict[str, Json] = {"backend": "jax", "max_depth": MAX_TREE_DEPTH, **options}
        return cls(**{each.name: stored[each.name] for each in fields(cls)})


class DiscardedRun(NamedTuple):
    """A run that was begun again with shorter steps."""

    target_accept: float
    divergences: int
