"""Matching a user's named priors to the model's terms, in the form that a graph needs. Nothing here imports PyMC.

Coefficients are sampled in standardised coordinates b, and each of the user's coefficients is a linear function of b. A
named prior replaces the marginal prior of that function. Conditional on its value, b keeps the default prior.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayesclust._options import suggestion
from bayesclust._problems import DataError, listing
from bayesclust.bayes.prior import Prior
from bayesclust.data.formula.term_names import label_for, spelling, split_part
from frequentist.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Target:
    """One parameter that a prior could name.

    Attributes
    ----------
    column, term
        Its own name in a summary, and the formula term that it belongs to.
    where
        Its study, event type, subgroup, marker or cause, as in " [death]"; empty if it has none.
    also_in
        Other accepted forms of `where`, such as its marker or its cause alone.
    part
        In a joint model, "longitudinal", "survival", "association" or "variance".
    kind
        A "smooth" takes no named prior. An "sd", or anything else that cannot be negative, takes only a positive one.
    varies_in_time
        Whether its prior may be stated at a chosen time.
    """

    column: str
    term: str
    where: str = ""
    also_in: tuple[str, ...] = ()
    part: str | None = None
    kind: Literal["coefficient", "smooth", "sd"] = "coefficient"
    varies_in_time: bool = False

    @classmethod
    def sd_of(cls, effect: str, part: str | None = None, group: str | None = None) -> "Target":
        """Return the sd of a random term; in one `group`ing, as in "sd(Intercept) [centre]"."""
        where = "" if group is None else f" [{group}]"
        return cls(column=f"sd({effect})", term=f"sd({effect})", where=where, part=part, kind="sd")

    @property
    def label(self) -> str:
        """The name that identifies this parameter, or a smooth as a whole."""
        name = (self.term if self.kind == "smooth" else self.column) + self.where
        return name if self.part in (None, "variance") else f"{self.part}:{name}"


@dataclass(frozen=True)
class NamedPrior:
    """A user's `prior`, and the `name` of its variable in the PyMC model."""

    name: str
    prior: Prior


def named_priors(terms: Mapping[str, Prior] | None, targets: Sequence[Target]) -> list[NamedPrior | None]:
    """Return the prior that is named for each target, if any. A more specific name overrides a less specific."""
    places = {name: _places_named(name, targets) for name in terms or {}}
    named_by: dict[int, str] = {}
    for name in sorted(places, key=lambda name: -len(places[name])):
        for place in places[name]:
            if place in named_by and places[named_by[place]] == places[name]:
                raise DataError(f"{named_by[place]!r} and {name!r} name the same term. Give it one prior.")
            named_by[place] = name

    found: list[NamedPrior | None] = [None] * len(targets)
    for place, name in named_by.items():
        assert terms is not None
        _require_suitable(terms[name], targets[place])
        found[place] = NamedPrior(variable_name(f"prior_{targets[place].label}"), terms[name])
    return found


def variable_name(label: str) -> str:
    """Return a label that is valid in PyMC and netCDF, which read "/" and "::" as group separators."""
    return label.replace("/", "\N{DIVISION SLASH}").replace("::", "\N{PROPORTION}")


def _places_named(name: str, targets: Sequence[Target]) -> list[int]:
    part, wanted = split_part(name, {target.part for target in targets})
    eligible = {place: target for place, target in enumerate(targets) if part in (None, target.part)}
    for labels in (
        [(place, own.column + where) for place, own in eligible.items() for where in (own.where, *own.also_in)],
        [(place, own.column) for place, own in eligible.items()],
        [(place, own.term) for place, own in eligible.items()],
    ):
        meant = spelling(label_for(wanted, [label for _, label in labels]))
        places = sorted({place for place, label in labels if spelling(label) == meant})
        if len({targets[place].part for place in places}) > 1:
            choices = listing(targets[place].label for place in places)
            raise DataError(f"{name!r} is in more than one part of the model. Write one of {choices}.")
        if places:
            return places
    known = list(dict.fromkeys(target.label for target in targets if target.kind != "smooth"))
    hint = suggestion(name, known)
    nearest = f" {hint}" if hint.startswith("Did") else ""
    terms = f"The terms are {listing(known, 40)}." if known else "The model has none."
    raise DataError(f"A prior names {name!r}, which is not a term of this model.{nearest} {terms}")


def _require_suitable(prior: Prior, target: Target) -> None:
    if target.kind == "smooth":
        raise DataError(
            f"{target.label!r} is a smooth, and has no one coefficient to take a prior. See Priors(smooth=)."
        )
    if target.kind == "sd" and not prior._is_positive:
        raise DataError(
            f"{target.label!r} cannot be negative, and the prior {prior} allows that. Use a distribution such as"
            " HalfNormal or Gamma, or one with lower=0."
        )
    if prior.time is not None and not target.varies_in_time:
        raise DataError(f"{target.label!r} does not take a prior at a chosen time. Leave time= out.")


@dataclass(frozen=True, kw_only=True)
class NamedCoefficients:
    """Priors on some of the user's coefficients, ``theta = origin + weights @ b``.

    With b0 drawn from the default prior, whose covariance is S, and theta from the named ones,

        b = b0 + gain (theta - origin - weights b0),    gain = S weights' (weights S weights')^-1

    gives exactly these theta, and follows the default prior conditional on them.

    Attributes
    ----------
    priors
        One for each named coefficient.
    origin : (named,)
    weights : (named, standardised)
    gain : (standardised, named)
    """

    priors: tuple[NamedPrior, ...]
    origin: Array
    weights: Array
    gain: Array


@dataclass(frozen=True)
class LinearTerms:
    """A model's coefficients, ``origin + to_user @ b``, with independent normal defaults for the standardised b.

    Attributes
    ----------
    targets, priors
        Each of the user's coefficients, and its named prior or None.
    to_user : (coefficients, standardised)
    origin : (coefficients,)
    mean, sd : (standardised,)
        The default priors' means and standard deviations.
    """

    targets: Sequence[Target]
    priors: Sequence[NamedPrior | None]
    to_user: Array
    origin: Array
    mean: Array
    sd: Array

    @property
    def named(self) -> list[int]:
        """The indices of the coefficients that have a named prior."""
        return [place for place, prior in enumerate(self.priors) if prior is not None]

    def for_graph(self) -> NamedCoefficients | None:
        """Return the named priors as a graph reads them, or None if there are none."""
        if not self.named:
            return None
        weights = self.to_user[self.named]
        # The rows are scaled first, since their units can differ by many powers of ten.
        size = self.default_sd()[self.named]
        gain = self.sd[:, None] * np.linalg.pinv(weights * self.sd / size[:, None]) / size
        priors = tuple(prior for prior in self.priors if prior is not None)
        return NamedCoefficients(priors=priors, origin=self.origin[self.named], weights=weights, gain=gain)

    def default_mean(self) -> Array:
        """Return each coefficient's mean under the default prior."""
        return self.origin + self.to_user @ self.mean

    def default_sd(self) -> Array:
        """Return each coefficient's sd under the default prior."""
        return np.linalg.norm(self.to_user * self.sd, axis=1)

    def named_values(self, by_coefficient: Array) -> dict[str, Array]:
        """Return the entries of `by_coefficient` that have a named prior, keyed by the PyMC variable's name."""
        return {prior.name: np.asarray(value) for prior, value in zip(self.priors, by_coefficient) if prior is not None}
