"""Convergence, diagnostics and other information that a result keeps beside its parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Self, TypeAlias

from bayesclust._types import Json
from bayesclust.bayes.verdict import Verdict
from bayesclust.results.checks import CheckRow
from bayesclust.results.intervals import DegreesOfFreedom, Profile
from bayesclust.results.smoothness import Smoothness

# The key columns of one row of a summary, such as {"term": "trt", "time": 24.0}.
Keys: TypeAlias = Mapping[str, Json]


@dataclass(frozen=True)
class Maximised:
    """What AIC needs beside the maximum of the likelihood.

    Attributes
    ----------
    parameters
        The number of estimated parameters, excluding a step baseline's jumps. A penalised curve counts its edf.
    observed
        A digest, equal for two fits only if they have the same outcomes and the same baseline jump times.
    """

    parameters: float
    observed: str


@dataclass(frozen=True)
class ProfileTests:
    """The `maximum` log-likelihood for a fit's profiles, and each coefficient's ratio of sandwich to model SE."""

    maximum: float
    inflation: Sequence[float]


@dataclass(frozen=True)
class Unbounded:
    """Separation at the fitted time of index `place`: the likelihood's `flat` directions, and if risks stay finite."""

    place: int
    flat: Sequence[Sequence[float]]
    spares_risks: bool


@dataclass(frozen=True, kw_only=True)
class Facts:
    """The record of one fit, bootstrap or posterior. A field that does not apply keeps its default.

    Attributes
    ----------
    converged, iterations, log_likelihood, maximised
        The optimiser's outcome. A posterior has converged if its `verdict` has no failed diagnostic.
    checks
        The rows of ``checks()``.
    df, profiles
        Degrees of freedom for t intervals, and profiles for profile intervals, which replace the normal ones.
    smooths
        The effective degrees of freedom and the test of each penalised curve.
    separated
        The coefficients whose estimates are infinite.
    nodes, half_width
        The size of the quadrature rule or the grid, and the half-width of a posterior's grid in sds.
    replicates, seed, failures, fit_warnings
        A bootstrap's size and seed, its failures by reason, and how many of the warnings are the fit's own.
    verdict, seconds, priors
        A posterior's diagnostics, the time that each stage took, and the rows of ``priors``.
    discarded, chose_length
        The target acceptance rate and the divergences of each run that was begun again; and whether the sampler chose
        the number of draws.
    added
        The variables that a user added to the PyMC model; None if the model was not extended.
    units
        The digest of each ordering of a posterior's units (see `units.py`).
    by_time, unbounded, profiled_times, finite_by_penalty
        Of an odds fit: the rows of ``by_time``; the times with separation; those whose intervals are from the
        penalised profile; and those at which only Firth's penalty keeps an estimate finite.
    other_maxima, ties_by_default, profile_tests
        Of a mixture fit: how many starts ended at lower maxima; whether the default chose the form for ties; and what
        its likelihood-ratio tests need.
    infinite_without_penalty, corrected
        Of a mixture fit: the coefficients that Firth's penalty keeps finite, and those with CR2 errors.
    unidentified, on_boundary, weak_effects
        Of a joint fit: the associations with an effect whose sd is about zero; the terms on a boundary;
        and whether such an sd is too uncertain for Wald's test of the association.
    """

    converged: bool = False
    iterations: int = 0
    log_likelihood: float | None = None
    maximised: Maximised | None = None
    checks: Sequence[CheckRow] = ()
    df: DegreesOfFreedom | None = None
    profiles: Sequence[Profile] = ()
    smooths: Sequence[Smoothness] = ()
    separated: Sequence[Keys] = ()
    nodes: int = 0
    half_width: float | None = None

    replicates: int = 0
    seed: int | None = None
    failures: Mapping[str, int] = field(default_factory=dict)
    fit_warnings: int | None = None

    verdict: Verdict | None = None
    seconds: Mapping[str, float] = field(default_factory=dict)
    priors: Sequence[Sequence[str]] | None = None
    discarded: Sequence[Sequence[float]] = ()
    chose_length: bool = False
    added: Sequence[str] | None = None
    units: Mapping[str, str] = field(default_factory=dict)

    by_time: Sequence[Mapping[str, Json]] = ()
    unbounded: Sequence[Unbounded] = ()
    profiled_times: Sequence[float] = ()
    finite_by_penalty: Sequence[float] = ()

    other_maxima: int = 0
    ties_by_default: bool = False
    profile_tests: ProfileTests | None = None
    infinite_without_penalty: Sequence[str] = ()
    corrected: Sequence[str] = ()

    unidentified: Sequence[Keys] = ()
    on_boundary: Sequence[Keys] = ()
    weak_effects: bool = False

    def as_json(self) -> dict[str, Json]:
        """Return the fields as a file holds them."""
        stored = asdict(self) | {
            "df": None if self.df is None else self.df.as_json(),
            "profiles": tuple(profile.as_json() for profile in self.profiles),
        }
        return {name: value for name, value in stored.items() if value is not None}

    @classmethod
    def from_json(cls, stored: Mapping[str, Json]) -> Self:
        """Read what `as_json` wrote."""
        readers: dict[str, Callable[[Json], Json]] = {
            "maximised": lambda found: Maximised(**found),
            "checks": lambda rows: tuple(CheckRow(*row) for row in rows),
            "df": DegreesOfFreedom.from_json,
            "profiles": lambda profiles: tuple(Profile(**profile) for profile in profiles),
            "smooths": lambda curves: tuple(Smoothness(**curve) for curve in curves),
            "verdict": lambda found: Verdict(**found),
            "unbounded": lambda by_time: tuple(Unbounded(**found) for found in by_time),
            "profile_tests": lambda found: ProfileTests(**found),
        }
        values = {each.name: stored[each.name] for each in fields(cls) if stored.get(each.name) is not None}
        return cls(**values | {name: read(values[name]) for name, read in readers.items() if name in values})
