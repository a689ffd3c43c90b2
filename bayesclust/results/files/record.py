"""What a file holds of a result."""

from dataclasses import dataclass, field

from bayesclust._types import Json
from bayesclust.results.files.singletons import Singletons
from bayesclust.results.groups import Groups
from bayesclust.results.quantity import Quantity
from bayesclust.results.ratios import RatioRule
from bayesclust.results.state import State


@dataclass(frozen=True)
class About:
    """The description of a result's model that comparisons and plots need.

    Attributes
    ----------
    model, facts
        The model's class name, and the lines that describe it.
    estimand
        "conditional" if the coefficients hold a random effect fixed, and else "marginal".
    link
        The link function, if the model is a regression of the risk by each time; otherwise None.
    axes
        The labels of the ``time`` and ``effect`` axes.
    outcomes, endings
        A hash of the times, the events and the counts of the data; and one of the times and events alone, which files
        of format 1 lack.
    ratios
        Which ratio each coefficient is the log of.
    designs
        What `levels.describe_design` gives for each design, by name. Empty in a file from version 1.0.0.
    """

    model: str
    facts: dict[str, str]
    estimand: str
    link: str | None
    axes: dict[str, str]
    outcomes: str
    endings: str | None
    ratios: list[RatioRule]
    designs: dict[str, Json]


@dataclass(frozen=True)
class Record:
    """A result apart from its data.

    Attributes
    ----------
    fingerprint, choices
        What the model needs to verify and restore the result. The open part of a default file has neither.
    singletons, ids
        What must be hidden: the terms estimated from one person, and the ids that are text. No file holds `ids`.
    locked
        In the open part of a default file, the whole record, encrypted.
    """

    state: State
    about: About
    title: str
    heading: dict[str, str]
    fingerprint: str | None
    choices: dict[str, Json]
    summary: Quantity
    curves: Quantity
    groups: Groups | None
    singletons: Singletons = field(default_factory=Singletons)
    ids: frozenset[str] = frozenset()
    locked: bytes | None = None
