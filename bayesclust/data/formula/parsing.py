"""Reading a formula into its response, linear terms, smooths, strata, offsets and random terms.

formulaic's tokenizer cuts the text into variables and operators, and its parser expands ``a * b`` and the like. What
R would read otherwise than it looks, such as ``x^2``, is refused.
"""

import ast
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Token

from bayesclust._options import suggestion
from bayesclust._problems import DataError
from bayesclust._types import Json
from bayesclust.data.formula.expressions import Expression, columns_in, parse_expression
from bayesclust.data.formula.quoting import hidden, revealed

# The variables that are multiplied together. The intercept has none.
Term: TypeAlias = tuple[Expression, ...]
INTERCEPT: Term = ()

_SURV_ARGUMENTS = ["start", "time", "stop", "time2", "event"]
_INTERVAL_ARGUMENTS = ["left", "right", "status"]
_SMOOTH_OPTIONS = ("knots", "bounds", "degree", "penalty", "by")
_TIME_VARYING_OPTIONS = ("knots", "bounds", "penalty", "scale")
_VARIABLE_TOKENS = (Token.Kind.NAME, Token.Kind.PYTHON)
_KINSHIP = re.compile(r"kinship\(\s*(?:`(?P<quoted>[^`]+)`|(?P<bare>[\w.]+))\s*\)")
_R_PACKAGE = re.compile(r"\b(?:splines|survival|stats|mgcv)::(?=\w+\()")
_POWERS = ("**", "^")
_NOT_IN_A_TERM = {
    "s": "must stand alone, not inside another term; for a smooth in each group, write s(x, by=g)",
    "strata": "must stand alone, not inside another term",
    "const": "must stand alone, around whole terms, as in const(x) + const(x:z)",
    "Surv": "must stand alone, not inside another term",
    "tv": "must stand alone, not inside another term; for a product, write tv(I(x * z))",
    "cluster": "is not supported; give clusters as cluster=",
    "frailty": "is not supported; write (1 | id), or in an odds model give clusters as cluster=",
    "Interval": "must stand alone, not inside another term",
    "offset": "must stand alone, not inside another term",
}


@dataclass(frozen=True)
class SmoothTerm:
    """An ``s(...)`` or ``tv(...)`` term as written: its variable, any that it varies `by`, and its other options."""

    variable: Expression
    by: Expression | None
    options: dict[str, Json]

    @property
    def expressions(self) -> list[Expression]:
        """The variables that it uses."""
        return [self.variable] if self.by is None else [self.variable, self.by]


@dataclass(frozen=True)
class RandomTerm:
    """A ``(terms | group)`` term; or ``(terms || group)``, whose effects are not correlated.

    A group is a combination of the values of the `group` columns. ``(1 | a / b)`` is read as two terms: one for a, and
    one for a with b, which has the `name` "b" and is `nested_in` a. ``(1 | kinship(id))`` has a group for each person.
    """

    terms: "Formula"
    group: tuple[str, ...]
    is_correlated: bool = True
    nested_in: tuple[str, ...] = ()
    is_kinship: bool = False

    @property
    def name(self) -> str:
        """The grouping's name in tables."""
        name = ":".join(self.group[len(self.nested_in) :])
        return f"kinship({name})" if self.is_kinship else name


