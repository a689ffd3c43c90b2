"""Subgroups that are labelled for some people, and are inherited or estimated for the rest."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize

from bayesclust._options import one_of, proportion, public_call
from bayesclust._problems import DataError, listing
from bayesclust._types import Json, Label
from bayesclust.data.choices import Choices
from bayesclust.data.columns import levels_of
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.parsing import Formula, parse
from bayesclust.data.frames import Table, read_table, require
from bayesclust.data.limits import check_limit
from bayesclust.data.outcome import as_binary
from bayesclust.data.whitening import whiten
from bayesclust.mixture.data.pedigree import as_text
from frequentist.arrays import Array
from frequentist.mixture.membership import Regression

# The subgroup of 0, 1 and 2 copies of the variant.
SUBGROUPS = {
    "dominant": ("other", "carrier", "carrier"),
    "recessive": ("other", "other", "carrier"),
    "codominant": ("other", "heterozygous", "homozygous"),
}
# The key ``part`` of a membership's parameters, which is also the name of its design and of its array of draws.
MEMBERSHIP = "membership"
ALLELE_FREQUENCY = "allele_frequency"
# This keeps the first guess finite if some level's labels are all alike.
PILOT_RIDGE = 0.1


class Genotype:
    """Subgroups that are inherited at one autosomal locus. Give it as ``membership=``, with a ``pedigree=``.

    Untyped genotypes are summed out over the whole pedigree, by Mendel's rules, with founders in Hardy-Weinberg
    equilibrium. Who was typed may depend on anyone's outcome, but not on a genotype that was never seen.

    Parameters
    ----------
    column
        The data's column of test results, blank for the untyped. It holds the number of copies of the variant: 0, 1 or
        2. For a dominant variant it may instead hold 1 for any carrier, which is how a column with no 2 is read. True
        and False, or yes and no, say whether someone is in the subgroup "carrier".
    allele_frequency
        The variant's frequency in the population. By default it is estimated.
    inheritance : {"dominant", "recessive", "codominant"}
        The first two give the subgroups "other" and "carrier", who has one copy or more, or has two. The last gives
        "other", "heterozygous" and "homozygous".

    Examples
    --------
    >>> import bayesclust as bc
    >>> people = bc.simulate.families(200, seed=1).data
    >>> model = bc.MixtureTransformation(
    ...     "Surv(age, status) ~ male + (1 | family)",
    ...     people,
    ...     pedigree=bc.Pedigree(people, family="family"),
    ...     membership=bc.Genotype("carrier", allele_frequency=0.02),
    ...     proband="proband",
    ... )
    >>> model.fit().predict({"male": 0}, times=[70])["subgroup"].tolist()
    ['other', 'carrier']
    """

    @public_call
    def __init__(self, column: str, *, allele_frequency: float | None = None, inheritance: str = "dominant") -> None:
        self._column = column
        self._frequency = None if allele_frequency is None else proportion("allele_frequency", allele_frequency)
        self._inheritance = one_of("inheritance", inheritance, SUBGROUPS)

    def __repr__(self) -> str:
        return f"Genotype({self._column!r}, allele_frequency={self._frequency}, inheritance={self._inheritance!r})"


class Membership:
    """Subgroups whose probabilities follow a formula, and are estimated with the rest. Give it as ``membership=``.

    The model is a multinomial logistic regression against the first subgroup. Whether a row is labelled may depend on
    its outcome and on the terms of either formula, but not otherwise on its subgroup.

    Parameters
    ----------
    formula
        ``"column ~ terms"``. The column holds each row's subgroup, and is blank where that is unknown. Its levels, in
        their own order or else sorted, name the subgroups.

    Examples
    --------
    >>> import bayesclust as bc
    >>> veterans = bc.datasets.veteran()
    >>> veterans["arm"] = veterans["trt"].where(veterans.index % 3 > 0)
    >>> model = bc.MixtureTransformation("Surv(time, status) ~ karno", veterans, membership=bc.Membership("arm ~ age"))
    >>> model.fit().summary()["part"].tolist()
    [None, None, 'membership', 'membership']
    """

    @public_call
    def __init__(self, formula: str) -> None:
        self._formula = formula

    def __repr__(self) -> str:
        return f"Membership({self._formula!r})"


def _as_tests(frame: pd.DataFrame, column: str) -> Array:
    """Return tests as text. True and False stay words, since 1 is a number of copies."""
    text = as_text(frame, column)
    if pd.api.types.infer_dtype(frame[column][text != ""]) != "boolean":
        return text
    return np.select([text == "1", text == "0"], ["True", "False"], text)


@dataclass(frozen=True)
class Labels:
    """How a column of labels is read.

    Attributes
    ----------
    column, subgroups
    meanings
        For each label as text, the states that it allows. A state is a subgroup, or a number of copies.
    subgroup_of_state : (states,)
    formula
        That of a `Membership`, or None for a `Genotype`.
    genotype
    """

    column: str
    subgroups: list[Label]
    meanings: dict[str, list[int]]
    subgroup_of_state: tuple[int, ...]
    formula: Formula | None = None
    genotype: Genotype | None = None

    @classmethod
    def of(cls, model: Genotype | Membership, frame: pd.DataFrame) -> "Labels":
        """Decide from the model's data."""
        return cls._of_genotype(model, frame) if isinstance(model, Genotype) else cls._of_formula(model, frame)

    @classmethod
    def _of_formula(cls, model: Membership, frame: pd.DataFrame) -> "Labels":
        formula = parse(model._formula, frame.columns)
        column = None if formula.is_survival else formula.response[0].column
        if column is None:
            raise DataError(f"A Membership's formula is 'column of subgroups ~ terms'; found {model._formula!r}.")
        linear = "For a curve, write ns(x, df)."
        formula.refuse("A Membership's formula", smooths=linear, time_varying="", strata="", offsets="", random="")
        require(frame, [column])
        subgroups = levels_of(read_table(frame, [column], empty=True).columns[column])
        if len(subgroups) < 2:
            raise DataError(
                f"{column!r} must label some rows of each subgroup, but it has only {listing(subgroups) or 'blanks'}."
            )
        check_limit("subgroups", len(subgroups), "Merge some.")
        meanings = {str(label).strip(): [number] for number, label in enumerate(subgroups)}
        return cls(column, subgroups, meanings, tuple(range(len(subgroups))), formula=formula)

    @classmethod
    def _of_genotype(cls, model: Genotype, frame: pd.DataFrame) -> "Labels":
        column = model._column
        require(frame, [column])
        by_copies = SUBGROUPS[model._inheritance]
        subgroups = list(dict.fromkeys(by_copies))
        found = set(_as_tests(frame, column)) - {""}
        if not found:
            raise DataError(f"{column!r} is blank in every row. Some people must have been typed.")
        meanings = {name: [copies for copies in range(3) if by_copies[copies] == name] for name in subgroups}
        is_yes_or_no = as_binary(np.array(list(found), dtype=object)) is not None
        are_words = not found & {"0", "1"}
        if is_yes_or_no and (len(subgroups) > 2 if are_words else model._inheritance == "recessive"):
            raise DataError(
                f"{column!r} has only {listing(sorted(found))}, and a {model._inheritance} variant needs the numbers of"
                " copies: 0, 1 or 2. If 1 stands for two copies of a recessive variant, and 0 for fewer, give True and"
                " False."
            )
        if len(subgroups) == 2:
            words = np.array(sorted({"True", "False", "yes", "no"} | (found if is_yes_or_no else set())), dtype=object)
            is_carrier = np.asarray(as_binary(words), dtype=int)
            meanings |= {word: meanings[subgroups[number]] for word, number in zip(words, is_carrier)}
        meanings |= {str(copies): [copies] for copies in range(3)}
        if is_yes_or_no and model._inheritance == "dominant":
            meanings["1"] = meanings[subgroups[1]]
        return cls(column, list(subgroups), meanings, tuple(map(subgroups.index, by_copies)), genotype=model)

    @property
    def covariates(self) -> list[str]:
        """The columns of the formula's terms."""
        return [] if self.formula is None else self.formula.covariates

    @property
    def is_modelled(self) -> bool:
        """Whether the labels' own chances have parameters."""
        return self.genotype is None or self.genotype._frequency is None

    def in_words(self) -> str:
        """Return the line that describes the model above a table."""
        if self.genotype is None:
            return f"{self.column} where it is known, and estimated elsewhere"
        frequency = "estimated" if self.genotype._frequency is None else f"{self.genotype._frequency:g}"
        return f"{self.genotype._inheritance}, from the tests in {self.column}; allele frequency {frequency}"

    def as_json(self) -> Json:
        """Return the model as an option."""
        if self.genotype is None:
            assert self.formula is not None
            return [self.column, sorted(":".join(variable.label for variable in term) for term in self.formula.terms)]
        return [self.column, self.genotype._inheritance, self.genotype._frequency]

    def text_in(self, frame: pd.DataFrame) -> Array:
        """Return the rows' labels as text."""
        return as_text(frame, self.column) if self.genotype is None else _as_tests(frame, self.column)

    def states(self, frame: pd.DataFrame) -> Array:
        """Mark the states that each row's label allows, as (rows, states). A blank allows all, as does no column."""
        allowed = np.ones((len(frame), len(self.subgroup_of_state)), bool)
        text = self.text_in(frame) if self.column in frame.columns else np.full(len(frame), "")
        for label in set(text) - {""}:
            if label not in self.meanings:
                raise DataError(
                    f"{self.column!r} is {label!r} in rows {listing(frame.index[text == label])}. It must be one of"
                    f" {listing(self.meanings, 12)}, or blank where it is unknown."
                )
            allowed[text == label] = np.isin(np.arange(allowed.shape[1]), self.meanings[label])
        return allowed

    def may_be(self, frame: pd.DataFrame) -> Array:
        """Mark the subgroups that each row's label allows, as (rows, subgroups)."""
        return self.states(frame) @ np.eye(len(self.subgroups), dtype=bool)[list(self.subgroup_of_state)]


