"""The data and the parameters of the mixture transformation model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from frequentist.arrays import Array, ragged_range
from frequentist.mixture.laws import Law
from frequentist.mixture.membership import EstimatedMixing, InheritedMixing, MembershipModel, Mixing, Regression
from frequentist.outcome import Feature, Outcome
from frequentist.pedigree.tree import Relatives
from frequentist.survival.histories import subjects_of
from frequentist.survival.moves import Moves

Ties: TypeAlias = Literal["breslow", "efron", "interval", "adjusted-interval"]


# An entry at this time comes before any event, even one at time 0.
BEFORE_THE_ORIGIN = -1.0


@dataclass(frozen=True)
class Penalty:
    """What is added to a log-likelihood: ``constant + linear' theta - theta' precision theta / 2``."""

    precision: Array
    linear: Array
    constant: float = 0.0

    @classmethod
    def of(cls, precision: Array) -> "Penalty":
        """Return the penalty that draws the coefficients toward zero."""
        return cls(precision, np.zeros(len(precision)))

    def added_to(
        self, coefficients: Array, value: float, score: Array, information: Array
    ) -> tuple[float, Array, Array]:
        """Return a log-likelihood's value, score and information at these `coefficients`, with the penalty."""
        return value + self.at(coefficients), score + self.slope(coefficients), information + self.precision

    def at(self, coefficients: Array) -> float:
        """Return its value."""
        return float(self.constant + coefficients @ (self.linear - self.precision @ coefficients / 2))

    def slope(self, coefficients: Array) -> Array:
        """Return its gradient."""
        return self.linear - self.precision @ coefficients

    def restricted(self, particular: Array, basis: Array) -> "Penalty":
        """Return it as a function of `free`, where the coefficients are ``particular + basis @ free``."""
        return Penalty(basis.T @ self.precision @ basis, self.slope(particular) @ basis, self.at(particular))


@dataclass(frozen=True)
class Periods:
    """The periods in which ``tv()`` coefficients are held constant.

    In period k, column c is ``factors[k, c]`` times the row's value in the column ``source[c]``.

    Attributes
    ----------
    edges : (periods - 1,)
        Each period holds the edge that ends it.
    factors, source : (periods, columns), (columns,)
    """

    edges: Array
    factors: Array
    source: Array

    def design(self, design: Array, period: Array) -> Array:
        """Return the rows' `design` (rows, columns) in each one's `period`."""
        return design[:, self.source] * self.factors[period]


def cut(outcome: Outcome, edges: Array) -> tuple[Array, Array, Outcome]:
    """Cut each row at the `edges`. Return each piece's row and period, and the pieces."""
    start = np.where(outcome.start > 0, outcome.start, BEFORE_THE_ORIGIN)
    first = np.searchsorted(edges, start, side="right")
    last = np.maximum(np.searchsorted(edges, outcome.time), first)
    rows = np.repeat(np.arange(len(outcome)), last - first + 1)
    period = ragged_range(first, last - first + 1)
    bounds = np.concatenate([[-np.inf], edges, [np.inf]])
    is_last = period == last[rows]
    pieces = replace(
        outcome.take(rows),
        lower=np.minimum(outcome.lower[rows], bounds[period + 1]),
        upper=np.where(is_last, outcome.upper[rows], np.inf),
        cause=is_last * outcome.cause[rows],
        entry=np.maximum(start[rows], bounds[period]),
        subject=subjects_of(outcome)[rows],
    )
    return rows, period, pieces


@dataclass(frozen=True)
class Effects:
    """One grouping's normal random effects. A row's predictor gains its `values` times its group's effects.

    Attributes
    ----------
    group, values : (rows,), (rows, terms)
    is_free : (terms, terms)
        As in `Block`.
    is_family
        Whether the groups are families, or people. Such a group is seen only if all its members reach their entry, and
        all causes share its effect, each with a loading. A centre's members are each seen if they reach their own
        entry, and it has an independent effect on each cause.
    is_integrated
        Whether the effects are integrated out by quadrature, and are not a penalised block.
    is_kinship
        Whether each group is one person, whose effect has the sample's relationship matrix as its covariance.
    """

    group: Array
    values: Array
    is_free: Array
    is_family: bool
    is_integrated: bool
    is_kinship: bool = False

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return int(self.group.max()) + 1

    def take(self, rows: Array) -> "Effects":
        """Return these rows. Groups keep their numbers."""
        return replace(self, group=self.group[rows], values=self.values[rows])


