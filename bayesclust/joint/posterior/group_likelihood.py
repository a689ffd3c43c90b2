"""The likelihood of each outermost group, with its effects integrated out: what LOO leaves out of a multi-centre model.

The effects of any other grouping above the subject stay as they were drawn.
"""

from collections.abc import Callable

import numpy as np

from bayesclust.bayes.counterpart import KeptDraws, n_draws
from bayesclust.bayes.levels import integrated
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.predict.group_effects import GROUP_SIZES, GroupBlock, group_blocks
from frequentist.arrays import Array, group_sum


def _places(encoding: JointEncoding, block: GroupBlock) -> tuple[str, Array]:
    """Return the name of the kept value that has a block's effects, and their places in it, flattened."""
    among = encoding.cohort.penalised[block.number].among
    return among, block.positions[:-1] - getattr(encoding.cohort.layout, among).start


def with_outermost_effects(encoding: JointEncoding, kept: KeptDraws, standard: Array) -> KeptDraws:
    """Return the draws with other effects of the outermost groups, from standard ones (draws, groups, effects)."""
    changed = dict(kept)
    for block in group_blocks(encoding):
        if block.level == 0:
            name, places = _places(encoding, block)
            own, standard = np.split(standard, [len(block.terms)], axis=2)
            flat = changed[name].reshape(len(own), -1).copy()
            flat[:, places] = own @ block.root(kept[GROUP_SIZES]).swapaxes(1, 2)
            changed[name] = flat.reshape(kept[name].shape)
    return changed


def standard_effects(encoding: JointEncoding, kept: KeptDraws) -> Array:
    """Return the outermost groups' effects as standard normals: (draws, groups, effects)."""
    parts = []
    for block in group_blocks(encoding):
        if block.level == 0:
            name, places = _places(encoding, block)
            effects = kept[name].reshape(n_draws(kept), -1)[:, places]
            parts.append(np.linalg.solve(block.root(kept[GROUP_SIZES]), effects.swapaxes(1, 2)).swapaxes(1, 2))
    return np.concatenate(parts, axis=2)


def of_groups(encoding: JointEncoding, kept: KeptDraws, of_subjects: Callable[[KeptDraws], Array]) -> Array:
    """Return (draws, groups). `of_subjects` gives (draws, subjects), each with their own effects integrated out."""
    near = standard_effects(encoding, kept)

    def log_likelihood(standard: Array) -> Array:
        by_subject = of_subjects(with_outermost_effects(encoding, kept, standard.reshape(near.shape)))
        return group_sum(by_subject.T, encoding.unit_of_row, near.shape[1]).T.ravel()

    return integrated(log_likelihood, near.reshape(-1, near.shape[2])).reshape(near.shape[:2])
