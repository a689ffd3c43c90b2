"""A level of a hierarchy whose effects are sampled, such as centres: its priors, and integrating it out for LOO.

A group's effects are ``root @ u``, with u standard normal. A level has one *copy* of them for each cause.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayesclust._types import Tensor
from bayesclust.bayes import prior_table
from bayesclust.bayes import priors as shared
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.named_terms import NamedPrior, Target
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.settings import Priors
from bayesclust.bayes.tensors import pm, pt
from frequentist.arrays import Array, log_sum_exp
from frequentist.numerics.quadrature import gauss_hermite

# One step is enough from within this many sds of the mode.
NEAR_IN_SDS = 5.0
MOST_STEPS = 30
DIFFERENCE_STEP = 1e-3
# The nodes on each axis with which 1, 2, and more effects of a group are integrated out.
NODES = (7, 5, 3)


def correlated_sets(is_free: Array) -> tuple[int, ...]:
    """Return the sizes of the runs of terms that are correlated, from the free entries of their root."""
    return tuple(np.bincount(connected_components(is_free)[1]).tolist())


def sd_scale(priors: Priors, default_size: Tensor) -> Tensor:
    """Return the scale of a level's half-normal sds. It is the prior mean of a family's sd."""
    return default_size * priors.effect_sd_shape / priors.effect_sd_rate


@dataclass(frozen=True, kw_only=True)
class Level:
    """What the graph needs of one level.

    Attributes
    ----------
    suffix
        Ends the names of its variables.
    shape
        The numbers of copies, groups and terms.
    information : (copies, groups, terms)
        Roughly what each group's own rows say of each effect, such as its number of events.
    sets
        The sizes of the runs of terms that are correlated.
    named, unit
        Each term's named prior for its sd, if any; and (terms,) what converts a standardised sd to the user's units.
    """

    suffix: str
    shape: tuple[int, int, int]
    information: Array
    sets: tuple[int, ...]
    named: tuple[NamedPrior | None, ...]
    unit: Array

    @property
    def root_name(self) -> str:
        """The name of its roots (copies, terms, terms) among the kept values."""
        return f"root{self.suffix}"

    @property
    def standard_name(self) -> str:
        """The name of its u (copies, groups, terms) among the kept values."""
        return f"standard{self.suffix}"

    def add(self, priors: Priors, default_size: Tensor) -> Values:
        """Add its variables to the PyMC model in context.

        Centres often hardly differ, so an sd is half-normal, and may be near zero.
        """
        n_copies = self.shape[0]
        sds = [
            sd_scale(priors, default_size) * pm.HalfNormal(f"effect_sd{self.suffix}_{term}", shape=n_copies)
            if named is None
            else shared.named_variable(named, (n_copies,)) / self.unit[term]
            for term, named in enumerate(self.named)
        ]
        sd = pt.stack(sds, axis=1)
        stretch = pt.sqrt(1 + sd[:, None, :] ** 2 * self.information)
        return {
            self.root_name: root_in_sets(sd, n_copies, self.sets, priors, self.suffix),
            self.standard_name: shared.stretched_normals(f"group_effects{self.suffix}", stretch, self.shape),
        }

    def effects(self, values: Values) -> Tensor:
        """Return the groups' effects, as (copies, groups, terms)."""
        return (values[self.standard_name][:, :, None, :] * values[self.root_name][:, None]).sum(axis=3)

    def prior_rows(self, targets: Sequence[Target], priors: Priors, default_size: float) -> list[PriorRow]:
        """Describe its priors. The `targets` are its terms' sds."""
        rows = []
        for target, named, unit in zip(targets, self.named, self.unit):
            default = f"HalfNormal(sigma={sd_scale(priors, default_size) * unit:.3g})"
            row = PriorRow(target.label, default, "effect_sd_shape, effect_sd_rate")
            rows.append(row if named is None else prior_table.sd_row(target, named, priors, 1.0))
        return rows


def root_in_sets(sd: Tensor, count: int, sets: tuple[int, ...], priors: Priors, suffix: str) -> Tensor:
    """Return block-diagonal Cholesky factors (count, terms, terms), with an LKJ prior in each of the `sets`."""
    n_terms = sum(sets)
    root = pt.zeros((count, n_terms, n_terms))
    for first, size in zip(np.cumsum([0, *sets]).tolist(), sets):
        own = slice(first, first + size)
        block = shared.covariance_root(sd[:, own], count, size, priors, f"{suffix}_{first}")
        root = pt.set_subtensor(root[:, own, own], block)
    return root


def _newton_step(log_likelihood: Callable[[Array], Array], near: Array) -> tuple[Array, Array, Array]:
    """Return a root of each group's covariance there, the sds along its axes, and Newton's step in those units."""
    n_effects = near.shape[1]
    steps = DIFFERENCE_STEP * np.eye(n_effects)
    here = log_likelihood(near)
    above = np.column_stack([log_likelihood(near + step) for step in steps])
    below = np.column_stack([log_likelihood(near - step) for step in steps])
    gradient = (above - below) / (2 * DIFFERENCE_STEP) - near
    differences = (2 * here[:, None] - above - below)[:, :, None] * np.eye(n_effects)
    for first, second in zip(*np.triu_indices(n_effects, 1)):
        both = log_likelihood(near + steps[first] + steps[second])
        differences[:, first, second] = differences[:, second, first] = above[:, first] + above[:, second] - both - here
    curvatures, axes = np.linalg.eigh(np.nan_to_num(differences) / DIFFERENCE_STEP**2)
    spreads = 1 / np.sqrt(1 + np.maximum(curvatures, 0.0))
    roots = axes * spreads[:, None]
    return roots, spreads, np.einsum("gbk,gb->gk", roots, gradient)


def integrated(log_likelihood: Callable[[Array], Array], near: Array) -> Array:
    """Return each group's log-likelihood (groups,) with its standard normal effects integrated out.

    `log_likelihood` takes all the groups' effects (groups, effects) to their own terms. A posterior draw `near` lies
    close to each group's mode, so one Newton step from it centres an adaptive Gauss-Hermite rule. From far off, there
    are more.
    """
    for _ in range(MOST_STEPS):
        roots, spreads, standard_step = _newton_step(log_likelihood, near)
        step = np.einsum("gak,gk->ga", roots, standard_step)
        mode = near + step
        if not np.abs(standard_step).max() > NEAR_IN_SDS:
            break
        near = near + step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1.0)

    terms = []
    for node, weight in zip(*gauss_hermite(NODES[min(near.shape[1], len(NODES)) - 1], near.shape[1])):
        effects = mode + roots @ node
        terms.append(log_likelihood(effects) + (node @ node - (effects**2).sum(axis=1)) / 2 + np.log(weight))
    return log_sum_exp(np.array(terms), axis=0) + np.log(spreads).sum(axis=1)
