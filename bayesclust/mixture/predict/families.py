"""Predictions from a whole family's history: who carries the variant, and one relative's risk."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, DataWarning, listing, warn
from bayesclust._types import Label
from bayesclust.data.columns import is_missing, tidy_labels
from bayesclust.data.frames import read_table
from bayesclust.data.outcome import read_outcome
from bayesclust.data.outcome_options import open_ends
from bayesclust.data.queries import Query, warn_before_landmark
from bayesclust.data.unobserved import set_missing
from bayesclust.mixture.data.encoding import Covariates, MixtureEncoding
from bayesclust.mixture.data.families import given_tests, relatives_in
from bayesclust.mixture.data.labels import MEMBERSHIP
from bayesclust.mixture.data.pedigree import Pedigree, as_text
from bayesclust.mixture.predict.curves import SubgroupCurves, ends_of
from bayesclust.mixture.predict.delta_method import DeltaMethod
from bayesclust.mixture.predict.effects import RULES, KnownEffects
from bayesclust.mixture.predict.paths import PathQuery, read_people
from bayesclust.mixture.predict.prediction import read_new_membership, spoiled_windows
from bayesclust.mixture.predict.risks import Risks
from bayesclust.mixture.predict.subgroup_prediction import as_histories
from bayesclust.results.quantity import DELTA_STEP, Draws, Quantity, crossed, key_frame, visible
from bayesclust.results.risk.derivatives import Derivatives
from bayesclust.results.state import between_knots
from frequentist.arrays import Array, blocks, summation_matrix
from frequentist.mixture.given_family import GivenFamily, Hidden
from frequentist.mixture.membership import Inheritance
from frequentist.mixture.points import add_up
from frequentist.mixture.propagation import Persons
from frequentist.numerics.quadrature import normal_grid_for
from frequentist.outcome import Outcome

# A plain fit's draws step this share of a standard error. The sums over a family are too noisy for `DELTA_STEP`.
STEP = 1e-3
# Given the coefficients, a plain fit's H varies at about this many knots in all, and at this many for each baseline.
KNOTS = 32
FEWEST_KNOTS = 6


def with_levels(draws: Draws, delta_method: DeltaMethod) -> Draws:
    """Return a plain fit's draws with H among them at every jump, and with steps of `STEP`."""
    steps = delta_method.steps.steps
    knots = steps.knots(max(KNOTS // steps.n_baselines, FEWEST_KNOTS))
    at_knots = summation_matrix(knots, len(steps)).T.tocsr()
    left = delta_method.joint_steps(Derivatives(np.zeros((len(knots), 0)), at_knots))
    everywhere = between_knots(
        np.vstack([np.zeros(len(knots)), left]), knots, np.zeros(len(steps)), np.arange(len(steps))
    )
    moves = np.vstack([everywhere[:1], delta_method.of_levels.moves, everywhere[1:]])
    arrays = {
        name: own[0] + np.vstack([own - own[0], np.zeros((len(left), own.shape[1]))]) * STEP / DELTA_STEP
        for name, own in draws.arrays.items()
    }
    return Draws(arrays | {"levels": delta_method.steps.levels + STEP * moves}, "fit")


@dataclass(frozen=True)
class FamilyDraws:
    """Draws that each have their own H, which `levels_at` reads; and each grouping's `roots` at them."""

    draws: Draws
    roots: Sequence[Array]
    levels_at: Callable[[Draws, Array, Array], Array]

    def loadings(self, n_causes: int) -> Array:
        """Return what each cause multiplies each standard effect by, as (draws, causes, dimensions)."""
        return np.concatenate(
            [np.zeros((len(self.draws), n_causes, 0)), *(root[:, :, 0] for root in self.roots)], axis=2
        )

    def quantity(self, keys: pd.DataFrame, values: Array) -> Quantity:
        """Label probabilities (draws, ...) that were computed from these draws."""
        if self.draws.kind == "fit":
            values = values[0] + (values - values[0]) * DELTA_STEP / STEP
        return self.draws.quantity(keys, values, "probability")

    def given_effects(self, risks: Risks, asked: PathQuery, shift: Array) -> Array:
        """Return the risks (draws, paths, causes, times) of paths with a known `shift` (causes, draws, paths)."""
        sample = risks.encoding.sample
        cuts = risks.cuts_for_draws if sample.n_causes > 1 else None
        found = []
        for block in blocks(len(asked.paths), len(self.draws) * risks.cost_of_a_path(asked, cuts)):
            own = asked.take(block)
            curves = SubgroupCurves(sample, self.draws, self.levels_at, KnownEffects(shift[:, :, block]))
            found.append(curves.since_landmark(own.paths, own.membership, own.points(cuts), by_cause=cuts is not None))
        return np.concatenate(found, axis=1) if cuts is not None else 1 - np.concatenate(found, axis=1)


@dataclass(frozen=True)
class NewFamilies:
    """The people of some rows, with all that is known of them.

    Attributes
    ----------
    encoding, pedigree, frame
    people, last_rows : (people,)
        Their numbers in the pedigree, in order; and the position of each one's last row in the frame.
    covariates, outcome
        Those of the complete rows, if there are any. The outcome's subjects are places among the people.
    """

    encoding: MixtureEncoding
    pedigree: Pedigree
    frame: pd.DataFrame
    people: Array
    last_rows: Array
    covariates: Covariates | None
    outcome: Outcome | None

    @classmethod
    def read(
        cls, encoding: MixtureEncoding, frame: pd.DataFrame | None, as_recorded: Callable[[Outcome], Outcome]
    ) -> "NewFamilies":
        """Read new rows, which may bring their own parents; by default, all the model's own."""
        families = encoding.specification.families
        if families is None or families.pedigree is None:
            raise DataError("A family's history needs a model with a Genotype, a proband or kinship(), and pedigree=.")
        if frame is None:
            return cls._of(encoding, families.pedigree, families.frame, as_recorded)
        if encoding.specification.is_inherited:
            read_table(frame, encoding.specification.subgroup_columns, table="new_data", empty=True)
        found = cls._of(encoding, families.pedigree._in_columns_of(frame), frame, as_recorded)
        formula = encoding.specification.formula
        is_blank = np.array([is_missing(frame[name]) for name in formula.response_columns])
        censored = ["", "False", "no", *map(str, encoding.specification.outcome_options.censored)]
        has_event = np.any([~np.isin(as_text(frame, name), censored) for name in formula.response[-1].columns], axis=0)
        is_lost = (has_event | ~is_blank.any(axis=0)) & ~found._is_complete(encoding, frame)
        if is_lost.any():
            warn(
                DataWarning(
                    f"Rows {listing(frame.index[is_lost])} of new_data lack an age or a covariate, so their outcomes"
                    " are not used. An affected relative who is left out makes the risk too low: give even a rough age."
                )
            )
        return found

    @staticmethod
    def _columns(encoding: MixtureEncoding, frame: pd.DataFrame) -> list[str]:
        specification = encoding.specification
        of_subgroups = specification.labels.covariates if specification.labels else specification.membership_columns
        entry = [name for name in specification.outcome_options.columns if name in frame.columns]
        return [*specification.formula.response_columns, *encoding.covariates, *of_subgroups, *entry]

    @classmethod
    def _is_complete(cls, encoding: MixtureEncoding, frame: pd.DataFrame) -> Array:
        blanks = open_ends(encoding.specification.formula)
        numbered = frame.reset_index(drop=True)
        table = read_table(numbered, cls._columns(encoding, frame), table="new_data", empty=True, blanks=blanks)
        return np.isin(numbered.index, table.index)

    @classmethod
    def _of(
        cls,
        encoding: MixtureEncoding,
        pedigree: Pedigree,
        frame: pd.DataFrame,
        as_recorded: Callable[[Outcome], Outcome],
    ) -> "NewFamilies":
        specification = encoding.specification
        person = pedigree._people_of(frame, "new_data")
        is_complete = cls._is_complete(encoding, frame)
        # Those with no outcome matter only for a genotype. Otherwise they are in the tree, but have no terms.
        people = np.unique(person if specification.is_inherited else person[is_complete])
        end = np.full(len(frame), -np.inf)
        covariates = outcome = None
        if is_complete.any():
            table = read_table(
                frame[is_complete], cls._columns(encoding, frame), blanks=open_ends(specification.formula)
            )
            options = specification.outcome_options
            options = options if options.entry in table.columns else replace(options, entry=None)
            outcome = read_outcome(specification.formula, table, options=options, fitted=specification.table)
            outcome = replace(outcome, subject=np.searchsorted(people, person[is_complete]))
            if outcome.entry is None and (is_repeated := pd.Series(person[is_complete]).duplicated()).any():
                raise DataError(
                    f"{pedigree._named(person[is_complete][is_repeated])} has several rows in new_data. Keep one."
                )
            end[is_complete] = outcome.end
            _, covariates, outcome = as_histories(encoding, table, outcome, as_recorded)
        order = np.lexsort([end, person])
        last_rows = order[np.searchsorted(person[order], people, side="right") - 1]
        return cls(encoding, pedigree, frame, people, last_rows, covariates, outcome)

    def _sums(self, draws: FamilyDraws) -> GivenFamily:
        encoding = self.encoding
        relatives = relatives_in(self.pedigree, self.frame, encoding.specification.labels, None).take(self.last_rows)
        model = encoding.sample.membership_model
        if isinstance(model, Inheritance):
            membership = given_tests(self.pedigree, relatives, model)
        else:
            membership, model = read_new_membership(encoding, self.frame.iloc[self.last_rows], draws.draws)
        nothing_seen = Outcome.right_censored(np.zeros(len(self.people)), np.zeros(len(self.people), bool))
        sample = replace(
            encoding.sample,
            outcome=nothing_seen,
            membership=membership,
            membership_model=model,
            relatives=relatives.renumbered(),
            is_given=None,
        )
        spacing, reach = RULES[1]
        largest_sd = np.quantile(np.abs(draws.loadings(sample.n_causes)).max(axis=(1, 2), initial=0.0), 0.9)
        most_events = (
            1 if self.outcome is None else np.bincount(relatives.family[self.outcome.subject], self.outcome.event).max()
        )
        resolution = encoding.spreads.min() * min(spacing, 1 / np.sqrt(most_events + 1))
        n_effects = len(draws.roots)
        is_kinship = [encoding.specification.has_kinship and number == n_effects - 1 for number in range(n_effects)]
        return GivenFamily(sample, np.arange(len(sample)), is_kinship, normal_grid_for(largest_sd, resolution, reach))

    def hidden(self, draws: FamilyDraws) -> Iterator[tuple[Hidden, Array]]:
        """Yield the law of the people's effects and subgroups at each draw, with what the effects add to each cause.

        The second is (causes, nodes, people).
        """
        sample = self.encoding.sample
        sums = self._sums(draws)
        curves = SubgroupCurves(sample, draws.draws, draws.levels_at, None)
        covariates, outcome = self.covariates, self.outcome
        residuals = None if covariates is None or outcome is None else curves.residuals(covariates, ends_of(outcome))
        of_membership = draws.draws.arrays.get(MEMBERSHIP, np.zeros((len(draws.draws), 0)))
        for number, loadings in enumerate(draws.loadings(sample.n_causes)):

            def log_likelihood(nodes: Array, number: int = number, loadings: Array = loadings) -> Array:
                if residuals is None or outcome is None or outcome.subject is None:
                    return np.zeros((len(nodes), len(sample.laws), len(self.people)))
                effects = np.einsum("ck,qkr->cqr", loadings, nodes[:, :, outcome.subject])[..., None]
                by_row = curves.log_row_terms(residuals[:, :, number, None], outcome, effects)
                return add_up(np.nan_to_num(by_row, nan=0.0, neginf=-1e3), outcome.subject, len(self.people)).swapaxes(
                    0, 1
                )

            with np.errstate(over="ignore", under="ignore"):
                hidden = sums.solve(Persons(log_likelihood, loadings, of_membership[number]))
            yield hidden, np.einsum("ck,qkp->cqp", loadings, hidden.nodes)

    @cached_property
    def _in_frame_order(self) -> Array:
        return np.argsort(self.last_rows)

    def membership_table(self, draws: FamilyDraws, level: float) -> pd.DataFrame:
        """Tabulate each person's chance of each subgroup, under the index of their last row."""
        subgroups = self.encoding.specification.subgroups
        chances = np.array([hidden.joint.sum(axis=0).T[self._in_frame_order] for hidden, _ in self.hidden(draws)])
        keys = key_frame({"subgroup": subgroups * len(self.people)})
        table = draws.quantity(keys, np.clip(chances, 0.0, 1.0)).table(level)
        return table.set_axis(self.frame.index[self.last_rows[self._in_frame_order]].repeat(len(subgroups)))

    def find(self, who: Label | Sequence[Label], family: Label | None) -> Array:
        """Return the numbers in the pedigree of the people with these ids, in a `family` if one is named."""
        pedigree = self.pedigree
        ids = tidy_labels(np.atleast_1d(np.asarray(who, dtype=object)))
        if not ids:
            raise DataError("Give the id of at least one relative.")
        among = np.arange(len(pedigree)) if family is None else pedigree._of_family(family)
        found = [among[(pedigree._people["id"].iloc[among] == str(label)).to_numpy()] for label in ids]
        if absent := [label for label, own in zip(ids, found) if not len(own)]:
            raise DataError(
                f"There is nobody with the id {listing(absent)}"
                + ("." if family is None else f" in family {family!r}.")
            )
        if any(len(own) > 1 for own in found):
            raise DataError("Several families have that id. Say which, with family=.")
        return np.concatenate(found)

    def of_families(self, people: Array, as_recorded: Callable[[Outcome], Outcome]) -> "NewFamilies":
        """Return only the families of these `people`."""
        family = self.pedigree._family
        is_kept = np.isin(family[self.pedigree._people_of(self.frame)], family[people])
        return self._of(self.encoding, self.pedigree, self.frame[is_kept], as_recorded)

    def present_ages(self, people: Array) -> Array:
        """Return the ages to which these `people` are known to be free of any event."""
        outcome = self.outcome
        person = np.zeros(0, int) if outcome is None else self.people[outcome.subject]
        if len(lacking := np.setdiff1d(people, person)) or outcome is None:
            raise DataError(
                f"{self.pedigree._named(lacking)} has no complete row. Give their present age, and their covariates."
            )
        if len(affected := np.intersect1d(people, person[outcome.event])):
            raise DataError(
                f"{self.pedigree._named(affected)} has had an event already, and so has no risk to predict."
            )
        return np.array([outcome.time[person == own].max() for own in people])

    def risk_table(self, risks: Risks, draws: FamilyDraws, people: Array, query: Query, level: float) -> pd.DataFrame:
        """Tabulate the risks of some `people` from their present ages, averaged over their effects and subgroups."""
        encoding = self.encoding
        assert query.landmark is not None
        warn_before_landmark(query)
        place = np.searchsorted(self.people, people)
        found = [(hidden.joint[:, :, place], shift[:, :, place]) for hidden, shift in self.hidden(draws)]
        chances, shifts = (np.array(own) for own in zip(*found))

        rows = self.frame.iloc[self.last_rows[place]]
        paths = read_people(encoding, rows[encoding.covariates], in_groups=False).paths
        asked = PathQuery(paths, chances[0].sum(axis=0).T, query.landmark, query.times)
        node, subgroup, person = np.indices(chances.shape[1:]).reshape(3, -1)
        each = replace(asked.take(person), membership=np.eye(chances.shape[2])[subgroup])
        given = draws.given_effects(risks, each, shifts[:, :, node, person].swapaxes(0, 1))
        # Nobody of a subgroup may survive to the present age at a far node, and its risk is then 0 / 0.
        by_node = np.nan_to_num(given, nan=1.0).reshape(*chances.shape, *given.shape[2:])
        values = np.einsum("dqjp,dqjpct->dpct", chances, by_node)

        names = {self.pedigree._id: rows[self.pedigree._id].to_numpy(), "landmark": query.landmark}
        keys = crossed(pd.DataFrame(names), "cause", np.array(encoding.cause_keys, dtype=object))
        keys = crossed(keys, "time", query.times[0]).assign(time=query.times.repeat(values.shape[2], axis=0).ravel())
        table = visible(draws.quantity(keys, values).table(level))
        table = table[[self.pedigree._id, *table.columns.drop(self.pedigree._id)]]
        is_spoiled = spoiled_windows(encoding, asked, np.zeros(len(people))).repeat(values.shape[2], axis=0)
        return set_missing(table.set_axis(rows.index.repeat(len(table) // len(rows))), is_spoiled)
