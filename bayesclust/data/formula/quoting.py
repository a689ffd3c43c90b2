"""Names and strings in a formula's text: hiding what is inside their quotes, and when a label needs backticks."""

import re

from bayesclust.data.formula.transforms import FUNCTIONS

# A name in backticks, or a string.
QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""", re.DOTALL)
# Inside quotes these mean nothing, so they are moved to Unicode's private use area while a formula is cut up.
_SYMBOLS = "()[]{}`'\"\\%:\n\r"
_HIDE = {ord(symbol): 0xE000 + place for place, symbol in enumerate(_SYMBOLS)}
_REVEAL = {hidden: symbol for symbol, hidden in _HIDE.items()}
# Result tables use these names for rows of their own.
_RESERVED = ("Intercept", "all terms")
_CALL = re.compile(rf"(np\.\w+|{'|'.join(map(re.escape, [*FUNCTIONS, 's', 'cor', 'loading']))})\(.*\)", re.DOTALL)


def hidden(text: str) -> str:
    """Return text of the same length, in which nothing inside quotes looks like a bracket, a quote or a colon."""
    return QUOTED.sub(lambda found: found[0][0] + found[0][1:-1].translate(_HIDE) + found[0][-1], text)


def revealed(text: str) -> str:
    """Undo `hidden`."""
    return text.translate(_REVEAL)


def needs_backticks(name: str, *, in_expression: bool) -> bool:
    """Tell whether a column's bare name could be taken for another term, for a level, or for part of an expression."""
    if name in _RESERVED:
        return not in_expression
    if name.isidentifier() or "`" in name:
        return False
    outside_brackets = name
    while (shorter := re.sub(r"\([^()\[\]]*\)|\[[^()\[\]]*\]", "", outside_brackets)) != outside_brackets:
        outside_brackets = shorter
    if set(outside_brackets) & set("()[]:") or "[T." in name or _CALL.fullmatch(name):
        return True
    return in_expression and ("'" in name or '"' in name or _reads_as_arithmetic(name))


def _reads_as_arithmetic(name: str) -> bool:
    """Tell whether an expression of other columns, or a number, is written just as this name is."""
    return re.fullmatch(r"[\w.]+( [-+*/<>=&|]+ [\w.]+)+|-\w+|\d+(\.\d+)?", name) is not None
