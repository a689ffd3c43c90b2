"""Reading the fields that files of versions 1.0.0 and 1.1.0 store in another form, or omit."""

import re
from collections.abc import Mapping
from dataclasses import fields

from bayesclust._types import Json
from bayesclust.bayes.verdict import Verdict
from bayesclust.results.ratios import RatioRule

_BY_LINK = {"logit": "odds ratio", "cloglog": "cumulative hazard ratio"}
_BY_FAMILY = {"bernoulli": "odds ratio", "binomial": "odds ratio", "poisson": "rate ratio"}
_BY_LAW = {
    "ExtremeValue()": "hazard ratio",
    "OddsRate(0)": "hazard ratio",
    "Logistic()": "odds ratio",
    "OddsRate(1)": "odds ratio",
}
# As in "carrier (46%), Logistic(); ".
_SUBGROUP_AND_LAW = re.compile(r"(.*?) \(\d+%\), (\w+\(.*?\)); ")
_LOCATION = re.compile(r"(, )?location=[^,)]+")
# Those versions called an association unidentified if its effect's sd was within this many standard errors of zero.
_LEAST_SD_DISTANCE = 0.5


def migrated_facts(facts: Mapping[str, Json], options: Mapping[str, Json]) -> dict[str, Json]:
    """Return a file's facts as this version writes them."""
    migrated = dict(facts)
    if "r_hat" in facts:
        diagnostics = {each.name: facts.get(each.name) for each in fields(Verdict)}
        migrated["verdict"] = diagnostics | {"chains": options["chains"]}
    if "sd_distances" in facts:
        near_zero = [term for term, distance in facts["sd_distances"].items() if distance < _LEAST_SD_DISTANCE]
        migrated["unidentified"] = [{"part": "association", "term": term} for term in near_zero]
    return migrated


def ratio_rules(about: Mapping[str, Json], subgroups: list[Json]) -> list[RatioRule]:
    """Return which ratios the coefficients are. `subgroups` are the keys of that name in the file's summary."""
    facts = about["facts"]
    if about["link"] is not None:
        return [RatioRule({}, _BY_LINK[about["link"]])]
    if "Family" in facts:
        return [RatioRule({"part": "longitudinal"}, _BY_FAMILY.get(facts["Family"])), RatioRule({}, "hazard ratio")]

    laws = dict(_SUBGROUP_AND_LAW.findall(facts["Subgroups"])) if "Subgroups" in facts else {"": facts["Error law"]}
    ratios = {name: _BY_LAW.get(_LOCATION.sub("", law)) for name, law in laws.items()}
    common = next(iter(ratios.values())) if len(set(ratios.values())) == 1 else None
    return [
        RatioRule({"term": "Intercept"}, common if len(set(laws.values())) == 1 else None),
        *(
            RatioRule({"subgroup": name}, ratios.get(str(name)))
            for name in dict.fromkeys(subgroups)
            if name is not None
        ),
        RatioRule({}, common),
    ]
