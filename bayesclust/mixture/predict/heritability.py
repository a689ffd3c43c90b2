"""What an effect that follows kinship implies: heritability, and the concordance of twins."""

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayesclust.data.unobserved import set_missing
from bayesclust.mixture.data.encoding import INTERCEPT, MixtureEncoding
from bayesclust.mixture.predict.effects import RULES
from bayesclust.mixture.predict.families import FamilyDraws
from bayesclust.mixture.predict.paths import PathQuery
from bayesclust.mixture.predict.prediction import Cases, spoiled_windows
from bayesclust.mixture.predict.risks import Risks
from bayesclust.results.quantity import Quantity, crossed, key_frame, visible
from frequentist.arrays import Array
from frequentist.mixture.laws import Law
from frequentist.numerics.quadrature import gauss_hermite, normal_grid_for

# The correlation of two twins' own effects.
TWINS = {"identical": 1.0, "fraternal": 0.5}
# The errors at which a law's variance is summed, and the nodes of a family's effect.
ERRORS = np.sinh(np.linspace(-12, 12, 24001))
FAMILY_NODES = 11


def error_variance(law: Law) -> float:
    """Return a law's variance: pi^2 / 6 if it is extreme-value, and pi^2 / 3 if logistic."""
    weights = softmax(law.log_density(ERRORS).value + np.log(np.gradient(ERRORS)))
    return float(weights @ (ERRORS - weights @ ERRORS) ** 2)


def heritability_table(encoding: MixtureEncoding, summary: Quantity, level: float) -> pd.DataFrame:
    """Tabulate the shares of the variance of H(T) that are due to kinship and to the family, for the first cause.

    A plain fit's limits are those of the share's own sd, with the other sd following it by their covariance. So they
    behave at zero as that sd's do.
    """
    sds = summary.select(summary.keys["term"] == f"sd({INTERCEPT})")
    left = error_variance(encoding.sample.laws[0])
    is_kinship = sds.keys["group"] == encoding.hierarchy.groupings[-1].name
    keys = sds.keys.drop(columns="part", errors="ignore").assign(term=np.where(is_kinship, "heritability", "shared"))
    table = sds.derived(keys, sds.values / (sds.values.sum(axis=1, keepdims=True) + left)).table(level)
    if sds.kind == "fit":
        covariance = np.nan_to_num(sds.deviations().T @ sds.deviations())
        following = covariance / np.maximum(np.diag(covariance), 1e-300)[:, None]
        np.fill_diagonal(following, 1.0)
        for end, limits in sds.table(level)[["lower", "upper"]].items():
            variances = np.maximum(sds.centre() + following * (limits.to_numpy() ** 2 - sds.centre())[:, None], 0.0)
            table[end] = np.diag(variances) / (variances.sum(axis=1) + left)
    return visible(table.iloc[::-1]).reset_index(drop=True)


def concordance_table(risks: Risks, draws: FamilyDraws, cases: Cases, times: Array, level: float) -> pd.DataFrame:
    """Tabulate ``E{F(b_1) F(b_2)} / E F(b)`` for twins who are alike in all but their effects, with the risk E F(b)."""
    encoding = risks.encoding
    loadings = draws.loadings(encoding.sample.n_causes)
    spacing, reach = RULES[1]
    own, own_weights = normal_grid_for(
        max(np.quantile(np.abs(loadings[..., -1]), 0.9), 1.0), spacing * encoding.spreads.min(), reach
    )
    shared, shared_weights = (
        (np.zeros((1, 0)), np.ones(1)) if loadings.shape[2] == 1 else gauss_hermite(FAMILY_NODES, 1)
    )
    nodes = np.column_stack([shared.repeat(len(own), axis=0), np.tile(own, len(shared))])

    asked = PathQuery(cases.paths, cases.membership, np.zeros(len(cases)), np.tile(times, (len(cases), 1)))
    each = asked.take(np.tile(np.arange(len(cases)), len(nodes)))
    given = draws.given_effects(risks, each, (loadings @ nodes.T).swapaxes(0, 1).repeat(len(cases), axis=2))
    given = given.reshape(len(given), len(shared), len(own), len(cases), *given.shape[2:])
    risk = np.einsum("f,u,dfupct->dpct", shared_weights, own_weights, given)
    values = [risk]
    for correlation in TWINS.values():
        to_other = softmax(-((own - correlation * own[:, None]) ** 2) / (2 * max(1 - correlation**2, 1e-12)), axis=1)
        both = np.einsum(
            "f,u,dfupct,uv,dfvpct->dpct", shared_weights, own_weights, given, to_other, given, optimize=True
        )
        values.append(both / np.where(risk > 0, risk, np.nan))

    causes = np.array(encoding.cause_keys, dtype=object)
    keys = crossed(
        crossed(crossed(cases.keys, "cause", causes), "twins", np.array(["unrelated", *TWINS])), "time", times
    )
    table = visible(draws.quantity(key_frame(dict(keys.items())), np.stack(values, axis=3)).table(level))
    is_spoiled = spoiled_windows(encoding, asked, cases.entry).repeat(len(causes) * len(values), axis=0)
    return set_missing(table.set_axis(cases.index.repeat(len(table) // len(cases))), is_spoiled)
