"""The subjects' effects as a PyMC variable, sampled in the coordinates of a `Reparameterisation`."""

from importlib import import_module
from importlib.util import find_spec

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.conditional_normal import UnstandardiseOp, times
from bayesclust.bayes.counterpart import EFFECTS, Values
from bayesclust.bayes.custom_variable import Draw, add_reparameterised
from bayesclust.bayes.tensors import TENSORS, pt
from bayesclust.joint.posterior.marginal import log_determinant, log_effect_density, lower_inverse
from bayesclust.joint.posterior.pilot import Reparameterisation

if find_spec("jax") is not None:
    # This registers the change of coordinates with JAX, which PyMC's own JAX samplers need too.
    import_module("bayesclust.bayes.sampler.jax_backend")


def add_effects(
    reparameterisation: Reparameterisation, values: Values, unit: Tensor, shape: tuple[int, int], draw: Draw
) -> Tensor:
    """Add the effects, (subjects, effects) in the user's units: `unit` (effects,) times the standardised ones."""
    n_subjects, n_effects = shape

    def inverse_root(given: Values) -> Tensor:
        return lower_inverse(given["root"], n_effects)

    def log_units(given: Values) -> Tensor:
        return n_subjects * pt.log(given["unit"]).sum()

    def terms(given: Values) -> tuple[Tensor, Tensor, Tensor]:
        """Return C_i, the prior's precision, and g_i - K_i x."""
        own = Reparameterisation(**{name: given[name] for name in vars(reparameterisation)})
        linear = own.linear_term(pt, given)
        if "dp_sd" in given:
            linear = linear + np.eye(n_effects, 1) * _pull_of_mixture(own, linear, given)[None, :]
        return own.curvature, inverse_root(given).T @ inverse_root(given), linear

    def log_density(effects: Tensor, given: Values) -> Tensor:
        kernels = log_effect_density(TENSORS, given, inverse_root(given) @ (effects / given["unit"]).T, n_effects)
        log_constant = log_determinant(TENSORS, given["root"], n_effects) + n_effects * np.log(2 * np.pi) / 2
        return kernels.sum() - n_subjects * log_constant - log_units(given)

    def to_sampled(effects: Tensor, given: Values) -> Tensor:
        curvature, prior_precision, linear = terms(given)
        standardised = (effects / given["unit"]).T
        _, _, factors = UnstandardiseOp()(curvature, prior_precision, linear, pt.zeros((n_effects, n_subjects)))
        return times(factors, times(curvature, standardised) + prior_precision @ standardised - linear).T

    def from_sampled(standard: Tensor, given: Values) -> tuple[Tensor, Tensor]:
        standardised, log_jacobians, _ = UnstandardiseOp()(*terms(given), standard.T)
        return standardised.T * given["unit"], log_jacobians.sum() + log_units(given)

    return add_reparameterised(
        EFFECTS,
        "SubjectEffects",
        # PyMC lets a change of coordinates read only the variable's own inputs.
        values | {"unit": unit, **vars(reparameterisation)},
        shape=shape,
        dims=("subject", "effect"),
        log_density=log_density,
        draw=draw,
        to_sampled=to_sampled,
        from_sampled=from_sampled,
        # The mode is sought with the effects held here. Effects with no spread would make the associations too large.
        start=np.random.default_rng(0).standard_normal(shape),
    )


def _pull_of_mixture(own: Reparameterisation, linear: Tensor, values: Values) -> Tensor:
    """Return the addition (subjects,) to the first effect's `linear` term that centres it as a mixture would.

    The coordinates are otherwise those of a normal law, in which a component cannot move until its subjects do. Within
    a component of mean m and variance v, the effect has the precision ``t + 1 / v`` and the linear term ``h + m / v``.
    """
    sd = values["root"][0, 0]
    within = (sd * values["dp_sd"]) ** 2
    means = sd * values["dp_means"]
    from_data = (own.first_weights * linear).sum(axis=0)
    precision = own.first_precision + 1 / within
    # (components, subjects)
    by_component = from_data[None, :] + (means / within)[:, None]
    log_prior = pt.log(values["dp_weights"] + 1e-200) - means**2 / (2 * within)
    chances = pt.special.softmax(log_prior[:, None] + by_component**2 / (2 * precision[None, :]), axis=0)
    mean = (chances * by_component).sum(axis=0) / precision
    return mean * (own.first_precision + 1 / sd**2) - from_data