@dataclass(frozen=True)
class MembershipCoding:
    """A `Membership`'s `design`. The user's coefficients of a subgroup are the `transform` times the solver's."""

    labels: Labels
    design: Design
    transform: Array

    @classmethod
    def choose(cls, labels: Labels, table: Table, choices: Choices) -> "MembershipCoding":
        """Decide the units, and refuse terms that the labelled rows cannot tell apart."""
        assert labels.formula is not None
        design = Design(labels.formula, table, choices)
        if not design.names:
            raise DataError("A Membership's formula has no terms. Keep at least the intercept.")
        may_be = labels.may_be(table.frame())
        is_known = may_be.sum(axis=1) == 1
        if unseen := [name for name, is_seen in zip(labels.subgroups, may_be[is_known].any(axis=0)) if not is_seen]:
            raise DataError(f"No complete row is labelled {listing(unseen)}, so nothing identifies that subgroup.")
        where = " among the rows whose subgroup is known"
        return cls(
            labels,
            design,
            choices.array("transform", lambda: whiten(design.values[is_known], design.names, where=where)),
        )

    @property
    def to_user(self) -> Array:
        """The `transform` of all the subgroups' coefficients."""
        return np.kron(np.eye(len(self.labels.subgroups) - 1), self.transform)

    def of(self, frame: pd.DataFrame) -> Regression:
        """Return the regression of some rows. They need no covariates if all are labelled."""
        may_be = self.labels.may_be(frame)
        if may_be.sum(axis=1).max() == 1 and not set(self.labels.covariates) <= set(frame.columns):
            return Regression(np.zeros((len(frame), len(self.transform))), may_be)
        table = read_table(frame, self.labels.covariates, table="new_data", drop=False)
        return Regression(self.design.at(table) @ self.transform, may_be)


def first_guess(regression: Regression) -> Array:
    """Return the parameters that suit the labelled rows alone."""
    known = regression.take(np.flatnonzero(regression.may_be.sum(axis=1) == 1))

    def loss(parameters: Array) -> tuple[float, Array]:
        log_prior = known.log_prior(parameters)
        score = ((known.may_be - np.exp(log_prior)).T @ known.design)[1:].ravel()
        return PILOT_RIDGE * parameters @ parameters / 2 - log_prior[
            known.may_be
        ].sum(), PILOT_RIDGE * parameters - score

    return optimize.minimize(loss, np.zeros(regression.n_parameters), jac=True, tol=1e-10).x
