"""Priors that the counterparts share. Each adds its variables to the PyMC model in context."""

from collections.abc import Sequence

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.custom_variable import add_latent
from bayesclust.bayes.named_terms import NamedCoefficients, NamedPrior
from bayesclust.bayes.settings import Priors
from bayesclust.bayes.tensors import pm, pt
from frequentist.arrays import Array

# The share of a Dirichlet-process effect's variance that lies within its components, if the atoms have variance 1.
WITHIN_COMPONENTS = 0.25
# The constant c in `learned_size`, which bounds the scale factor away from zero.
LEAST_MEAN_SQUARE = 0.1
# Cap on the degrees of freedom of a t distribution, at which it is effectively normal.
MOST_DF = 1e6


def named_variable(named: NamedPrior, shape: tuple[int, ...] = ()) -> Tensor:
    """Return a variable with a user's prior."""
    return getattr(pm, named.prior.distribution)(named.name, **named.prior.parameters, shape=shape)


def with_named_priors(default: Tensor, named: NamedCoefficients | None, shift: Tensor = 0.0) -> Tensor:
    """Return standardised coefficients: the `default` ones, shifted so that the named ones have their own priors.

    The named values are ``origin + weights @ b + shift``.
    """
    if named is None:
        return default
    wanted = pt.stack([named_variable(prior) for prior in named.priors])
    return default + named.gain @ (wanted - shift - named.origin - named.weights @ default)


def learned_size(sum_of_squares: Tensor, count: Tensor, priors: Priors) -> Tensor:
    """Return the factor that scales a block of `count` standard normals e, so that the data can estimate its scale.

        factor = {(c + mean(e^2)) / (c + 1)}^(g / 2),    1 + g = sqrt(1 + 2 count spread^2)

    log |e| has variance about 1 / (2 count), and log(factor |e|) has about spread^2 more. A separate scale parameter
    would give a similar prior, but would form a ridge with e in the posterior, which causes divergences.
    """
    power = pt.sqrt(1 + 2 * count * priors.smoothing_spread**2) - 1
    relative = (LEAST_MEAN_SQUARE + sum_of_squares / count) / (LEAST_MEAN_SQUARE + 1)
    return pt.exp(power / 2 * pt.log(relative))


def heavy_tailed(standard: Tensor, priors: Priors) -> Tensor:
    """Return sinh(a e) / a: standard normals e with heavier tails, as if each had its own unknown scale."""
    stretch = 2 * priors.smoothing_spread + 1e-6
    return pt.sinh(stretch * standard) / stretch


def random_walk_basis(size: int) -> Array:
    """Return the map (size, size - 1) from standard normals to a first-order random walk.

    The walk sums to zero, and its entries have a mean variance of 1.
    """
    steps = np.diff(np.eye(size), axis=0)
    values, vectors = np.linalg.eigh(steps.T @ steps)
    basis = vectors[:, 1:] / np.sqrt(values[1:]) * np.sign(vectors[0, 1:])
    return basis / np.sqrt((basis**2).sum() / size)


def random_walks(name: str, shape: tuple[int, ...], priors: Priors) -> Tensor:
    """Return random walks along the last axis of `shape`, each scaled by a `learned_size` of about 1."""
    *curves, n_splines = shape
    steps = pm.Normal(name, shape=(*curves, n_splines - 1))
    size = learned_size((steps**2).sum(axis=-1, keepdims=True), n_splines - 1, priors)
    return (size * steps) @ random_walk_basis(n_splines).T


def student_blocks(name: str, shape: tuple[int, ...], priors: Priors) -> Tensor:
    """Return multivariate t blocks along the last axis: normals whose common variance is integrated out.

    The variance is inverse gamma, with ``1 / spread^2`` degrees of freedom. This samples better than `learned_size`
    when the data are informative about a block; `learned_size` shrinks more when they are not.
    """
    count = shape[-1]

    def log_density(value: Tensor, given: Values) -> Tensor:
        df = given["df"]
        constant = pt.gammaln((df + count) / 2) - pt.gammaln(df / 2) - count / 2 * pt.log(np.pi * df)
        return (constant - (df + count) / 2 * pt.log1p((value**2).sum(axis=-1) / df)).sum()

    def draw(given: Values, rng: np.random.Generator) -> Array:
        return rng.standard_normal(shape) / np.sqrt(rng.chisquare(given["df"], (*shape[:-1], 1)) / given["df"])

    df = pt.cast(1 / (priors.smoothing_spread**2 + 1 / MOST_DF), "float64")
    return add_latent(name, "MvStudentT", {"df": df}, shape=shape, log_density=log_density, draw=draw)


