"""The Python expressions within a formula, such as ``log(dose)``, and the columns that they use.

A column may have any name, so in the code that is evaluated each is replaced by a placeholder, its *stand-in*. Python's
own tokenizer and syntax tree do the swap, and the label is written from the same tree, with the columns' own names.
"""

import ast
import io
import keyword
import re
import tokenize
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

from bayesclust._problems import DataError
from bayesclust.data.formula.operators import STAND_IN_OPERATORS, AsVectorised
from bayesclust.data.formula.quoting import QUOTED, needs_backticks

# Names that are not read as columns, unless the data have a column so named.
_NAMESPACES = {"np", "contr", "Treatment", "Sum", "Poly", "Helmert", "Diff"}
# R's spellings, with ours.
_FUNCTION_SYNONYMS = {"factor": "C", "as.factor": "C", "as.numeric": "as_numeric", "as.integer": "as_integer"}
_CONSTANT_SYNONYMS = {"TRUE": "True", "FALSE": "False", "Inf": "np.inf"}
# T and F are also common names of columns, so they are constants only as the value of an option.
_OPTION_SYNONYMS = {"T": "True", "F": "False"}


@dataclass(frozen=True)
class Expression:
    """An expression of the data's columns.

    Attributes
    ----------
    code
        Python in which each column goes by its stand-in.
    stand_ins
        Each stand-in with its column, in the order written.
    """

    code: str
    stand_ins: tuple[tuple[str, str], ...]

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """Return the expression that is one column."""
        return cls(_stand_in(0), ((_stand_in(0), name),))

    @property
    def tree(self) -> ast.expr:
        """The code's syntax tree."""
        return ast.parse(self.code, mode="eval").body

    @property
    def columns(self) -> list[str]:
        """The columns used."""
        return [column for _, column in self.stand_ins]

    @property
    def column(self) -> str | None:
        """The column, if the expression is nothing else."""
        return dict(self.stand_ins).get(self.code)

    @cached_property
    def label(self) -> str:
        """The expression as it is shown, with the columns' own names. One that could be misread has backticks."""
        in_expression = self.column is None
        shown = {
            key: f"`{name}`" if needs_backticks(name, in_expression=in_expression) else name
            for key, name in self.stand_ins
        }
        return self._with_names(shown)

    @property
    def as_typed(self) -> str:
        """The expression as a user would write it in a formula, with backticks where a name needs them."""
        return self._with_names({key: name if name.isidentifier() else f"`{name}`" for key, name in self.stand_ins})

    def _with_names(self, name_of_stand_in: dict[str, str]) -> str:
        tree = self.tree
        for name in _names_in(tree):
            name.id = name_of_stand_in.get(name.id, name.id)
        return ast.unparse(tree)

    def call_of(self, function: str) -> ast.Call | None:
        """Return the syntax tree if the whole expression is a call of `function`."""
        tree = self.tree
        return tree if isinstance(tree, ast.Call) and ast.unparse(tree.func) == function else None

    def functions(self) -> list[str]:
        """Return every function called, the outermost first."""
        return [ast.unparse(node.func) for node in ast.walk(self.tree) if isinstance(node, ast.Call)]

    def part(self, node: ast.expr) -> "Expression":
        """Return a branch of the syntax tree as an expression of its own."""
        used = {name.id for name in _names_in(node)}
        return Expression(ast.unparse(node), tuple(pair for pair in self.stand_ins if pair[0] in used))


def columns_in(*expressions: Expression) -> list[str]:
    """Return the columns that any of the expressions uses, each once."""
    return list(dict.fromkeys(column for expression in expressions for column in expression.columns))


