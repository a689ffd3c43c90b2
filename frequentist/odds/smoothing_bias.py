"""Errors that allow for the bias of a penalty that was chosen from the data. From neither paper.

The usual Bayesian covariance, phi H^-1, allows for the bias at the true smoothing parameter. But a criterion often
cannot distinguish modest curvature from noise. It then chooses a straight line, and that covariance allows for no
curvature at all.

So the estimates keep their penalty S, and their errors are those of an undersmoothed fit, whose lighter penalty S_l
leaves each smooth several degrees of freedom whatever the criterion chose. With H_l = N + S_l, one scoring step takes
the estimates to the undersmoothed ones, xi_l = H_l^-1 H xi, and the same map transforms each cluster's influence.

An interval is centred on xi and not on xi_l, so `TimeFit.undersmoothed` adds the square of their difference. That
widens it where the chosen penalty has flattened a feature, such as a peak.
"""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq

from frequentist.arrays import Array
from frequentist.odds.time_fit import Undersmoothing

# Degrees of freedom that the undersmoothed fit leaves a smooth, beyond its linear term. With fewer, the lighter penalty
# itself flattens a narrow peak, which is then covered under 90% of the time.
CURVED_EDF = 7.0
# Cap on those degrees of freedom, as a share of the basis size. With no penalty at all, the errors can be unbounded
# where data are sparse.
LARGEST_SHARE = 7 / 8
# Eigenvalues below this share of a smooth's total information count as zero.
NEGLIGIBLE_INFORMATION = 1e-9


def undersmoothing(
    penalties: Array,
    is_chosen: Array,
    ridge: Array,
    information: Array,
    *,
    scale: float = 1.0,
    n_others: int = 0,
) -> Undersmoothing | None:
    """Return the change from a fit's errors to those of the lighter penalty; None if every lambda was given.

    Parameters
    ----------
    penalties : (smooths, p)
        The diagonal of each smooth's penalty, for a lambda of 1.
    is_chosen : (smooths,)
        Marks those whose lambda was chosen from the data.
    ridge, information : (p,), (p, p)
        The diagonal of the fit's S, and N.
    scale
        phi.
    n_others
        The number of parameters after the coefficients, which the step leaves alone.
    """
    if not is_chosen.any():
        return None
    unpenalised = penalties.sum(axis=0) == 0
    lighter = ridge.copy()
    for penalty in penalties[is_chosen]:
        curved = penalty > 0
        unit = np.sqrt(np.where(curved, penalty, 1.0))
        log_smoothing = _largest_log_smoothing(information / np.outer(unit, unit), curved, unpenalised)
        lighter[curved] = np.minimum(ridge[curved], np.exp(log_smoothing) * penalty[curved])
    inverse = np.linalg.inv(information + np.diag(lighter))
    # H_l^-1 H = I + H_l^-1 (S - S_l), which is exactly I where the penalty is unchanged.
    step = np.eye(len(ridge)) + inverse * (ridge - lighter)
    return Undersmoothing(
        step=block_diag(step, np.eye(n_others)),
        smoothing_covariance=np.pad(scale * (inverse * lighter) @ inverse, (0, n_others)),
    )


def _largest_log_smoothing(information: Array, curved: Array, unpenalised: Array) -> float:
    """Return the log(lambda) that leaves the `curved` columns of one smooth their least degrees of freedom.

    Those are the sum of d / (d + lambda), over the eigenvalues d of the information that is left for these columns
    when the `unpenalised` ones, which have no penalty, are estimated too.
    """
    own = information[np.ix_(curved, curved)]
    shared = information[np.ix_(unpenalised, curved)]
    explained = shared.T @ np.linalg.solve(information[np.ix_(unpenalised, unpenalised)], shared)
    eigenvalues = np.linalg.eigvalsh(own - explained)
    informed = eigenvalues[eigenvalues > NEGLIGIBLE_INFORMATION * np.trace(own)]
    if not len(informed):
        return np.inf
    wanted = min(CURVED_EDF, LARGEST_SHARE * len(informed))

    def excess_edf(log_smoothing: float) -> float:
        return float((informed / (informed + np.exp(log_smoothing))).sum() - wanted)

    # At the first end every term is over 0.9, and at the second their sum is under 0.1.
    return float(brentq(excess_edf, np.log(informed.min() / 10), np.log(10 * informed.sum())))