@dataclass(frozen=True)
class Formula:
    """A formula in parts. `response` holds the arguments of Surv or Interval, or one outcome. Terms are by degree.

    `removed` are the variables that were written and then taken out again, as z is in ``x + z - z``. `constant` are
    the terms that were written inside ``const()``, and `time_varying` those inside ``tv()``.
    """

    terms: list[Term]
    smooths: list[SmoothTerm]
    strata: list[Expression]
    random: list[RandomTerm]
    response: list[Expression] = field(default_factory=list)
    is_survival: bool = False
    removed: list[Expression] = field(default_factory=list)
    constant: list[Term] = field(default_factory=list)
    offsets: list[Expression] = field(default_factory=list)
    is_interval: bool = False
    time_varying: list[SmoothTerm] = field(default_factory=list)

    @property
    def covariates(self) -> list[str]:
        """The columns that the terms, smooths and offsets use. As in R, a row must be complete in removed ones too."""
        in_terms = [variable for term in self.terms for variable in term]
        in_smooths = [variable for smooth in self.smooths + self.time_varying for variable in smooth.expressions]
        return columns_in(*in_terms, *in_smooths, *self.offsets, *self.removed)

    @property
    def response_columns(self) -> list[str]:
        """The columns that the response uses."""
        return columns_in(*self.response)

    @property
    def time_name(self) -> str:
        """The time at which follow-up ends, as Surv names it; unless that name only says which end of a row it is."""
        name = "time" if self.is_interval else self.response[-2].label
        return "time" if self.has_starts and name.lower() in ("stop", "tstop", "end") else name

    @property
    def has_starts(self) -> bool:
        """Whether the response is ``Surv(start, stop, status)``."""
        return self.is_survival and not self.is_interval and len(self.response) == 3

    @property
    def ending_columns(self) -> list[str]:
        """The columns that alone give the last time, an interval's end or the status, and so can predict none."""
        ending = self.response[self.has_starts :] if self.is_survival else []
        return [argument.columns[0] for argument in ending if len(argument.columns) == 1]

    @property
    def columns(self) -> list[str]:
        """Every column used."""
        names = self.response_columns + self.covariates + columns_in(*self.strata)
        for random in self.random:
            names += [*random.terms.columns, *random.group]
        return list(dict.fromkeys(names))

    def refuse(self, place: str, **remedies: str) -> None:
        """Refuse the kinds of term (smooths, time_varying, strata, offsets, random) that `place` does not take."""
        written = {
            "smooths": "s(...)",
            "time_varying": "tv(...)",
            "strata": "strata(...)",
            "offsets": "offset(...)",
            "random": "(... | id)",
        }
        for kind, remedy in remedies.items():
            if getattr(self, kind):
                raise DataError(f"{place} takes no {written[kind]} term. {remedy}".strip())


def parse(text: str, known: Iterable[object], *, response: bool = True, takes_kinship: bool = False) -> Formula:
    """Read a formula; `known` are the data's column names. Without `response` it is one-sided."""
    example = "'Surv(time, status) ~ x'" if response else "'~ 1 + x'"
    if not isinstance(text, str):
        raise DataError(f"A formula is text, such as {example}; found {type(text).__name__}.")
    names = {name for name in known if isinstance(name, str)}
    try:
        *left, right = _sides(revealed(_R_PACKAGE.sub("", " ".join(hidden(text).splitlines()))))
        if len(left) > 1 or bool("".join(left).strip()) != response or not right.strip():
            raise DataError(f"The formula {text!r} should look like {example}.")
        formula = _right_side(_tokens(right), names)
        if response:
            formula = _with_response(formula, parse_expression(left[0], names))
    except DataError:
        _refuse_bare_spaces(text, names)
        raise
    if not takes_kinship and any(term.is_kinship for term in formula.random):
        raise DataError("kinship() belongs in the main formula of MixtureTransformation. Here, write (1 | family).")
    for name in set(formula.ending_columns) & set(formula.covariates):
        raise DataError(
            f"{name!r} is the outcome, so it cannot be a covariate too. For an effect that changes with time, write"
            " tv(x) in a hazard's formula; the odds models' effects do so already."
        )
    return formula


def _refuse_bare_spaces(text: str, names: Collection[str]) -> None:
    """Name the likeliest reason why a formula could not be read."""
    for name in sorted(names):
        if " " in name.strip() and name in text and f"`{name}`" not in text:
            raise DataError(f"The column name {name!r} has a space. In a formula, put it in backticks: `{name}`.")


def _tokens(text: str) -> list[Token]:
    try:
        tokens = list(tokenize(hidden(text)))
    except FormulaicError as error:
        raise DataError(f"The brackets or quotes do not match in {text.strip()!r}.") from error
    for token in tokens:
        token.token = revealed(token.token)
    depths = [depth for depth, _ in _with_depth(tokens)]
    is_closed = not tokens or depths[-1] + _opens(tokens[-1]) == 0
    if min(depths, default=0) < 0 or not is_closed:
        raise DataError(f"The brackets do not match in {text.strip()!r}.")
    return tokens


def _opens(token: Token) -> bool:
    return token.kind is Token.Kind.CONTEXT and token.token in "(["


def _with_depth(tokens: list[Token]) -> Iterator[tuple[int, Token]]:
    """Yield each token with the number of brackets around it. A bracket is not inside itself."""
    depth = 0
    for token in tokens:
        if token.kind is Token.Kind.CONTEXT and not _opens(token):
            depth -= 1
        yield depth, token
        if _opens(token):
            depth += 1


