"""The levels of a posterior other than the innermost, such as centres. Their effects are sampled.

Level k adds ``w' root_k u_g`` to the predictor of a row in its group g, where u_g is standard normal. The effect is the
same at all times.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes import prior_table
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.levels import Level, correlated_sets, integrated
from bayesclust.bayes.named_terms import NamedPrior, Target
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.settings import Priors
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.data.levels import RandomPart
from frequentist.arrays import Array, group_sum

# The variances of the logistic and extreme-value errors.
ERROR_VARIANCES = {"logit": np.pi**2 / 3, "cloglog": np.pi**2 / 6}


@dataclass(frozen=True)
class OuterLevel:
    """What the graph needs of one level.

    Attributes
    ----------
    level
        Its priors.
    group, columns : (rows,), (rows, terms)
        Each of the graph's rows' group, and its whitened terms.
    to_whitened : (terms, terms)
        The default priors are on the whitened terms. If an sd has a named prior they are on the user's, scaled, and
        this whitens their root.
    """

    level: Level
    group: Array
    columns: Array
    to_whitened: Array

    @classmethod
    def of(cls, encoding: OddsEncoding, number: int, named: tuple[NamedPrior | None, ...], rows: Array) -> "OuterLevel":
        """Describe the level of this `number`, for a graph that has these of the data's `rows`."""
        own = encoding.levels[number]
        to_whitened = np.linalg.inv(own.transform) * own.effect_unit if any(named) else np.eye(len(named))
        by_row = (
            (own.whitened @ to_whitened) ** 2 * encoding.outcome.event[:, None] / ERROR_VARIANCES[encoding.risk_link]
        )
        level = Level(
            suffix=f"_{number}",
            shape=(1, len(own.labels), len(named)),
            information=group_sum(by_row, own.group, len(own.labels))[None],
            sets=correlated_sets(own.is_free),
            named=named,
            unit=own.effect_unit,
        )
        return cls(level, own.group[rows], own.whitened[rows], to_whitened)

    def add(self, priors: Priors) -> Values:
        """Add its variables to the PyMC model in context. The root that is kept is that of the whitened terms."""
        values = self.level.add(priors, 1.0)
        root = (self.to_whitened[None, :, :, None] * values[self.level.root_name][:, None, :, :]).sum(axis=2)
        return values | {self.level.root_name: root}

    def added_to_predictor(self, values: Values) -> Tensor:
        """Return what it adds to each row, (rows,)."""
        return (self.level.effects(values)[0][self.group] * self.columns).sum(axis=1)

    def start(self) -> dict[str, Array]:
        """Return where to start the sds that are sampled in the user's units."""
        return {named.name: np.array([unit]) for named, unit in zip(self.level.named, self.level.unit) if named}

    def prior_rows(self, own: RandomPart, priors: Priors) -> list[PriorRow]:
        """Describe its priors."""
        level = self.level
        names = own.names
        if max(level.sets) > 1 and not any(level.named):
            level = replace(level, unit=np.ones(len(names)))
            names = [f"{name}, whitened" for name in names]
        rows = level.prior_rows([Target.sd_of(name, group=own.name) for name in names], priors, 1.0)
        return rows + prior_table.effect_law_rows(priors, max(level.sets), False)


def by_outermost_group(
    encoding: OddsEncoding,
    outer: Sequence[OuterLevel],
    by_cluster: Callable[[Values], Array],
    draw: Values,
    cluster: Array,
) -> Array:
    """Return the log-likelihood of each unit of LOO, with the effects of its nested levels integrated out.

    `by_cluster` gives that of each innermost group at some values, and `cluster` (rows,) is each row's such group. A
    level that crosses those keeps its effects in the `draw`, since no one unit owns them.
    """
    nested = encoding.data.nested[:-1] if outer else []

    def summed(depth: int, values: Values, group: Array) -> Array:
        """Return the log-likelihood of each `group`, with the levels from this `depth` inward integrated out."""
        if depth == len(nested):
            own_group, found = cluster, by_cluster(values)
        else:
            name = outer[nested[depth]].level.standard_name
            own_group = encoding.levels[nested[depth]].group
            found = integrated(
                lambda effects: summed(depth + 1, values | {name: effects[None]}, own_group), values[name][0]
            )
        enclosing = np.zeros(len(found), int)
        enclosing[own_group] = group
        return np.bincount(enclosing, found)

    return summed(0, draw, encoding.unit_of_row)