@dataclass(frozen=True)
class Sample:
    """The observations O_i of section 2, with the form of each subgroup's model.

    Row i's linear predictor in subgroup j is ``eta_ij = design[i] @ maps[j] @ coefficients + offset[i, j]``.

    Attributes
    ----------
    outcome
        The rows of one of its subjects share their subgroup.
    membership : (rows, subgroups)
        The known probabilities q_ij. Each row sums to one. With a `membership_model` they are only a first guess.
    design : (rows, columns)
    maps : (subgroups, columns, coefficients)
        Each takes the coefficients to one subgroup's effects of the design's columns. A common effect is in every
        map, and a subgroup's own effect in one.
    laws
        Each subgroup's error law.
    offset : (rows, subgroups) or None
        A known part of the linear predictor.
    stratum : (rows,) or None
        Each of the `n_strata` has its own H.
    cause_index : (rows,) or None
        In a sample that is `stacked`, which of the `n_causes` each row is at risk of, from 0.
    moves
        If the outcome has states, each cause is one of these, and only the rows in its origin are at risk of it.
    tie_form
        How events at one time count: as in `likelihood`, in `efron`, or in either form of `grouped`.
    penalty
        That of the smooths, on the coefficients of all the causes.
    periods
        Until the sample is `stacked`, its design is that of the ``tv()`` coefficients' averages over time.
    effects
        The groupings, from the outermost. Only the likelihood of `marginal` reads them.
    source : (rows,) or None
        In a sample that is `stacked`, the row that each came from.
    membership_model, relatives
        How the subgroups arise, if their probabilities are not stated; and the rows' families, if those matter.
    is_given : (rows,) or None
        Marks the rows whose outcomes the likelihood is conditioned on, such as the probands'. Their events give H no
        jump.
    population
        Weighted rows that stand for the population's incidence, and so fix H where every row is given. Only the
        likelihood of `marginal` reads these last four.
    """

    outcome: Outcome
    membership: Array
    design: Array
    maps: Array
    laws: list[Law]
    offset: Array | None = None
    stratum: Array | None = None
    n_strata: int = 1
    cause_index: Array | None = None
    n_causes: int = 1
    moves: Moves | None = None
    tie_form: Ties = "breslow"
    penalty: Penalty | None = None
    periods: Periods | None = None
    effects: tuple[Effects, ...] = ()
    source: Array | None = None
    membership_model: MembershipModel | None = None
    relatives: Relatives | None = None
    is_given: Array | None = None
    population: "Sample | None" = None

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def n_coefficients(self) -> int:
        """The length of theta."""
        return self.maps.shape[2]

    @property
    def n_baselines(self) -> int:
        """The number of functions H: one for each cause in each stratum."""
        return self.n_causes * self.n_strata

    @cached_property
    def baseline(self) -> Array:
        """Each row's H, numbered with the stratum fastest. Before stacking, that is the first cause's."""
        stratum = np.zeros(len(self), int) if self.stratum is None else self.stratum
        return stratum if self.cause_index is None else self.cause_index * self.n_strata + stratum

    @property
    def risk_group(self) -> Array:
        """A number for each row's stratum and state. Only rows that share it are ever in one risk set."""
        stratum = self.baseline % self.n_strata
        return stratum if self.outcome.state is None else self.outcome.state * self.n_strata + stratum

    def at_risk_of(self, outcome: Outcome) -> Array:
        """Mark the causes that each row of an `outcome` is at risk of, as (causes, rows)."""
        if self.moves is None:
            return np.ones((self.n_causes, len(outcome)), bool)
        return self.moves.origin[:, None] == outcome.state

    def copies(self) -> tuple[Array, Array]:
        """Return a stacked sample's rows as (causes, rows before stacking), and mark those that are the cause's own.

        Where a row is not at risk of a cause, its first copy stands in.
        """
        if self.moves is None:
            rows = np.arange(len(self)).reshape(self.n_causes, -1)
            return rows, np.ones(rows.shape, bool)
        by_cause = [np.flatnonzero(self.cause_index == cause) for cause in range(self.n_causes)]
        by_state = []
        marks = []
        for state in self.moves.transient:
            leaves = self.moves.origin == state
            by_state.append(
                np.array([own if left else by_cause[leaves.argmax()] for own, left in zip(by_cause, leaves)])
            )
            marks.append(np.broadcast_to(leaves[:, None], by_state[-1].shape))
        return np.hstack(by_state), np.hstack(marks)

    @property
    def is_grouped(self) -> bool:
        """Whether each event is taken to lie anywhere in its unit of time."""
        return self.tie_form in ("interval", "adjusted-interval")

    @property
    def shares(self) -> Array:
        """Each subgroup's expected share of the rows."""
        return self.membership.mean(axis=0)

    @cached_property
    def has_uncertain_membership(self) -> bool:
        """Whether any row's subgroup is uncertain."""
        return bool(self.membership.max(axis=1).min() < 1)

    @cached_property
    def rows_share_subgroup(self) -> bool:
        """Whether several rows share a subgroup that is uncertain."""
        return self.has_uncertain_membership and Feature.HISTORIES in self.outcome.features()

    @property
    def is_subgroup_specific(self) -> Array:
        """Mark the coefficients that set the subgroups apart and have no penalty, as (coefficients,)."""
        differs = np.abs(self.maps - self.maps[0]).max(axis=(0, 1), initial=0.0) > 1e-12
        return differs if self.penalty is None else differs & (np.diag(self.penalty.precision)[: len(differs)] == 0)

    @property
    def informative_events(self) -> float:
        """The information about subgroup differences, as an equivalent number of events with known subgroups.

        The information about a small difference between two subgroups is the sum over events of (q_i - mean q)^2.
        With known subgroups of equal size that is a quarter of the events. So this is four times that sum, for the
        contrast of subgroups that has the least. With competing risks, it is that of the least informative cause, times
        the number of causes.
        """
        least = np.inf
        for cause in range(self.n_causes):
            of_events = self.membership[self.outcome.event & (self.cause_index is None or self.cause_index == cause)]
            centred = of_events - of_events.sum(axis=0) / max(len(of_events), 1)
            # The probabilities sum to one, so one eigenvalue is zero. With two subgroups the other is twice the sum.
            least = min(least, 2 * np.linalg.eigvalsh(centred.T @ centred)[1:].min(initial=np.inf))
        return float(self.n_causes * least)

    def expected_covariates(self) -> Array:
        """Return ``sum_j q_ij design[i] @ maps[j]``, as (rows, coefficients): v_i, where the subgroup is known."""
        total = np.zeros((len(self), self.n_coefficients))
        for probability, subgroup_map in zip(self.membership.T, self.maps):
            total += probability[:, None] * (self.design @ subgroup_map)
        return total

    def expected_offset(self) -> Array:
        """Return the offset averaged over each row's membership, as (rows,)."""
        return np.zeros(len(self)) if self.offset is None else (self.membership * self.offset).sum(axis=1)

    def shifted(self, amounts: Array) -> "Sample":
        """Return the sample with these `amounts`, (rows, subgroups) or (rows, 1), added to its offset."""
        offset = np.zeros(self.membership.shape) if self.offset is None else self.offset
        return replace(self, offset=offset + amounts)

    def restricted(self, particular: Array, basis: Array) -> "Sample":
        """Return the sample of the coefficients `free`, where these are ``particular + basis @ free``."""
        penalty = None if self.penalty is None else self.penalty.restricted(particular, basis)
        return replace(self.shifted(self.design @ (self.maps @ particular).T), maps=self.maps @ basis, penalty=penalty)

    def take(self, rows: Array) -> "Sample":
        """Return these rows."""
        return replace(
            self,
            outcome=self.outcome.take(rows),
            membership=self.membership[rows],
            design=self.design[rows],
            offset=None if self.offset is None else self.offset[rows],
            stratum=None if self.stratum is None else self.stratum[rows],
            cause_index=None if self.cause_index is None else self.cause_index[rows],
            effects=tuple(effects.take(rows) for effects in self.effects),
            source=None if self.source is None else self.source[rows],
            membership_model=None if self.membership_model is None else self.membership_model.take(rows),
            relatives=None if self.relatives is None else self.relatives.take(rows),
            is_given=None if self.is_given is None else self.is_given[rows],
        )

    @property
    def needs_marginal(self) -> bool:
        """Whether only the likelihood of `marginal` can take it."""
        return bool(self.effects) or self.membership_model is not None or self.is_given is not None

    @property
    def given(self) -> Array:
        """Mark the rows that are given, if any."""
        return np.zeros(len(self), bool) if self.is_given is None else self.is_given

    def of_jumps(self) -> "Sample":
        """Return the rows whose events make H jump: the population's, or else those that are not given."""
        if self.population is not None:
            return self.population
        return self if self.is_given is None else self.take(np.flatnonzero(~self.is_given))

    def mixing(
        self,
        rows: Array,
        *,
        is_condition: Array,
        is_free: Array,
        log_prior: Array | None = None,
        has_conditions: bool = True,
    ) -> Mixing:
        """Return how the subgroups are summed out of mixtures that each have one of these `rows`.

        A mixture that `is_condition` knows no label but a proband's. One that is not `is_free` keeps its `log_prior`
        (subgroups, mixtures), which by default is its row's. Unless it `has_conditions`, nobody is a proband.
        """
        model = self.membership_model
        if log_prior is None:
            with np.errstate(divide="ignore"):
                log_prior = np.log(self.membership[rows].T)
        if model is None:
            return Mixing(log_prior)
        if isinstance(model, Regression):
            is_unseen = is_condition & ~self.given[rows]
            regression = Regression(model.design[rows], model.may_be[rows] | is_unseen[:, None])
            return EstimatedMixing(log_prior, regression, is_free)
        assert self.relatives is not None
        relatives = replace(self.relatives.take(rows), is_proband=self.relatives.is_proband & has_conditions)
        return InheritedMixing(log_prior, model, relatives, is_free, is_condition)

    def in_periods(self) -> "Sample":
        """Return the sample with its rows cut into its periods, each piece with its period's design."""
        whole = self if self.source is not None else replace(self, source=np.arange(len(self)))
        if self.periods is None:
            return whole
        rows, period, outcome = cut(self.outcome, self.periods.edges)
        pieces = whole.take(rows)
        return replace(pieces, outcome=outcome, design=self.periods.design(pieces.design, period), periods=None)

    def stacked(self) -> "Sample":
        """Return competing risks as a sample of one kind of event, which is the form that every estimator takes.

        Each cause has a copy of the rows at risk of it, in which the other causes censor. It has its own columns and
        its own coefficients, one cause after another. A person's copies are rows of one subject. Rows are first cut
        `in_periods`.
        """
        if self.population is not None and self.population.source is None:
            return replace(self, population=self.population.stacked()).stacked()
        if self.periods is not None or self.source is None:
            return self.in_periods().stacked()
        if (self.n_causes == 1 and self.moves is None) or self.cause_index is not None:
            return self
        cause_index, rows = np.nonzero(self.at_risk_of(self.outcome))
        copies = self.take(rows)
        is_own = copies.outcome.cause == cause_index + 1
        outcome = replace(
            copies.outcome,
            upper=np.where(is_own, copies.outcome.upper, np.inf),
            cause=is_own.astype(int),
            subject=subjects_of(self.outcome)[rows],
        )
        each_cause = np.eye(self.n_causes)
        return replace(
            copies,
            outcome=outcome,
            cause_index=cause_index,
            design=(each_cause[cause_index, :, None] * copies.design[:, None]).reshape(len(rows), -1),
            maps=np.array([np.kron(each_cause, subgroup_map) for subgroup_map in self.maps]),
        )


@dataclass(frozen=True)
class Parameters:
    """The paper's gamma (section 2.2), or a gradient or a step in it.

    Attributes
    ----------
    coefficients : (coefficients,)
    levels : (event times,)
        H at each of its steps, for one baseline after another.
    """

    coefficients: Array
    levels: Array