def _is_operator(token: Token, symbol: str) -> bool:
    # The tokenizer runs adjacent operators together, as in "~-".
    return token.kind is Token.Kind.OPERATOR and symbol in token.token


def _is_sign(token: Token) -> bool:
    return token.kind is Token.Kind.OPERATOR and token.token in ("+", "-")


def _sides(text: str) -> list[str]:
    """Cut a formula at each tilde."""
    tildes = [text.index("~", token.source_start) for token in _tokens(text) if _is_operator(token, "~")]
    starts = [0, *(tilde + 1 for tilde in tildes)]
    return [text[start:end] for start, end in zip(starts, [*tildes, len(text)])]


def _with_response(formula: Formula, response: Expression) -> Formula:
    if interval := response.call_of("Interval"):
        arguments = _arguments(interval, _INTERVAL_ARGUMENTS)
        if arguments is None:
            raise DataError(f"Write Interval(left, right) or Interval(left, right, status); found {response.label}.")
        ends = [response.part(node) for node in arguments]
        return replace(formula, response=ends, is_survival=True, is_interval=True)
    call = response.call_of("Surv")
    if call is None:
        if sum(bool(response.part(node).columns) for node in _added(response.tree)) > 1:
            raise DataError(
                f"The formula has several outcomes, {response.label!r}, and a model takes one. Fit a model for each;"
                f" or, for their sum, write I({response.label})."
            )
        return replace(formula, response=[response])
    arguments = _arguments(call, _SURV_ARGUMENTS)
    if arguments is None:
        raise DataError(
            f"Write Surv(time, event) or Surv(start, stop, event); found {response.label}. For an event that lies"
            " between two times, write Interval(left, right)."
        )
    return replace(formula, response=[response.part(node) for node in arguments], is_survival=True)


def _arguments(call: ast.Call, names: list[str]) -> list[ast.expr] | None:
    """Return a response's two or three arguments, with those given by name in the order of `names`; or else None."""
    by_name = {keyword.arg: keyword.value for keyword in call.keywords}
    arguments = [*call.args, *(by_name[name] for name in names if name in by_name)]
    return arguments if len(arguments) in (2, 3) and not by_name.keys() - names else None


def _added(node: ast.expr) -> list[ast.expr]:
    """Return the operands that a chain of sums and differences adds."""
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return _added(left) + _added(right)
        case ast.BinOp(left, ast.Sub()):
            return _added(left)
    return [node]


def _right_side(tokens: list[Token], known: Collection[str]) -> Formula:
    """Expand the terms, and sort them by kind."""
    tokens, random = _without_random_terms(tokens, known)
    tokens, constant = _without_const(tokens, known)
    terms = _expanded(tokens, known)
    kept = {variable.label for term in terms for variable in term}
    written = [_variable(token, known) for token in tokens if token.kind in _VARIABLE_TOKENS]
    formula = Formula([], [], [], random, removed=[variable for variable in written if variable.label not in kept])
    for term in terms:
        smooth = term[0].call_of("s") if len(term) == 1 else None
        time_varying = term[0].call_of("tv") if len(term) == 1 else None
        strata = term[0].call_of("strata") if len(term) == 1 else None
        offset = term[0].call_of("offset") if len(term) == 1 else None
        if offset:
            if offset.keywords or len(offset.args) != 1:
                raise DataError(f"offset() takes one value, as in offset(log(dose)); found {term[0].label}.")
            formula.offsets.append(term[0].part(offset.args[0]))
        elif smooth:
            formula.smooths.append(_smooth(term[0], smooth))
        elif time_varying:
            formula.time_varying.append(_time_varying(term[0], time_varying))
        elif strata:
            if strata.keywords or not strata.args:
                raise DataError(f"strata() takes variables alone, as in strata(site, sex); found {term[0].label}.")
            formula.strata.extend(term[0].part(node) for node in strata.args)
        else:
            _refuse_special_functions(term)
            formula.terms.append(term)
            if frozenset(variable.label for variable in term) in constant:
                formula.constant.append(term)
    return formula


