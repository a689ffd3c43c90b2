"""Checks of a user's priors that need PyMC."""

import inspect

import numpy as np

from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust.bayes.named_terms import LinearTerms
from bayesclust.bayes.prior import Prior
from bayesclust.bayes.tensors import IN_PYTHON, graph_work, pm

# A prior is probably in the wrong units if its interquartile range is over this many default sds from the default mean.
IMPLAUSIBLE_SDS = 5
TRIAL_DRAWS = 100
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def require_valid(prior: Prior) -> None:
    """Refuse parameters that the distribution does not have, or cannot take."""
    make = getattr(pm, prior.distribution).dist
    # PyMC silently ignores an unknown parameter, such as sd= for sigma=, and uses its default.
    known = [name for name, own in inspect.signature(make).parameters.items() if own.kind not in _VARIADIC]
    for name in set(prior.parameters) - set(known):
        raise DataError(f"PyMC cannot make the prior {prior}: it has no parameter {name!r}. It takes {listing(known)}.")
    try:
        # Without this evaluation, an invalid value would show only as a zero density once sampling starts.
        with graph_work():
            pm.logp(make(**prior.parameters), 0.5).eval(mode=IN_PYTHON)
    except (TypeError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise DataError(
            f"PyMC cannot make the prior {prior}: {reason}. See help(pymc.{prior.distribution})."
        ) from error


def implausible_prior_warnings(terms: LinearTerms) -> list[FitWarning]:
    """Return a warning for each named prior that is concentrated on implausibly large effects."""
    found: list[FitWarning] = []
    for target, named, mean, sd in zip(terms.targets, terms.priors, terms.default_mean(), terms.default_sd()):
        if named is None:
            continue
        with graph_work():
            law = getattr(pm, named.prior.distribution).dist(**named.prior.parameters, shape=TRIAL_DRAWS)
            lower, upper = np.quantile(pm.draw(law, random_seed=0, mode=IN_PYTHON), [0.25, 0.75])
        if max(lower - mean, mean - upper) > IMPLAUSIBLE_SDS * sd:
            found.append(
                DataWarning(
                    f"The prior {named.prior} lies far beyond the plausible values of {target.label!r}, which are"
                    f" within about {2 * sd:.3g} of {mean:.3g}. Check that it is in that term's units, and not of a"
                    " ratio where the term is its logarithm. Sampling may be very slow."
                )
            )
    return found
