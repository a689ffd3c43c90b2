"""From a term as a user types it, such as ``factor(stage):I(age^2)``, to the label that a model gave it."""

import re
from collections.abc import Collection, Iterable, Iterator

from bayesclust._problems import DataError
from bayesclust.data.formula.parsing import INTERCEPT, parse
from bayesclust.data.formula.quoting import QUOTED, needs_backticks

# C(x), relevel(x, ...) and the like, with x as the group.
_CODED_COLUMN = re.compile(r"(?:relevel\(|C\()+([^(),]+)(?:\)|\)?,.*\))")
_LEVEL = re.compile(r"\[.*?\](?=:|$)", re.DOTALL)


def label_for(name: object, labels: Iterable[str]) -> str:
    """Return the label that `name` means. If there is none, return the label that a formula would give it."""
    typed = str(name)
    labels = list(dict.fromkeys(labels))
    if typed in labels:
        return typed
    in_a_formula = _as_a_formula_labels(typed)
    if in_a_formula in labels:
        return in_a_formula
    spellings = (spelling(typed), spelling(in_a_formula))
    not_found = in_a_formula.replace("`Intercept`", "Intercept")
    return next((label for label in labels if spelling(label) in spellings), not_found)


def _as_a_formula_labels(typed: str) -> str:
    """Return the label of one term of a formula. Any other text is returned as it is."""
    try:
        formula = parse(f"~ {typed}", [], response=False)
    except DataError:
        return typed
    labels = [":".join(variable.label for variable in term) for term in formula.terms if term != INTERCEPT]
    for smooth in formula.smooths:
        by = "" if smooth.by is None else f":{smooth.by.label}"
        labels.append(f"s({smooth.variable.label}){by}")
    is_one_term = len(labels) == 1 and INTERCEPT in formula.terms and not formula.removed
    return labels[0] if is_one_term else typed


def spelling(term: str) -> str:
    """Reduce a term to what a user must get right: not its spaces or quotes, its factors' order, or their coding."""
    squeezed = (factor.replace(" ", "").replace('"', "'") for factor in factors_of(term))
    return ":".join(sorted(without_coding(_without_idle_backticks(factor)) for factor in squeezed))


def _without_idle_backticks(text: str) -> str:
    """Keep only the backticks that tell a column from some other term."""
    return re.sub(
        r"`([^`]*)`", lambda found: found[0] if needs_backticks(found[1], in_expression=False) else found[1], text
    )


def without_coding(factor: str) -> str:
    """Return "stage" for "C(stage)", or for "relevel(stage, ref=2)"."""
    coded = _CODED_COLUMN.fullmatch(factor)
    return coded[1] if coded else inside(factor, "C(")


def inside(factor: str, opening: str) -> str:
    """Return the x of "s(x)", if the `opening` is "s(". Any other text is returned as it is."""
    return factor[len(opening) : -1] if factor.startswith(opening) and factor.endswith(")") else factor


def factors_of(term: str) -> list[str]:
    """Cut a term at its colons, but not at those in a name, a level or an argument."""
    return [variable + level for variable, level in _parts_of(term)]


def without_level(factor: str) -> str:
    """Return "stage" for "stage[T.2]"."""
    return ":".join(variable for variable, _ in _parts_of(factor))


def _parts_of(term: str) -> Iterator[tuple[str, str]]:
    """Yield each variable of a term or a column, with its level in brackets or else nothing."""
    start = place = depth = 0
    while place < len(term):
        character = term[place]
        quoted = QUOTED.match(term, place) if character == "`" or depth else None
        # A level may hold anything, so it runs to the first bracket that could end it.
        level = _LEVEL.match(term, place) if depth == 0 and place > start and term[place - 1] != " " else None
        if level or (character == ":" and depth == 0):
            yield term[start:place], level[0] if level else ""
            start = place = (level.end() if level else place) + 1
        elif quoted:
            place = quoted.end()
        else:
            depth = max(depth + (character in "([") - (character in ")]"), 0)
            place += 1
    if start <= len(term):
        yield term[start:], ""


def variables_and_levels(column: str, term: str) -> list[tuple[str, str]]:
    """Return each variable of a `column`'s name, with its level: ("stage", "[T.2]"), or ("age", "").

    The formula's `term` tells a level from a variable whose own name ends in brackets, as "dose [mg]" does.
    """
    variables = factors_of(term)
    found = []
    for factor in factors_of(column):
        variable = factor if factor in variables else without_level(factor)
        found.append((variable, factor.removeprefix(variable)))
    return found


def split_part(name: str, parts: Collection[str | None]) -> tuple[str | None, str]:
    """Return the part and the term of a name such as "survival:trt". The part is None unless it is one of `parts`."""
    part, colon, term = name.partition(":")
    return (part, term) if colon and part in parts else (None, name)
