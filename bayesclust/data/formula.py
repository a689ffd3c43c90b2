"""Reading a formula: its response, smooths, strata and random terms. The rest is left to formulaic."""

import ast
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesclust._options import suggestion
from bayesclust._problems import DataError
from bayesclust._types import Column, Json

FUNCTIONS: dict[str, object] = {
    "np": np,
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "I": lambda x: x,
}
_RESERVED = {
    "np",
    "contr",
    "True",
    "False",
    "None",
    "and",
    "or",
    "not",
    "in",
    "is",
    "if",
    "else",
    "Treatment",
    "Sum",
    "Poly",
    "Helmert",
    "Diff",
}
_TOKEN = re.compile(
    r"""`(?P<ticked>[^`]*)`|\bQ\(\s*(?P<quote>["'])(?P<quoted>.*?)(?P=quote)\s*\)|"[^"]*"|'[^']*'"""
    r"|(?<![\w.])(?P<bare>[^\W\d][\w.]*)(?P<after>\s*(?:\(|=(?!=)))?"
)
_ALIAS = re.compile(r"v_([0-9a-f]*)_")


def alias(column: str) -> str:
    """Return an identifier that stands for a column, whatever characters its name has."""
    return f"v_{column.encode().hex()}_"


def restore(text: str) -> str:
    """Put the columns' own names back."""
    return _ALIAS.sub(lambda match: bytes.fromhex(match[1]).decode(), text)


def columns_in(*texts: str) -> list[str]:
    """Return the columns that aliased texts use."""
    return list(dict.fromkeys(restore(match[0]) for text in texts for match in _ALIAS.finditer(text)))


def _with_aliases(text: str, known: Iterable[object]) -> str:
    names = [name for name in known if isinstance(name, str)]
    for name in names:
        loose = re.search(rf"(?<![\w`'\"]){re.escape(name)}(?![\w`'\"])", text)
        if loose and re.fullmatch(r"[^\W\d][\w.]*( +[\w.]+)+", name):
            raise DataError(f"The column name {name!r} has a space. In a formula, put it in backticks: `{name}`.")

    def swap(match: re.Match[str]) -> str:
        if match["ticked"] is not None or match["quoted"] is not None:
            return alias(match["ticked"] or match["quoted"] or "")
        bare = match["bare"]
        if bare is None:
            return match[0]
        if bare in names and not match["after"]:
            return alias(bare)
        head, _, attribute = bare.rpartition(".")
        if head in names and match["after"]:
            return f"{alias(head)}.{attribute}{match['after']}"
        return match[0] if match["after"] or bare.split(".")[0] in _RESERVED else alias(bare)

    return _TOKEN.sub(swap, text)


def _split(text: str, separators: str) -> list[str]:
    """Cut before each separator that is outside brackets and quotes."""
    pieces, depth, start = [], 0, 0
    for match in re.finditer(r""""[^"]*"|'[^']*'|.""", text, re.DOTALL):
        depth += (match[0] in ("(", "[", "{")) - (match[0] in (")", "]", "}"))
        if depth < 0:
            break
        if depth == 0 and len(match[0]) == 1 and match[0] in separators:
            pieces.append(text[start : match.start()])
            start = match.start()
    if depth:
        raise DataError(f"The brackets do not match in {restore(text).strip()!r}.")
    return [*pieces, text[start:]]


def _call(text: str, function: str) -> ast.Call | None:
    try:
        node = ast.parse(text.strip(), mode="eval").body
    except SyntaxError:
        return None
    return node if isinstance(node, ast.Call) and ast.unparse(node.func) == function else None


def evaluate(expression: str, columns: Mapping[str, Column]) -> Column:
    """Evaluate an aliased expression on plain columns."""
    if _ALIAS.fullmatch(expression.strip()):
        return columns[restore(expression.strip())]
    scope = {alias(name): pd.Series(columns[name]) for name in columns_in(expression)}
    try:
        with np.errstate(all="ignore"):
            return np.asarray(eval(expression, dict(FUNCTIONS), scope))
    except Exception as error:
        raise DataError(f"Could not evaluate {restore(expression)!r}: {restore(str(error))}.") from error


@dataclass(frozen=True)
class SmoothTerm:
    """An ``s(...)`` term as written."""

    expression: str
    options: dict[str, Json]

    @property
    def name(self) -> str:
        """Return the smoothed variable's name."""
        return restore(self.expression)


@dataclass(frozen=True)
class Formula:
    """A formula in parts, with columns under their aliases. `response` holds Surv's arguments, or one outcome."""

    response: list[str] = field(default_factory=list)
    is_survival: bool = False
    linear: str = "1"
    smooths: list[SmoothTerm] = field(default_factory=list)
    strata: list[str] = field(default_factory=list)
    random: list[tuple[str, str]] = field(default_factory=list)

    @property
    def covariates(self) -> list[str]:
        """Return the columns that the linear terms and smooths use."""
        return columns_in(self.linear, *(smooth.expression for smooth in self.smooths))

    @property
    def response_columns(self) -> list[str]:
        """Return the columns that the response uses."""
        return columns_in(*self.response)

    @property
    def time_name(self) -> str:
        """Return the time at which follow-up ends, as Surv names it."""
        return restore(self.response[-2])

    @property
    def ending_columns(self) -> list[str]:
        """Return the columns that alone give Surv's last time or its status, and so can predict neither."""
        used = [columns_in(text) for text in self.response[-2:]] if self.is_survival else []
        return [names[0] for names in used if len(names) == 1]

    @property
    def columns(self) -> list[str]:
        """Return every column used."""
        extra = columns_in(*self.strata, *(text for pair in self.random for text in pair))
        return list(dict.fromkeys(self.response_columns + self.covariates + extra))

    def refuse(self, place: str, **remedies: str) -> None:
        """Refuse the kinds of term (smooths, strata, random) that `place` does not take."""
        written = {"smooths": "s(...)", "strata": "strata(...)", "random": "(... | id)"}
        for kind, remedy in remedies.items():
            if getattr(self, kind):
                raise DataError(f"{place} takes no {written[kind]} term. {remedy}".strip())


