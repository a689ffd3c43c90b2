"""Which of a posterior's groupings is summed over the grid, and which are sampled. Nothing here imports PyMC."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesclust._problems import DataError
from bayesclust._types import Tensor
from bayesclust.bayes.settings import EffectLaw
from bayesclust.data.formula.groupings import Grouping
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.data.hierarchy import Hierarchy, enters_late, holds_subjects
from frequentist.arrays import Array, rows_by_group
from frequentist.pedigree.tree import Relatives

# The kept value (groups, terms - 1) that has the standard effects of the grid's grouping, after its first.
OTHER_EFFECTS = "other_effects"
# The kept values under kinship: each cause's loading (causes,), of which the first is the sd; and the people's standard
# effects (people,).
KINSHIP_LOADINGS = "kinship_loadings"
KINSHIP_EFFECTS = "kinship_effects"
# The sd as a share of its prior's scale, and the value that the chains start near.
KINSHIP_SD = "kinship_sd"
FIRST_KINSHIP_SD = 0.2


def level_suffix(number: int) -> str:
    """Return what ends the names of a sampled grouping's variables."""
    return f"_{number + 1}"


def in_families(relatives: Relatives, people: Array) -> list[Array]:
    """Return these `people`, who are rows of `relatives`, by family and with parents before their children."""
    in_order = people[np.argsort(relatives.member[people], kind="stable")]
    return [in_order[own] for own in rows_by_group(relatives.family[in_order])]


@dataclass(frozen=True)
class PosteriorGroups:
    """A posterior's groupings. The innermost is `on_grid` if it is of families, or has a Dirichlet process.

    That is the innermost but for any of `kinship`, which comes last.
    """

    hierarchy: Hierarchy
    on_grid: Grouping | None
    n_causes: int
    kinship: Grouping | None = None

    @classmethod
    def of(cls, encoding: MixtureEncoding, law: EffectLaw | None) -> "PosteriorGroups":
        """Return them under this `law` of the first effect, and refuse what they cannot take."""
        n_causes = encoding.sample.n_causes
        if law is None:
            return cls(Hierarchy(), None, n_causes)
        hierarchy = encoding.posterior_hierarchy
        innermost = hierarchy.groupings[-1]
        if law == "dp" and encoding.families is not None:
            raise DataError("random_effects='dp' does not go with Genotype, proband= or kinship(). Use the normal law.")
        if hierarchy.has_kinship:
            return cls(hierarchy, hierarchy.groupings[0] if len(hierarchy) > 1 else None, n_causes, innermost)
        if hierarchy.has_families and len(innermost.terms) > 1 and enters_late(encoding.outcome):
            raise DataError(
                f"A posterior does not allow for late entry together with a random slope for each {innermost.name!r}."
                f" Write (1 | {innermost.name}), or use fit(), which does."
            )
        if (
            law == "dp"
            and not hierarchy.has_families
            and (n_causes > 1 or not holds_subjects(innermost, encoding.outcome))
        ):
            raise DataError(
                f"random_effects='dp' is for one effect that all of a person's rows share, and each {innermost.name!r}"
                " has one for each cause, or people move between them. Use the normal law."
            )
        return cls(hierarchy, innermost if hierarchy.has_families or law == "dp" else None, n_causes)

    @property
    def sampled(self) -> tuple[Grouping, ...]:
        """The groupings whose effects are all sampled, and independent."""
        return self.hierarchy.groupings[: len(self.hierarchy) - (self.on_grid is not None) - (self.kinship is not None)]

    def roots(self, values: Mapping[str, Tensor]) -> list[Array]:
        """Return each grouping's roots, as `EffectLaws` has them, from draws of the kept values."""
        found = []
        for number in range(len(self.sampled)):
            root = values[f"root{level_suffix(number)}"]
            by_cause = root[:, :, :, None] * np.eye(self.n_causes)[:, None, :, None]
            found.append(by_cause.reshape(*root.shape[:3], -1))
        if self.on_grid is not None:
            loadings = [values["loadings"][:, :, None, None]] if self.n_causes > 1 else []
            found.append(np.concatenate([values["root"], *loadings], axis=1))
        if self.kinship is not None:
            found.append(values[KINSHIP_LOADINGS][:, :, None, None])
        return found
