"""How the marker enters the hazard."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array


@dataclass(frozen=True)
class SharedEffects:
    """The paper's association: the log hazard gains Z~_i(t) (psi o b_i) (equation 2.2).

    Each term of Z~_i(t) is a subject's factor times a shape in time that all subjects share. A random intercept has 1
    for both, a slope on time has the shape t, and a slope on a subject's dose has the dose as its factor.

    Attributes
    ----------
    associated : (terms,)
        Marks the random terms that enter the hazard. The others have a psi of zero, which is not a parameter.
    factors : (subjects, terms)
    shapes
        From (times,) to (times, terms).
    event_design : (subjects, terms)
        Delta_i Z~_i(V_i): the terms at each subject's event, or zeros for one who had none.
    """

    associated: Array
    factors: Array
    shapes: Callable[[Array], Array]
    event_design: Array

    @property
    def n_associated(self) -> int:
        """The length of psi."""
        return int(self.associated.sum())

    def design(self, node_shapes: Array) -> Array:
        """Return Z~_i(t_m), as (subjects, time nodes, terms).

        `node_shapes` are the shapes at the time nodes: (time nodes, terms), or each subject's own on a leading axis.
        """
        return self.factors[:, None] * node_shapes

    def psi_by_term(self, psi: Array) -> Array:
        """Spread psi (associated,) over all of the random terms (terms,), with zeros for the others."""
        by_term = np.zeros(len(self.associated))
        by_term[self.associated] = psi
        return by_term

    def take(self, subjects: Array) -> "SharedEffects":
        """Return the association of these subjects."""
        return replace(self, factors=self.factors[subjects], event_design=self.event_design[subjects])

    def removed(self) -> "SharedEffects":
        """Return the null hypothesis, under which no term enters the hazard."""
        return replace(self, associated=np.zeros_like(self.associated))