def _without_const(tokens: list[Token], known: Collection[str]) -> tuple[list[Token], set[frozenset[str]]]:
    """Write each ``+ const(terms)`` as ``+ (terms)``, and return the labels of the variables in each of those terms."""
    unwrapped = []
    constant = set()
    for place, (depth, token) in enumerate(_with_depth(tokens)):
        beside = tokens[max(place - 1, 0) : place] + tokens[place + 1 : place + 2]
        is_summand = depth == 0 and all(_is_sign(other) for other in beside)
        if not (token.kind is Token.Kind.PYTHON and token.token.startswith("const(") and is_summand):
            unwrapped.append(token)
            continue
        inside = _tokens(token.token.removeprefix("const"))
        terms = [term for term in _expanded(inside, known) if term != INTERCEPT] if len(inside) > 2 else []
        if not terms or any(variable.call_of("s") for term in terms for variable in term):
            raise DataError(f"const() takes linear terms, and no smooth or intercept; found {token.token}.")
        constant |= {frozenset(variable.label for variable in term) for term in terms}
        unwrapped += inside
    return unwrapped, constant


def _without_random_terms(tokens: list[Token], known: Collection[str]) -> tuple[list[Token], list[RandomTerm]]:
    """Take out each ``+ (terms | group)``."""
    summands: list[list[Token]] = [[]]
    for depth, token in _with_depth(tokens):
        if depth == 0 and _is_sign(token):
            summands.append([])
        summands[-1].append(token)
    others = []
    random = []
    for summand in summands:
        body = summand[1:] if summand and _is_operator(summand[0], "+") else summand
        if any(_is_operator(token, "|") for token in body):
            random += _random_terms(body, known)
        else:
            others += summand
    return others, random


def _random_terms(tokens: list[Token], known: Collection[str]) -> list[RandomTerm]:
    """Read ``(terms | a / b:c)``, giving a term for each level of the nesting."""
    inside = tokens[1:-1]
    is_bracketed = _opens(tokens[0]) and all(depth > 0 for depth, _ in list(_with_depth(tokens))[1:-1])
    bar = next((place for place, token in enumerate(inside) if token.token in ("|", "||")), 0)
    names = inside[bar + 1 :: 2]
    joins = [token.token for token in inside[bar + 2 :: 2]]
    if is_bracketed and bar and len(names) == 1 and (kinship := _KINSHIP.fullmatch(names[0].token)):
        terms = _right_side(inside[:bar], known)
        return [RandomTerm(terms, (kinship["quoted"] or kinship["bare"],), is_kinship=True)]
    are_columns = len(names) == len(joins) + 1 and all(token.kind is Token.Kind.NAME for token in names)
    if not is_bracketed or not bar or not are_columns or not set(joins) <= {"/", ":"}:
        raise DataError(
            f"Found {_as_written(tokens)!r}. Write a random term in brackets, with columns of ids after the bar: as in"
            " (1 + x | centre), or (1 | centre / id). An odds model takes cluster= and random='~ 1 + x'."
        )
    terms = _right_side(inside[:bar], known)
    columns = tuple(token.token for token in names)
    ends = [place for place, join in enumerate([*joins, "/"], start=1) if join == "/"]
    return [
        RandomTerm(terms, columns[:end], inside[bar].token == "|", columns[:start])
        for start, end in zip([0, *ends], ends)
    ]


def _as_written(tokens: list[Token]) -> str:
    return " ".join(token.token for token in tokens).replace("( ", "(").replace(" )", ")")


def _variable(token: Token, known: Collection[str]) -> Expression:
    return Expression.of_column(token.token) if token.kind is Token.Kind.NAME else parse_expression(token.token, known)


def _expanded(tokens: list[Token], known: Collection[str]) -> list[Term]:
    """Return the terms that formulaic's algebra makes of these tokens. It sees each variable under a plain name."""
    names: dict[str, str] = {}
    variables: dict[str, Expression] = {}
    pieces = []
    for place, token in enumerate(tokens):
        if token.kind in _VARIABLE_TOKENS:
            variable = _variable(token, known)
            name = names.setdefault(variable.label, f"variable_{len(names)}")
            variables[name] = variable
            pieces.append(name)
        elif token.token == ".":
            raise DataError("Write the terms out: '.' for all other columns is not supported.")
        elif token.token == "in":
            _require_nesting(tokens, place)
            # formulaic would add the outer factor as a term of its own, and R does not.
            pieces.append(":")
        else:
            pieces.append(token.token)
    text = " ".join(pieces)
    try:
        _refuse_arithmetic(DefaultFormulaParser().get_ast(text), variables)
        terms = list(formulaic.Formula(text))
    except (FormulaicError, ValueError, TypeError, StopIteration) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(
            f"Could not read the terms {_as_written(tokens)!r}. Check their operators, and put any comparison inside"
            " I(), as in I(age > 60)."
        ) from error
    return [tuple(variables[factor.expr] for factor in term.factors if factor.expr in variables) for term in terms]