def _smooth(call: ast.Call) -> SmoothTerm:
    if len(call.args) != 1:
        raise DataError(f"s() takes one variable, then options by name; found {restore(ast.unparse(call))}.")
    options = {}
    for keyword in call.keywords:
        if keyword.arg not in (known := ("knots", "bounds", "degree", "penalty")):
            raise DataError(f"s() has no option {keyword.arg!r}. {suggestion(keyword.arg, known)}")
        try:
            options[keyword.arg] = ast.literal_eval(keyword.value)
        except ValueError:
            found = restore(ast.unparse(keyword.value))
            raise DataError(f"Write {keyword.arg}= in s() as a number or a list of numbers; found {found}.") from None
    return SmoothTerm(ast.unparse(call.args[0]), options)


def _response(text: str) -> tuple[list[str], bool]:
    call = _call(text, "Surv")
    if call is None:
        return [text.strip()], False
    order = ["start", "time", "stop", "time2", "event"]
    named = sorted(call.keywords, key=lambda keyword: order.index(keyword.arg) if keyword.arg in order else -1)
    if len(call.args) + len(named) not in (2, 3) or any(keyword.arg not in order for keyword in named):
        raise DataError(f"Write Surv(time, event) or Surv(start, stop, event); found {restore(text).strip()}.")
    return [ast.unparse(node) for node in (*call.args, *(keyword.value for keyword in named))], True


def parse(text: str, known: Iterable[object], *, response: bool = True) -> Formula:
    """Read a formula; `known` are the data's column names. Without `response` it is one-sided."""
    example = "'Surv(time, status) ~ x'" if response else "'~ 1 + x'"
    if not isinstance(text, str):
        raise DataError(f"A formula is text, such as {example}; found {type(text).__name__}.")
    sides = _split(_with_aliases(" ".join(text.splitlines()), known), "~")
    if len(sides) == 1 and not response:
        sides = ["", "~" + sides[0]]
    if len(sides) != 2 or bool(sides[0].strip()) != response or not sides[1][1:].strip():
        raise DataError(f"The formula {text!r} should look like {example}.")
    formula = parse_terms(sides[1][1:], *(_response(sides[0]) if response else ([], False)))
    for name in set(formula.ending_columns) & set(formula.covariates):
        raise DataError(
            f"{name!r} is the outcome, so it cannot be a covariate too. For effects that change with time: the odds"
            " models have them already, and JointModel takes Surv(start, stop, event) rows."
        )
    return formula


def parse_terms(terms: str, response: list[str] | None = None, is_survival: bool = False) -> Formula:
    """Read an aliased right-hand side."""
    linear, smooths, strata, random = "1", [], [], []
    for piece in filter(str.strip, _split("+" + terms, "+-")):
        body = piece[1:].strip() if piece[0] == "+" else piece
        if call := _call(body, "s"):
            smooths.append(_smooth(call))
        elif call := _call(body, "strata"):
            strata += [ast.unparse(node) for node in call.args]
        elif body[:1] + body[-1:] == "()" and "|" in body and len(halves := _split(body[1:-1], "|")) == 2:
            random.append((halves[0], halves[1][1:].strip()))
        elif special := re.search(r"(?<![\w.])(s|strata|Surv|cluster|frailty|offset)\(", body):
            hint = (
                "must stand alone, not inside another term"
                if special[1] in ("s", "strata", "Surv")
                else "is not supported"
            )
            hint += "; give clusters as cluster=" if special[1] in ("cluster", "frailty") else ""
            raise DataError(f"{special[1]}() {hint}. Found {restore(body)!r}.")
        elif len(_split(body, "|")) > 1:
            raise DataError(
                f"Found {restore(body)!r}. Give the cluster as cluster= and random terms alone, as in random='~ 1 + x';"
                " only JointModel's formula takes (1 + x | id)."
            )
        elif power := re.search(r"(v_[0-9a-f]*_)\s*\^\s*(\d+)", body) or re.fullmatch(
            r"(v_[0-9a-f]*_)\s*\*\*\s*(\d+)", body
        ):
            raise DataError(f"Write a power as I({restore(power[1])}**{power[2]}); found {restore(body)!r}.")
        elif body == ".":
            raise DataError("Write the terms out: '.' for all other columns is not supported.")
        elif body:
            linear += piece
    return Formula(
        response or [], is_survival, re.sub(r"(?<![\w.])(as\.)?factor\(", "C(", linear), smooths, strata, random
    )
