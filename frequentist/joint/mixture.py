"""A mixture of normals in place of the standard normal law of u, and quadrature under it."""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array, Span, log_sum_exp
from frequentist.joint.effects import Laplace, Nodes
from frequentist.joint.rules import Rule

# A component with less weight than this is given no nodes of its own.
LEAST_WEIGHT = 1e-5


@dataclass(frozen=True)
class NormalMixture:
    """A mixture with mean 0 and covariance I, for the first standardised effect or for all of them.

    Attributes
    ----------
    weights, centres : (components,), (components, mixed effects)
    root : (mixed effects, mixed effects)
        The Cholesky factor of the covariance within every component.
    """

    weights: Array
    centres: Array
    root: Array

    @property
    def is_multivariate(self) -> bool:
        """Whether it is on more than the first effect."""
        return len(self.root) > 1

    @property
    def rules_per_subject(self) -> int:
        """How many copies of a rule `reweighted` gives each subject."""
        return int((self.weights >= LEAST_WEIGHT).sum()) if self.is_multivariate else 1

    def _log_ratios(self, u: Array, components: Array | Span = slice(None)) -> Array:
        """Return log w_k N_k(u) / N(u), as (subjects, nodes, components), at u (subjects, effects, nodes)."""
        mixed = u[:, : len(self.root)].swapaxes(1, 2)
        to_standard = np.linalg.inv(self.root).T
        distances = (mixed @ to_standard)[:, :, None] - self.centres[components] @ to_standard
        # The offset keeps the logarithm of an empty component finite.
        log_heights = np.log(self.weights[components] / np.diag(self.root).prod() + 1e-300)
        return log_heights - (distances**2).sum(axis=3) / 2 + (mixed**2).sum(axis=2)[..., None] / 2

    def reweighted(self, nodes: Nodes, rule: Rule) -> Nodes:
        """Turn the quadrature under the standard normal, by this `rule`, into one under the mixture.

        A mixture of the first effect keeps the nodes, which must be fine along that axis. No rule could be so fine
        along every axis, so a multivariate one centres the rule anew for each component.
        """
        if not self.is_multivariate:
            return replace(nodes, log_mass=nodes.log_mass + log_sum_exp(self._log_ratios(nodes.u)))
        weighty = np.flatnonzero(self.weights >= LEAST_WEIGHT).tolist()
        parts = [self._in_component(nodes, rule, number) for number in weighty]
        return replace(
            nodes,
            u=np.concatenate([part.u for part in parts], axis=2),
            etas=[np.concatenate(etas, axis=2) for etas in zip(*(part.etas for part in parts))],
            log_mass=np.concatenate([part.log_mass for part in parts], axis=1),
        )

    def _in_component(self, nodes: Nodes, rule: Rule, number: int) -> Nodes:
        """Return the nodes of one component, with the centre c and the precision Q.

        If Laplace's approximation has the mode m and the precision P under the standard normal, then in the component
        it has the precision ``P - I + Q``, and the mode ``(P - I + Q)^-1 (P m + Q c)``.
        """
        roots = nodes.laplace.roots
        precisions = np.linalg.inv(roots @ roots.swapaxes(1, 2))
        within = np.linalg.inv(self.root @ self.root.T)
        covariances = np.linalg.inv(precisions - np.eye(len(within)) + within)
        linear = precisions @ nodes.laplace.modes[..., None] + (within @ self.centres[number])[:, None]
        laplace = Laplace((covariances @ linear)[..., 0], np.linalg.cholesky(covariances))
        own = Nodes.of(nodes.batch, laplace, rule, np.zeros_like(nodes.batch.subjects))
        return replace(own, log_mass=own.log_mass + self._log_ratios(own.u, np.array([number]))[..., 0])
