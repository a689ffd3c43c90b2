"""How the coefficients are reported: their keys, linear hypotheses, ratios, and which of them are infinite.

The hypotheses are those of `MixtureResult.test`, as contrast matrices on the reported coefficients. Which ratio a
coefficient is the log of follows from the error law.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesclust._problems import DataError, listing
from bayesclust._types import Json
from bayesclust.errors import ErrorLaw, ExtremeValue, Logistic, OddsRate
from bayesclust.mixture.data.encoding import INTERCEPT, Coefficient, MixtureEncoding
from bayesclust.mixture.data.labels import ALLELE_FREQUENCY, MEMBERSHIP
from bayesclust.results.quantity import Draws, Quantity, key_frame
from bayesclust.results.ratios import RatioRule
from bayesclust.results.smoothness import Smoothness
from frequentist.arrays import Array
from frequentist.mixture.newton import Estimate
from frequentist.penalised import Sized
from frequentist.survival.histories import events_recur

# In a fit with separation, a linear predictor with a standard error above this depends on an infinite coefficient.
SEPARATED_SE = 50.0
# A coefficient is reported as infinite if the diverging direction moves its term by at least this share of the largest
# movement of any term.
MIN_SHARE = 0.1


def keys_of(coefficient: Coefficient) -> dict[str, Json]:
    """Return the keys that pick out a coefficient's row of a summary."""
    keys: dict[str, Json] = {"term": coefficient.name, "subgroup": coefficient.subgroup}
    return keys if coefficient.cause is None else keys | {"cause": coefficient.cause}


def coefficient_keys(encoding: MixtureEncoding) -> pd.DataFrame:
    """Return the key columns of every coefficient."""
    coefficients = encoding.coefficients
    return key_frame(
        {
            "cause": [coefficient.cause for coefficient in coefficients],
            "term": [coefficient.name for coefficient in coefficients],
            "subgroup": [coefficient.subgroup for coefficient in coefficients],
            "_term": [coefficient.term for coefficient in coefficients],
            "_design": [coefficient.design for coefficient in coefficients],
        }
    )


def membership_keys(encoding: MixtureEncoding) -> pd.DataFrame:
    """Return the key columns of the membership's parameters: a `Membership`'s coefficients, or an allele frequency."""
    coding = encoding.membership_coding
    if coding is None:
        return key_frame({"term": [ALLELE_FREQUENCY] * len(encoding.first_membership)})
    design = coding.design
    others = coding.labels.subgroups[1:]
    count = len(others) * len(design.names)
    return key_frame(
        {
            "part": [MEMBERSHIP] * count,
            "term": design.names * len(others),
            "subgroup": [name for name in others for _ in design.names],
            "_term": design.terms * len(others),
            "_design": [MEMBERSHIP] * count,
        }
    )


def membership_rows(encoding: MixtureEncoding, draws: Draws) -> list[Quantity]:
    """Return the summary's rows for those parameters, if there are any."""
    if MEMBERSHIP not in draws.arrays:
        return []
    if encoding.membership_coding is None:
        return [draws.quantity(membership_keys(encoding), expit(draws[MEMBERSHIP]), "probability")]
    return [draws.quantity(membership_keys(encoding), draws[MEMBERSHIP] @ encoding.membership_coding.to_user.T)]


def coefficient_positions(encoding: MixtureEncoding, keys: pd.DataFrame) -> Array:
    """Return the numbers of the coefficients that have these keys: once each, in the coefficients' own order."""
    numbered = coefficient_keys(encoding).reset_index()
    return numbered.merge(keys.drop_duplicates())["index"].to_numpy()


def all_zero(encoding: MixtureEncoding, chosen: Array) -> Array:
    """Return the (contrasts, coefficients) that vanish if the coefficients numbered `chosen` are zero."""
    return np.eye(len(encoding.coefficients))[chosen]


