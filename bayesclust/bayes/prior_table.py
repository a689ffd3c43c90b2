"""The rows of the printed table of priors: term, prior and source. Nothing here imports PyMC."""

from collections.abc import Sequence
from typing import NamedTuple

from bayesclust.bayes.named_terms import LinearTerms, NamedPrior, Target
from bayesclust.bayes.settings import Priors


class PriorRow(NamedTuple):
    """One prior. Its `source` is the field of `Priors` that sets it."""

    term: str
    prior: str
    source: str


def normal(mean: float, sd: float) -> str:
    """Describe a normal prior. A mean that is zero up to rounding error is shown as 0."""
    return f"Normal(mu={0 if abs(mean) < 1e-9 * sd else mean:.3g}, sigma={sd:.3g})"


def smoothing_row(term: str, scale: float, priors: Priors, source: str) -> PriorRow:
    """Describe a smoothing prior of this `scale`, which is fixed or else learned from the data."""
    if priors.smoothing_spread:
        return PriorRow(term, f"size learned, about {scale:.3g}", f"{source}, smoothing_spread")
    return PriorRow(term, f"normal, of size {scale:.3g}", source)


def coefficient_rows(
    terms: LinearTerms, source: str, *, has_intercept: bool, times: Sequence[float] | None = None
) -> list[PriorRow]:
    """Describe each coefficient outside the smooths. `times` are where time-varying ones have their priors."""
    rows = []
    means = terms.default_mean()
    sds = terms.default_sd()
    for place, (target, named) in enumerate(zip(terms.targets, terms.priors)):
        if target.kind == "smooth":
            continue
        at = f" at time {times[place]:.4g}" if times is not None and target.varies_in_time else ""
        if named is None:
            own_source = f"intercept, {source}" if has_intercept and target.column == "Intercept" else source
            rows.append(PriorRow(target.label, normal(means[place], sds[place]) + at, own_source))
        else:
            rows.append(PriorRow(target.label, f"{named.prior}{at}", "terms"))
    return rows


def unpenalised_smooth_rows(terms: LinearTerms, source: str) -> list[PriorRow]:
    """Describe the smooths whose columns have the priors of ordinary coefficients."""
    labels = dict.fromkeys(target.label for target in terms.targets if target.kind == "smooth")
    return [PriorRow(label, "normal, on each whitened column", source) for label in labels]


def sd_row(target: Target, named: NamedPrior | None, priors: Priors, unit: float) -> PriorRow:
    """Describe the prior of an sd. `unit` converts a standardised sd to the user's units."""
    if named is not None:
        return PriorRow(target.label, str(named.prior), "terms")
    gamma = f"Gamma(alpha={priors.effect_sd_shape:g}, beta={priors.effect_sd_rate / unit:.3g})"
    return PriorRow(target.label, gamma, "effect_sd_shape, effect_sd_rate")


def effect_law_rows(priors: Priors, n_terms: int, is_dirichlet: bool, on_all: bool = False) -> list[PriorRow]:
    """Describe the priors of the random effects' correlations and of any Dirichlet process."""
    rows = []
    if n_terms > 1:
        rows.append(PriorRow("correlations", f"LKJ(eta={priors.correlation:g})", "correlation"))
    if is_dirichlet:
        gamma = f"Gamma(alpha={priors.dp_concentration_shape:g}, beta={priors.dp_concentration_rate:g})"
        process = f"Dirichlet process of {priors.dp_sticks} normals{', on all the effects' if on_all else ''}"
        rows.append(PriorRow("random-effect distribution", process, "dp_sticks"))
        rows.append(PriorRow("Dirichlet process concentration", gamma, "dp_concentration_shape, dp_concentration_rate"))
    return rows


def baseline_rows(priors: Priors, what: str, log_slope: float, sd: float) -> list[PriorRow]:
    """Describe a baseline's slopes, whose logarithms are a normal level plus a random walk."""
    roughness = smoothing_row("baseline roughness", priors.baseline_roughness, priors, "baseline_roughness")
    return [PriorRow(what, normal(log_slope, sd), "the data's time scale"), roughness]