def parse_expression(text: str, known: Collection[str]) -> Expression:
    """Read an expression; `known` are the data's column names. Operators mean what they mean in R."""
    backticked: dict[str, str] = {}
    columns = _Columns()

    def as_python(quoted: re.Match[str]) -> str:
        if not quoted[0].startswith("`"):
            return quoted[0]
        word = f"backticked_{len(backticked)}"
        backticked[word] = quoted[0][1:-1]
        return f" {word} "

    try:
        code = QUOTED.sub(as_python, text).strip()
        words = _with_percent_operators(_words(code))
        pieces = [_translated(words, place, known, backticked, columns) for place in range(len(words))]
        tree = _QuotedColumns(columns).visit(ast.parse(" ".join(pieces), mode="eval").body)
        tree = AsVectorised({word.text for word in words}).visit(tree)
    except (SyntaxError, tokenize.TokenError, IndexError) as error:
        advice = " Write a range such as 1:3 in full, as c(1, 2, 3)." if ":" in text else ""
        raise DataError(f"Could not read {text.strip()!r} as an expression of columns.{advice}") from error
    return Expression(ast.unparse(tree), tuple((stand_in, name) for name, stand_in in columns.stand_ins.items()))


def _stand_in(number: int) -> str:
    return f"column_{number}"


def _names_in(tree: ast.expr) -> Iterator[ast.Name]:
    return (node for node in ast.walk(tree) if isinstance(node, ast.Name))


class _Columns:
    """Hands out a stand-in for each column."""

    def __init__(self) -> None:
        self.stand_ins: dict[str, str] = {}

    def stand_in(self, name: str) -> str:
        return self.stand_ins.setdefault(name, _stand_in(len(self.stand_ins)))


class _QuotedColumns(ast.NodeTransformer):
    """Reads ``Q("name")`` as that column."""

    def __init__(self, columns: _Columns) -> None:
        self._columns = columns

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return ast.Name(self._columns.stand_in(name), ast.Load())
        return self.generic_visit(node)


@dataclass(frozen=True)
class _Word:
    text: str
    is_name: bool


def _words(code: str) -> list[_Word]:
    """Return Python's tokens, but with a dotted name such as ``dose.mg`` or ``visit.1`` as one word."""
    words: list[_Word] = []
    previous_end = None
    for token in tokenize.generate_tokens(io.StringIO(code).readline):
        if not token.string.strip():
            continue
        touches_a_name = bool(words) and words[-1].is_name and token.start == previous_end
        if touches_a_name and (token.type in (tokenize.NAME, tokenize.NUMBER) or token.string == "."):
            words[-1] = _Word(words[-1].text + token.string, True)
        else:
            words.append(_Word(token.string, token.type == tokenize.NAME))
        previous_end = token.end
    return words


def _with_percent_operators(words: list[_Word]) -> list[_Word]:
    """Join the pieces of R's ``%in%``, ``%/%`` and ``%%``."""
    joined: list[_Word] = []
    for word in words:
        joined.append(word)
        for length in (3, 2):
            text = "".join(piece.text for piece in joined[-length:])
            if text in ("%in%", "%/%", "%%"):
                joined[-length:] = [_Word(text, False)]
    return joined


def _translated(
    words: list[_Word], place: int, known: Collection[str], backticked: dict[str, str], columns: _Columns
) -> str:
    """Return one word as Python that can be evaluated."""
    text = words[place].text
    before = words[place - 1].text if place else ""
    after = words[place + 1].text if place + 1 < len(words) else ""
    if not words[place].is_name or before == ".":
        return STAND_IN_OPERATORS.get(text, text)
    if after == "=":
        return text.replace(".", "_")
    if after != "(" and (text in backticked or text in known):
        return columns.stand_in(backticked.get(text, text))
    pieces = text.split(".")
    for length in range(len(pieces) - 1, 0, -1):
        # A column with a method or an accessor, as in dose.mg.round().
        name = ".".join(pieces[:length])
        if name in known and after == "(":
            return ".".join([columns.stand_in(name), *pieces[length:]])
    if after == "(":
        return _FUNCTION_SYNONYMS.get(text, text)
    if keyword.iskeyword(text) or pieces[0] in _NAMESPACES:
        return text
    if before == "=" and text in _OPTION_SYNONYMS:
        return _OPTION_SYNONYMS[text]
    # Any other name is taken for a column, so that a misspelt one is reported as missing.
    return _CONSTANT_SYNONYMS.get(text) or columns.stand_in(text)
