"""The arguments of `MixtureTransformation`, read and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from bayesclust._options import one_of
from bayesclust._problems import DataError, DataWarning, FitWarning, listing, tells_of_dropped
from bayesclust._types import Frame, Label
from bayesclust.data.columns import is_missing, tidy_labels
from bayesclust.data.encoding import Source
from bayesclust.data.formula.expressions import columns_in
from bayesclust.data.formula.groupings import number_groups, reused_id_warnings
from bayesclust.data.formula.parsing import Formula, parse
from bayesclust.data.frames import Table, as_frame, read_table, require
from bayesclust.data.limits import check_limit
from bayesclust.data.outcome import read_outcome
from bayesclust.data.outcome_options import OutcomeOptions, Status, open_ends, read_rows
from bayesclust.data.transitions import GivenTransitions, Transitions, require_whole_histories
from bayesclust.errors import ErrorLaw, ExtremeValue, Logistic, Normal
from bayesclust.mixture.data.families import Families, family_column, with_family_terms
from bayesclust.mixture.data.incidence import read_incidence
from bayesclust.mixture.data.labels import Genotype, Labels, Membership
from bayesclust.mixture.data.pedigree import Pedigree, as_text
from frequentist.survival.histories import successions

# A mapping's type is invariant in its keys, so a plain `Label` would refuse a caller's ``dict[str, str]``.
Name = TypeVar("Name", bound=Label)
LawOrName: TypeAlias = str | ErrorLaw

_NAMED_LAWS = {"extreme-value": ExtremeValue(), "logistic": Logistic(), "normal": Normal()}


@dataclass(frozen=True, kw_only=True, eq=False)
class Specification:
    """The model that the user asked for.

    Attributes
    ----------
    source
        The options as written, and the data.
    formula, varying
        The response with the common terms, and the terms that have an effect for each subgroup.
    subgroups
        Their names, the reference first. A model with no membership has one, named None.
    membership_columns
        The column of each subgroup's probabilities; empty unless those are stated.
    laws
        Each subgroup's error law.
    cluster_column, subject_column
        The columns of families and of people, if any. The people may be those of a random term.
    outcome_options
    labels
        How a `Genotype` or a `Membership` reads its column.
    families
        None unless there is a `Genotype`, a proband or kinship.
    """

    source: Source
    formula: Formula
    varying: Formula
    subgroups: list[Label | None]
    membership_columns: list[str]
    laws: list[ErrorLaw]
    cluster_column: str | None
    subject_column: str | None
    outcome_options: OutcomeOptions
    labels: Labels | None = None
    families: Families | None = None
    transitions: Transitions | None = None

    @property
    def table(self) -> Table:
        """The complete rows of the columns used."""
        return self.source.tables[0]

    @property
    def covariates(self) -> list[str]:
        """The columns that the terms, offsets, strata and random slopes use."""
        of_slopes = [name for term in self.formula.random for name in term.terms.covariates]
        return self.formula.covariates + self.varying.covariates + columns_in(*self.formula.strata) + of_slopes

    @property
    def subgroup_columns(self) -> list[str]:
        """The columns that say which subgroup a row is likely to be in."""
        return self.membership_columns if self.labels is None else [self.labels.column, *self.labels.covariates]

    @property
    def is_inherited(self) -> bool:
        """Whether the subgroups are a `Genotype`'s."""
        return self.labels is not None and self.labels.genotype is not None

    @property
    def has_kinship(self) -> bool:
        """Whether the formula has ``kinship()``."""
        return any(term.is_kinship for term in self.formula.random)

    @property
    def group_columns(self) -> list[str]:
        """The columns of ids in the random terms."""
        return list(dict.fromkeys(name for term in self.formula.random for name in term.group))