def baseline_slopes(shape: tuple[int, ...], log_slope: Tensor, sd: float, priors: Priors) -> Tensor:
    """Return positive spline coefficients c_k, along the last axis of `shape`.

    ``log c_k = level + baseline_roughness * walk_k``, where the level is normal about `log_slope` with this `sd`.
    """
    *curves, n_splines = shape
    level = log_slope + sd * pm.Normal("baseline_level", shape=(*curves, 1))
    walk = student_blocks("baseline_walk", (*curves, n_splines - 1), priors) @ random_walk_basis(n_splines).T
    return pt.exp(level + priors.baseline_roughness * walk)


def effect_sds(
    count: int, named: Sequence[NamedPrior | None], priors: Priors, unit: Tensor, default_size: Tensor = 1.0
) -> Tensor:
    """Return standardised sds (count, terms): gamma times `default_size`, or by a term's `named` prior.

    A named prior is in the user's units. `unit` (terms,) converts a standardised sd to those.
    """
    unnamed = [term for term, prior in enumerate(named) if prior is None]
    defaults: Tensor = None
    if unnamed:
        gamma = pm.Gamma("effect_sd", priors.effect_sd_shape, priors.effect_sd_rate, shape=(count, len(unnamed)))
        defaults = default_size * gamma
    if len(unnamed) == len(named):
        return defaults
    columns = [
        defaults[:, unnamed.index(term)] if prior is None else named_variable(prior, (count,)) / unit[term]
        for term, prior in enumerate(named)
    ]
    return pt.stack(columns, axis=1)


def partial_correlations(count: int, size: int, priors: Priors) -> Tensor:
    """Return a vine's partial correlations (count, pairs), row by row. These beta priors make exactly the LKJ law."""
    rows, columns = np.tril_indices(size, -1)
    shape = priors.correlation + (size - 2 - columns) / 2
    return 2 * pm.Beta("partial_correlation", shape, shape, shape=(count, len(rows))) - 1


def covariance_root(sd: Tensor, count: int, size: int, priors: Priors) -> Tensor:
    """Return Cholesky factors (count, size, size) with these sds (count, size), and LKJ priors on the correlations."""
    if size == 1:
        return sd[:, :, None]
    partial = partial_correlations(count, size, priors)
    entries = []
    for row in range(size):
        remaining_length = pt.ones(count)
        for column in range(row):
            correlation = partial[:, row * (row - 1) // 2 + column]
            entries.append(remaining_length * correlation)
            remaining_length = remaining_length * pt.sqrt(1 - correlation**2)
        entries.append(remaining_length)
        entries.extend(pt.zeros(count) for _ in range(row + 1, size))
    return sd[:, :, None] * pt.stack(entries, axis=1).reshape((count, size, size))


def dirichlet_mixture(priors: Priors) -> Values:
    """Return a truncated Dirichlet-process mixture of normals, standardised to mean 0 and variance 1.

    By stick breaking, ``weight_k = v_k prod_{j < k} (1 - v_j)`` with v_k from Beta(1, concentration).
    """
    sticks = priors.dp_sticks
    concentration = pm.Gamma("dp_concentration", priors.dp_concentration_shape, priors.dp_concentration_rate)
    # With z standard normal, 1 - Phi(z) ** (1 / a) is exactly Beta(1, a), and samples far better.
    uniform = pt.erfc(-pm.Normal("dp_stick", shape=sticks - 1) / np.sqrt(2)) / 2
    log_share_left = pt.log(uniform) / concentration
    stick_left = pt.exp(log_share_left @ np.tri(sticks, sticks - 1, -1).T)
    weights = stick_left * pt.concatenate([-pt.expm1(log_share_left), [1.0]])
    atoms = pm.Normal("dp_atom", shape=sticks)
    means = np.sqrt(1 - WITHIN_COMPONENTS) * (atoms - weights @ atoms)
    total_sd = pt.sqrt(weights @ means**2 + WITHIN_COMPONENTS)
    return {"dp_weights": weights, "dp_means": means / total_sd, "dp_sd": np.sqrt(WITHIN_COMPONENTS) / total_sd}