def _require_nesting(tokens: list[Token], place: int) -> None:
    """Refuse the ``%in%`` at this place unless one variable follows it, so that it means an interaction."""
    outer = tokens[place + 1 : place + 2]
    if not outer or outer[0].kind not in _VARIABLE_TOKENS or outer[0].token.startswith("c("):
        raise DataError(
            "Among terms, a %in% b nests a in one variable, and is the same as a:b. To ask whether a value is in a set,"
            " write I(a %in% c(1, 2))."
        )


def _refuse_arithmetic(node: ASTNode | Token, variables: dict[str, Expression]) -> None:
    """Refuse powers and numbers that are meant as arithmetic. Among terms, they would silently vanish."""
    if isinstance(node, Token):
        return
    operands = list(node.args)
    if node.operator.symbol in _POWERS:
        base, exponent = operands
        crossed = [term for term in base.to_terms() if any(factor.expr in variables for factor in term.factors)]
        if len(crossed) < 2:
            power = f"{_shown(base, variables)}**{_shown(exponent, variables)}"
            raise DataError(f"Write a power as I({power}). Outside I(), a power only crosses terms, as in (a + b)**2.")
        operands = [base]
    for operand in operands:
        is_number = isinstance(operand, Token) and operand.kind is Token.Kind.VALUE
        if is_number and (operand.token != "1" or node.operator.symbol not in ("+", "-")):
            raise DataError(
                f"{operand.token} is not a term. Write arithmetic inside I(), as in I(x / 10) or I(x - 50)."
            )
        _refuse_arithmetic(operand, variables)


def _shown(node: ASTNode | Token, variables: dict[str, Expression]) -> str:
    if isinstance(node, Token):
        return variables[node.token].label if node.token in variables else node.token
    return "(" + f" {node.operator.symbol} ".join(_shown(operand, variables) for operand in node.args) + ")"


def _refuse_special_functions(variables: Iterable[Expression]) -> None:
    for variable in variables:
        for function in variable.functions():
            if function in _NOT_IN_A_TERM:
                raise DataError(f"{function}() {_NOT_IN_A_TERM[function]}. Found {variable.label!r}.")


def _smooth(term: Expression, call: ast.Call) -> SmoothTerm:
    if len(call.args) != 1:
        raise DataError(f"s() takes one variable, then options by name; found {term.label}.")
    by = None
    options = {}
    for keyword in call.keywords:
        if keyword.arg == "k":
            raise DataError("s() has no option 'k'. knots= counts the interior knots, so mgcv's k=10 is knots=8.")
        if keyword.arg == "bs":
            raise DataError(
                "s() has no option 'bs'. A penalised smooth is mgcv's bs='cr'. For bs='re', write (1 | id), or in an"
                " odds model give cluster=."
            )
        if keyword.arg not in _SMOOTH_OPTIONS:
            raise DataError(f"s() has no option {keyword.arg!r}. {suggestion(keyword.arg, _SMOOTH_OPTIONS)}")
        if keyword.arg == "by":
            by = term.part(keyword.value)
        else:
            options[keyword.arg] = _literal("s", keyword.arg, term.part(keyword.value))
    smooth = SmoothTerm(term.part(call.args[0]), by, options)
    _refuse_special_functions(smooth.expressions)
    return smooth


def _time_varying(term: Expression, call: ast.Call) -> SmoothTerm:
    if len(call.args) != 1:
        raise DataError(f"tv() takes one variable, then options by name; found {term.label}.")
    options = {}
    for keyword in call.keywords:
        if keyword.arg not in _TIME_VARYING_OPTIONS:
            raise DataError(f"tv() has no option {keyword.arg!r}. {suggestion(keyword.arg, _TIME_VARYING_OPTIONS)}")
        options[keyword.arg] = _literal("tv", keyword.arg, term.part(keyword.value))
    variable = term.part(call.args[0])
    _refuse_special_functions([variable])
    return SmoothTerm(variable, None, options)


def _literal(function: str, option: str, value: Expression) -> Json:
    """Return a number, or a list of them in Python's form or as R's ``c(...)``."""
    vector = value.call_of("c")
    try:
        return [ast.literal_eval(node) for node in vector.args] if vector else ast.literal_eval(value.tree)
    except ValueError:
        raise DataError(
            f"Write {option}= in {function}() as a number or a list of numbers; found {value.label}."
        ) from None