def specify(
    model: str,
    formula: str,
    data: Frame,
    *,
    membership: Mapping[Name, str] | Genotype | Membership | None,
    errors: LawOrName | Mapping[Name, LawOrName],
    varying: str,
    cluster: str | None,
    subject: str | None,
    causes: Mapping[Status, Label] | None,
    censored: Label | Sequence[Label] | None,
    entry: str | None,
    weights: str | None,
    pedigree: Pedigree | None = None,
    proband: str | None = None,
    incidence: Frame | None = None,
    transitions: GivenTransitions | None = None,
    clock: str | None = None,
) -> Specification:
    """Check the constructor's arguments, and copy the columns that they name. `model` is the class's name."""
    frame = as_frame(data)
    if not isinstance(pedigree, Pedigree | None):
        raise DataError(f"pedigree must be a bayesclust.Pedigree; found {type(pedigree).__name__}.")
    common_terms = with_family_terms(parse(formula, frame.columns, takes_kinship=True), pedigree)
    varying_terms = parse(varying, frame.columns, response=False)
    in_the_formula = "Put it in the main formula."
    varying_terms.refuse("varying=", strata=in_the_formula, offsets=in_the_formula, random=in_the_formula)
    outcome_options = OutcomeOptions.read(common_terms, causes=causes, censored=censored, entry=entry, weights=weights)
    labels = Labels.of(membership, frame) if isinstance(membership, Genotype | Membership) else None
    columns_by_subgroup = {} if isinstance(membership, Genotype | Membership) else _read_subgroups(membership)
    subgroups: list[Label | None] = [*(labels.subgroups if labels else columns_by_subgroup)] or [None]
    membership_columns = list(columns_by_subgroup.values())
    laws = _read_laws(errors, subgroups)

    formula_columns = common_terms.columns + varying_terms.columns
    option_columns = membership_columns + [name for name in (cluster, subject) if name is not None]
    if labels is not None:
        _refuse_label_as_term(labels, common_terms, varying_terms, weights)
        option_columns += labels.covariates
    require(frame, option_columns + formula_columns + [*filter(None, [proband])])
    families = _read_families(frame, common_terms, labels, outcome_options, cluster, pedigree, proband, incidence)
    if families is not None:
        option_columns += [*filter(None, [families.column]), *(pedigree._key_columns if pedigree else [])]
        require(frame, option_columns)
        used = [*formula_columns, *option_columns, *outcome_options.columns, proband, labels and labels.column]
        families = replace(families, frame=frame[[*dict.fromkeys(filter(None, used))]].copy())
    needed = [name for name in formula_columns if name not in open_ends(common_terms)]
    _refuse_missing_membership(frame, membership_columns, needed)
    table, warnings = read_rows(frame, common_terms, outcome_options, varying_terms.columns + option_columns)
    warnings = [*warnings, *reused_id_warnings(common_terms.random, table)]
    with_blanks = {} if labels is None else {labels.column: labels.text_in(frame)}
    with_blanks |= {} if proband is None else {proband: as_text(frame, proband)}
    if with_blanks:
        complete = read_table(frame.reset_index(drop=True), table.columns, blanks=open_ends(common_terms)).index
        table = table.with_columns({name: text[complete] for name, text in with_blanks.items()})
    if families is None or pedigree is None:
        table, subject_column = _with_subjects(common_terms, table, outcome_options, subject)
    else:
        table, subject_column = _with_people(pedigree, table, subject)
        warnings = [_still_in_pedigree(own) if tells_of_dropped(own) else own for own in warnings]
    states = Transitions.read(transitions, outcome_options.cause_names, clock)
    if states is not None:
        require_whole_histories(frame, table, subject_column or subject, common_terms.has_starts)

    options = {
        "formula": formula,
        "varying": varying,
        "cluster": cluster,
        "subject": subject,
        "membership": list(columns_by_subgroup.items()) if labels is None else labels.as_json(),
        "proband": proband,
        "errors": [law._identity() for law in laws],
        **outcome_options.as_json(),
        **({} if states is None else states.as_json()),
    }
    return Specification(
        source=Source(model, options, [table], tuple(warnings), [] if families is None else families.as_tables(labels)),
        formula=common_terms,
        varying=varying_terms,
        subgroups=subgroups,
        membership_columns=membership_columns,
        laws=laws,
        cluster_column=cluster,
        subject_column=subject_column,
        outcome_options=outcome_options,
        labels=labels,
        families=families,
        transitions=states,
    )


def _refuse_label_as_term(labels: Labels, common: Formula, varying: Formula, weights: str | None) -> None:
    if labels.column in common.columns + varying.columns + labels.covariates:
        raise DataError(
            f"{labels.column!r} says who is in which subgroup, so it cannot be a term too. Each subgroup has its own"
            " intercept already, and varying= gives it other effects of its own."
        )
    if outcomes := set(labels.covariates) & set(common.ending_columns):
        raise DataError(
            f"{listing(outcomes)} is the outcome, which the likelihood uses already. Take it out of the Membership."
        )
    if weights is not None:
        raise DataError(
            "Genotype and Membership do not go with weights=. Rows may be labelled at unequal rates without them."
        )


def _read_families(
    frame: pd.DataFrame,
    common: Formula,
    labels: Labels | None,
    options: OutcomeOptions,
    cluster: str | None,
    pedigree: Pedigree | None,
    proband: str | None,
    incidence: Frame | None,
) -> Families | None:
    """Return the families, if anything in the model depends on them."""
    is_inherited = labels is not None and labels.genotype is not None
    has_kinship = any(term.is_kinship for term in common.random)
    if is_inherited and pedigree is None:
        raise DataError("A Genotype needs the parents. Give pedigree=bc.Pedigree(people, ...).")
    if incidence is not None and not (is_inherited and proband is not None):
        raise DataError(
            "incidence= gives the retrospective likelihood, of the relatives' genotypes given the probands' and all the"
            " outcomes. So it needs membership=bc.Genotype(...), and proband=: the first in each family to be typed."
        )
    if incidence is not None and has_kinship:
        raise DataError("incidence= does not go with kinship(). Write (1 | family).")
    if not is_inherited and not has_kinship and proband is None:
        return None
    if options.weights is not None:
        raise DataError(
            "proband= and kinship() do not go with weights=: a family's likelihood is not a sum over its people."
        )
    if incidence is not None:
        incidence = read_incidence(incidence, options.cause_names, columns_in(*common.strata))
    column = family_column(common, pedigree, cluster, frame)
    return Families(pedigree=pedigree, column=column, frame=frame, proband=proband, incidence=incidence)