def equal_in_subgroups(encoding: MixtureEncoding, chosen: Array, terms: object) -> Array:
    """Return the (contrasts, coefficients) that vanish if each chosen column has one effect in all subgroups.

    This is the matrix A of the paper's section 3. `terms` is what the user asked for, for a message.
    """
    if len(encoding.specification.subgroups) == 1:
        raise DataError("null='equal' compares subgroups, and the model has no membership=.")
    if any(encoding.coefficients[position].subgroup is None for position in chosen):
        raise DataError(f"{listing([terms])} is common to the subgroups already. Put it in varying= to test that.")
    unit = np.eye(len(encoding.coefficients))
    of_reference: dict[str, int] = {}
    contrasts = []
    for position in chosen:
        name = encoding.coefficients[position].name
        if name == INTERCEPT:
            # The reference's intercept is zero, so the intercepts are equal when the others are zero too.
            contrasts.append(unit[position])
        elif name in of_reference:
            contrasts.append(unit[position] - unit[of_reference[name]])
        else:
            of_reference[name] = position
    return np.array(contrasts)


def ratio_rules(encoding: MixtureEncoding) -> list[RatioRule]:
    """Return a rule for the subgroups' intercepts, one for each subgroup's own terms, and one for the common terms.

    A common term is one ratio only if it is that in every subgroup. Two subgroups keep one ratio between them at all
    times only if they have the same law.
    """
    specification = encoding.specification
    laws = specification.laws
    by_subgroup = [_ratio_under(law, encoding) for law in laws]
    common = by_subgroup[0] if len(set(by_subgroup)) == 1 else None
    return [
        *(
            []
            if encoding.membership_coding is None
            else [
                RatioRule({"part": MEMBERSHIP, "term": INTERCEPT}, None),
                RatioRule({"part": MEMBERSHIP}, "odds ratio"),
            ]
        ),
        RatioRule({"term": INTERCEPT}, common if all(law == laws[0] for law in laws) else None),
        *(RatioRule({"subgroup": name}, ratio) for name, ratio in zip(specification.subgroups, by_subgroup)),
        RatioRule({}, common),
    ]


def _ratio_under(law: ErrorLaw, encoding: MixtureEncoding) -> str | None:
    if law.scale != 1:
        return None
    has_causes = encoding.outcome.n_causes > 1
    recurs = encoding.transitions is None and events_recur(encoding.outcome)
    if isinstance(law, ExtremeValue) or (isinstance(law, OddsRate) and law.r == 0):
        ratio = "rate ratio" if recurs else "hazard ratio"
        return f"cause-specific {ratio}" if has_causes and encoding.course is None else ratio
    if isinstance(law, Logistic) or (isinstance(law, OddsRate) and law.r == 1):
        # With causes or recurrences the law only defines a hazard, and its odds are of no observable event.
        return None if has_causes or recurs else "odds ratio"
    return None


def standard_errors(encoding: MixtureEncoding, covariance: Array) -> Array:
    """Return the errors of the user's coefficients, from the covariance of the solver's."""
    transform = encoding.transform
    return np.sqrt(np.maximum(((transform @ covariance) * transform).sum(axis=1), 0.0))


def smoothness_of(
    encoding: MixtureEncoding, sized: Sized | None, score_covariance: Array | None = None
) -> list[Smoothness]:
    """Return what a fit found of each penalised curve. Their blocks are the first that were `sized`."""
    return [
        Smoothness.of(
            sized,
            block,
            keys_of(own.first) | {"term": own.curve.label},
            own.curve.n_straight,
            score_covariance,
            own.trend,
        )
        for block, own in enumerate(encoding.curves)
        if sized is not None
    ]


def separated_coefficients(encoding: MixtureEncoding, estimate: Estimate, se: Array) -> list[Coefficient]:
    """Return the coefficients whose estimates are infinite. `se` (coefficients,) holds their standard errors.

    The search stops at a large finite value, where the information in the diverging direction is nearly zero. So a
    quantity that depends on such a coefficient has a standard error in the hundreds or more, and any other has an
    ordinary one.
    """
    if not estimate.diverging.any():
        return []
    movement = np.abs(encoding.transform @ estimate.diverging) * encoding.column_range
    is_separated = (movement > MIN_SHARE * movement.max()) | (se * encoding.column_range > SEPARATED_SE)
    is_separated &= ~encoding.columns.is_penalised[[own.column for own in encoding.coefficients]]
    return [coefficient for coefficient, chosen in zip(encoding.coefficients, is_separated) if chosen]
