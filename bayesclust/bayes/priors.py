"""Priors that the counterparts share. Each adds its variables to the PyMC model in context."""

from collections.abc import Sequence

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.custom_variable import add_latent, add_reparameterised
from bayesclust.bayes.effect_law import DP_ATOMS, DP_BREAKS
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


def curve_size_factor(name: str, priors: Priors, shape: tuple[int, ...] = ()) -> Tensor:
    """Add the variable that learns a penalised curve's size, and return that size over its typical one.

    Its log has heavy tails, so that the data can make a curve straight, or a wave.
    """
    return pt.exp(priors.smoothing_spread * pt.sinh(pm.Normal(name, shape=shape)))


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


def stretched_normals(
    name: str, stretch: Tensor, shape: tuple[int, ...], dims: tuple[str, ...] | None = None, start: Array | None = None
) -> Tensor:
    """Return standard normals that are sampled times `stretch`, from `start` or zero.

    With `stretch` about the inverse of their posterior sd, they form no funnel with a scale that multiplies them.
    """
    return add_reparameterised(
        name,
        "Normal",
        {"stretch": stretch},
        shape=shape,
        dims=dims,
        log_density=lambda value, _: -(value**2 + np.log(2 * np.pi)).sum() / 2,
        draw=lambda _, rng: rng.standard_normal(shape),
        to_sampled=lambda value, given: value * given["stretch"],
        from_sampled=lambda sampled, given: (sampled / given["stretch"], -pt.log(given["stretch"]).sum()),
        start=start,
    )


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


def partial_correlations(count: int, size: int, priors: Priors, suffix: str = "") -> Tensor:
    """Return a vine's partial correlations (count, pairs), row by row. These beta priors make exactly the LKJ law."""
    rows, columns = np.tril_indices(size, -1)
    shape = priors.correlation + (size - 2 - columns) / 2
    return 2 * pm.Beta(f"partial_correlation{suffix}", shape, shape, shape=(count, len(rows))) - 1


def covariance_root(sd: Tensor, count: int, size: int, priors: Priors, suffix: str = "") -> Tensor:
    """Return Cholesky factors (count, size, size) with these sds (count, size), and LKJ priors on the correlations."""
    if size == 1:
        return sd[:, :, None]
    partial = partial_correlations(count, size, priors, suffix)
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


def dirichlet_mixture(priors: Priors, n_terms: int = 1) -> Values:
    """Return a truncated Dirichlet-process mixture of normals for `n_terms` effects, with mean 0 and covariance I.

    The values are those of `effect_law.DIRICHLET_VALUES`. The first effect has the same law whatever `n_terms` is.
    """
    weights, concentration = _stick_breaking(priors)
    atoms = pm.Normal(DP_ATOMS, shape=(n_terms, priors.dp_sticks))
    means = np.sqrt(1 - WITHIN_COMPONENTS) * (atoms - (atoms @ weights)[:, None])

    # Each effect is a row: its mean in each component, and then its loading on each normal within them. Gram and
    # Schmidt's process makes the rows uncorrelated, with variance 1.
    rows = pt.concatenate([means, np.sqrt(WITHIN_COMPONENTS) * np.eye(n_terms)], axis=1)
    variances = pt.concatenate([weights, np.ones(n_terms)])
    standardised: list[Tensor] = []
    for term in range(n_terms):
        row = rows[term]
        for earlier in standardised:
            row = row - (variances @ (row * earlier)) * earlier
        standardised.append(row / pt.sqrt(variances @ row**2))

    first = standardised[0]
    values = {
        "dp_weights": weights,
        "dp_concentration": concentration,
        "dp_means": first[: priors.dp_sticks],
        "dp_sd": first[priors.dp_sticks],
    }
    if n_terms > 1:
        values["dp_centres"] = pt.stack(standardised)[:, : priors.dp_sticks].T
        values["dp_root"] = pt.stack(standardised)[:, priors.dp_sticks :]
    return values


def _stick_breaking(priors: Priors) -> tuple[Tensor, Tensor]:
    """Return the weights ``v_k prod_{j < k} (1 - v_j)``, with v_k from Beta(1, c); and c, which is Gamma(a, b).

    The data fix the first few v_k, which would then form a curved ridge with c. So each is drawn given those before it,
    with c integrated out, and c is drawn last. With ``T_k = b - sum_{j <= k} log(1 - v_j)`` and U_k uniform,

        T_k = T_{k-1} U_k^(-1 / (a + k - 1)),    and c is Gamma(a + K - 1, T_{K-1}).
    """
    n_breaks = priors.dp_sticks - 1
    shape, rate = priors.dp_concentration_shape, priors.dp_concentration_rate
    uniform = pt.erfc(-pm.Normal(DP_BREAKS, shape=n_breaks) / np.sqrt(2)) / 2
    log_growth = -pt.log(uniform) / (shape + np.arange(n_breaks))
    # (sticks,): T_0 to T_{K-1}. What is left of the stick before break k is exp(b - T_{k-1}).
    totals = rate * pt.exp(np.tri(n_breaks + 1, n_breaks, -1) @ log_growth)
    shares = -pt.expm1(-totals[:-1] * pt.expm1(log_growth))
    weights = pt.exp(rate - totals) * pt.concatenate([shares, [1.0]])
    return weights, pm.Gamma("standard_concentration", shape + n_breaks, 1.0) / totals[-1]
