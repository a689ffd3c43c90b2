"""Redacting ids and individual data values from a message that is to be written to a file.

Messages do not mark which parts come from the data. So every quoted string and every number is redacted unless it
matches a known harmless pattern, which also covers new messages and those of earlier releases.
"""

import re
from collections.abc import Collection, Iterable

MASK = "[...]"

_NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?"
_COUNTED = (
    "rows|clusters|subjects|people|events|visits|pairs|numbers|groups|steps|draws|transitions|times|standard errors"
    "|quadrature nodes|other starts"
)
# Numbers that describe the whole data, or the sampler, in the forms that messages give them.
_SUMMARIES = [
    rf"{_NUMBER}%",
    rf"{_NUMBER} of (?:the )?{_NUMBER}",
    rf"(?<!\d, )(?<![Tt]ime )(?<![Tt]imes )(?<![Ii]d )(?<![Ii]ds ){_NUMBER} (?:{_COUNTED})\b",
    rf"\bz = {_NUMBER}",
    r"\band \d+ more\b",
    r"; 0 if\b",
    # As in "(nodes: 36, age: 2)".
    r"\((?:[^():,'\"]+: \d+(?:, )?)+\)",
    rf"(?:R-hat reaches|ESS falls to|E-BFMI falls to) {_NUMBER}, (?:above|below) {_NUMBER}",
    rf"(?:\bchain|log densities are within|target_accept= toward|at depth) {_NUMBER}",
]
# A string literal as `repr` writes it. A quote that follows a word or a bracket is an apostrophe.
_QUOTED = r"""(?<![\w)])b?(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_OPTION = r"[a-z_]+='[a-z-]+'"
_COLUMN = rf"\bColumn {_QUOTED}"
_WITH_A_DIGIT = r"[\w+-]*\d(?:[\w.+-]*\w)?"
_MASKS_IN_A_ROW = re.compile(rf"{re.escape(MASK)}(?:, {re.escape(MASK)})+")


def masked(message: str, *, names: Iterable[str] = (), times: Iterable[float] = ()) -> str:
    """Redact a message, keeping its words, its counts and percentages, and these public `names` and `times`."""
    names = set(names)
    harmless = [*_SUMMARIES, _OPTION, _COLUMN, any_of(map(repr, names))]
    # A name such as x1 may stand unquoted. A level such as 1 may not, since an id looks the same.
    harmless.append(any_of(name for name in names if re.match(r"[^\W\d].*\d", name)))
    one_time = any_of(format(time, form) for time in times for form in ("g", ".10g"))
    harmless.append(rf"\btimes? {one_time}(?:, {one_time})*")
    pattern = rf"(?P<harmless>{'|'.join(harmless)})|{_QUOTED}|{_WITH_A_DIGIT}"
    return _MASKS_IN_A_ROW.sub(MASK, re.sub(pattern, lambda found: found["harmless"] or MASK, message))


def without_ids(message: str, ids: Collection[str]) -> str:
    """Return a message without these ids, however it writes them."""
    return re.sub(any_of(label for label in ids if label in message), MASK, message)


def any_of(texts: Iterable[str]) -> str:
    """Return the pattern of any one of these texts, where it is not a part of a longer word or number."""
    choices = "|".join(map(re.escape, sorted(set(texts), key=len, reverse=True)))
    return rf"(?<!\w)(?:{choices})(?!\w|\.\d)" if choices else "(?!)"
