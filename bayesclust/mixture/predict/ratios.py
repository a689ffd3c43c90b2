"""Which ratio a coefficient of the transformation model is the log of. That follows from the error law."""

from bayesclust.errors import ErrorLaw, ExtremeValue, Logistic, OddsRate
from bayesclust.mixture.data.encoding import INTERCEPT, MixtureEncoding
from bayesclust.results.ratios import RatioRule
from frequentist.survival.histories import events_recur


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
        RatioRule({"term": INTERCEPT}, common if all(law == laws[0] for law in laws) else None),
        *(RatioRule({"subgroup": name}, ratio) for name, ratio in zip(specification.subgroups, by_subgroup)),
        RatioRule({}, common),
    ]


def _ratio_under(law: ErrorLaw, encoding: MixtureEncoding) -> str | None:
    if law.scale != 1:
        return None
    has_causes = encoding.outcome.n_causes > 1
    recurs = events_recur(encoding.outcome)
    if isinstance(law, ExtremeValue) or (isinstance(law, OddsRate) and law.r == 0):
        ratio = "rate ratio" if recurs else "hazard ratio"
        return f"cause-specific {ratio}" if has_causes else ratio
    if isinstance(law, Logistic) or (isinstance(law, OddsRate) and law.r == 1):
        # The law then shapes a hazard, and the odds that it implies are those of nothing that can be seen.
        return None if has_causes or recurs else "odds ratio"
    return None