def _still_in_pedigree(warning: FitWarning) -> FitWarning:
    return DataWarning(f"{warning} Those people stay in the pedigree, with any test.")


def _with_people(pedigree: Pedigree, table: Table, subject: str | None) -> tuple[Table, str | None]:
    """Return the column of people, if anyone in a pedigree has several rows, and the table that has it."""
    if subject not in (None, pedigree._id):
        raise DataError(f"The pedigree's {pedigree._id!r} says whose each row is. Leave out subject=.")
    person = pedigree._people_of(table.frame())
    if len(np.unique(person)) == len(person):
        return table, None
    if len(pedigree._key_columns) == 1:
        return table, pedigree._id
    family, own = (as_text(table.frame(), name) for name in pedigree._key_columns)
    name = ":".join(pedigree._key_columns)
    return table.with_columns({name: family + ": " + own}), name


def _with_subjects(
    formula: Formula, table: Table, options: OutcomeOptions, subject: str | None
) -> tuple[Table, str | None]:
    """Return the column of people, and the table that has it.

    With no `subject`, they are the innermost groups if each one's rows follow one another in time, as those of
    ``(1 | id)`` do. Taken for people who enter late, such rows would bias everything. Ids that ``/`` tells apart are
    joined in a column of their own.
    """
    terms = [term for term in formula.random if subject in (None, term.name)]
    if not terms or (subject is None and not formula.has_starts and options.entry is None):
        return table, subject
    innermost = max(terms, key=lambda term: number_groups(table, term.group)[0].max())
    group, ids = number_groups(table, innermost.group)
    if subject is None:
        outcome = replace(read_outcome(formula, table, options=options), subject=group)
        pairs = successions(outcome)
        if not len(pairs.later) or (outcome.start[pairs.later] < outcome.time[pairs.earlier]).any():
            return table, None
    if len(set(ids[-1])) == len(ids[-1]):
        return table, innermost.group[-1]
    name = ":".join(innermost.group)
    joined = np.array([": ".join(map(str, parts)) for parts in zip(*ids)], dtype=object)
    return table.with_columns({name: joined[group]}), name


def _read_subgroups(membership: Mapping[Name, str] | None) -> dict[Label, str]:
    """Return the column of each subgroup's probabilities, under its tidied name."""
    if membership is None:
        return {}
    if not isinstance(membership, Mapping) or len(membership) < 2:
        raise DataError(
            "membership must map each of two or more subgroups to its column of probabilities, such as "
            f"{{'other': 'p_other', 'carrier': 'p_carrier'}}, or be a Genotype or a Membership; found {membership!r}."
        )
    columns = dict(zip(tidy_labels(membership), membership.values()))
    check_limit("subgroups", len(columns), "Merge some.")
    return columns


def _read_laws(given: LawOrName | Mapping[Name, LawOrName], subgroups: list[Label | None]) -> list[ErrorLaw]:
    """Return each subgroup's error law, from one for all or a mapping."""
    if isinstance(given, Mapping):
        by_subgroup: dict[Label | None, LawOrName] = dict(given.items())
        if set(by_subgroup) != set(subgroups):
            raise DataError(f"errors must give a law for each subgroup, {listing(subgroups)}; found {listing(given)}.")
        laws = [by_subgroup[name] for name in subgroups]
    else:
        laws = [given for _ in subgroups]
    for law in laws:
        if isinstance(law, type):
            raise DataError(f"errors needs a law, not its class: write {law.__name__}(...).")
    return [law if isinstance(law, ErrorLaw) else _NAMED_LAWS[one_of("errors", law, _NAMED_LAWS)] for law in laws]


def _refuse_missing_membership(frame: pd.DataFrame, membership_columns: list[str], formula_columns: list[str]) -> None:
    """Refuse a row that lacks only its membership: it can take the population's probabilities, not be dropped."""
    is_complete = ~np.any([is_missing(frame[name]) for name in formula_columns], axis=0)
    for name in membership_columns:
        lacking = is_missing(frame[name]) & is_complete
        if lacking.any():
            raise DataError(
                f"The membership probability {name!r} is missing in rows {listing(frame.index[lacking])}. Give those "
                "rows the population's probabilities, or drop them."
            )
