"""The text and HTML forms of models and results."""

import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

MAX_ROWS = 60
TEXT_WIDTH = 110
USUAL_DECIMALS = 3
MOST_DECIMALS = 6
# Numbers outside these sizes are written with an exponent.
SMALLEST = 1e-5
LARGEST = 1e7
_FORMATS = {"ess_bulk": ".0f", "r_hat": ".3f", "difference_in_se": "+.2f"}
# Columns of values that the user chose, and the significant digits that they keep.
_KEYS = ("time", "landmark", "at", "reference")
KEY_DIGITS = 6
# Columns that are as precise as the table's ``se`` says.
_ESTIMATES = ("estimate", "se", "lower", "upper")
_FACTS_STYLE = "display:grid;grid-template-columns:max-content auto;gap:.1em 1em;margin-bottom:.7em"
_WARNING_STYLE = "border-left:4px solid #E69F00;padding:.2em .7em;margin:.5em 0;max-width:60em"
# These classes keep MathJax from reading a label's dollar signs as mathematics.
NOT_MATHEMATICS = "tex2jax_ignore mathjax_ignore"
_PADDED_STYLE = "white-space:pre;font-family:monospace"
_TABLE_STYLE = "white-space:nowrap;overflow-x:auto;margin-bottom:1em"


def number(value: float) -> str:
    """Return an estimate for a sentence: with three decimals, or three digits if it is very small or large."""
    if pd.isna(value):
        return "n/a"
    return format(value, ".3f" if value == 0 or 0.01 <= abs(value) < 1e5 else ".3g")


def evenly(values: pd.Series, errors: pd.Series, missing: str = "") -> list[str]:
    """Return numbers with equal decimals: three, or enough for two digits of the smallest of their `errors`.

    A number that has no error stands for its own.
    """
    numbers = values.to_numpy(float)
    sizes = errors.to_numpy(float)
    sizes = np.abs(np.where(np.isfinite(sizes) & (sizes > 0), sizes, numbers))
    smallest = sizes[sizes >= SMALLEST].min(initial=1.0)
    decimals = int(np.clip(1 - np.floor(np.log10(smallest)), USUAL_DECIMALS, MOST_DECIMALS))
    is_extreme = (np.abs(numbers) >= LARGEST) | ((numbers != 0) & (np.fmax(np.abs(numbers), sizes) < SMALLEST))
    return [
        missing if np.isnan(value) else format(value, f".{decimals}{'e' if needs_exponent else 'f'}")
        for value, needs_exponent in zip(numbers, is_extreme)
    ]


def exactly(values: pd.Series, digits: int, missing: str = "") -> list[str]:
    """Return numbers with the fewest equal decimals that show each to its significant `digits`."""
    written = [np.format_float_positional(value, digits, fractional=False, trim="-") for value in values.dropna()]
    decimals = max((len(text.partition(".")[2]) for text in written), default=0)
    return [missing if np.isnan(value) else f"{value:.{decimals}f}" for value in values]


def _numbers(name: str, values: pd.Series, table: pd.DataFrame) -> list[str]:
    if name == "p_value":
        return ["<0.0001" if value < 1e-4 else f"{value:.4f}" for value in values]
    if name in _FORMATS:
        return [format(value, _FORMATS[name]) for value in values]
    if name in _KEYS:
        return exactly(values, KEY_DIGITS)
    has_errors = name in _ESTIMATES and "se" in table and pd.api.types.is_float_dtype(table["se"])
    return evenly(values, table["se"] if has_errors else values)


def _column(name: str, table: pd.DataFrame) -> list[str]:
    """Return a column's cells. It may mix numbers with text."""
    column = table[name]
    numbers = pd.Series([value if isinstance(value, float) else np.nan for value in column], dtype=float)
    missing = "n/a" if name == "estimate" else ""
    return [
        missing if pd.isna(value) else as_number if isinstance(value, float) else str(value)
        for value, as_number in zip(column, _numbers(name, numbers, table))
    ]


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    shown = table.head(MAX_ROWS)
    return pd.DataFrame({name: _column(name, shown) for name in shown})


def _html_table(cells: pd.DataFrame) -> str:
    """Return the cells as a table. A column that is lined up by trailing spaces keeps them, in a font of one width."""
    styles = [f' style="{_PADDED_STYLE}"' if cells[name].str.endswith(" ").any() else "" for name in cells]
    headings = "".join(f"<th>{html.escape(str(name), quote=False)}</th>" for name in cells)
    rows = [
        "".join(f"<td{style}>{html.escape(cell, quote=False)}</td>" for cell, style in zip(row, styles))
        for row in cells.to_numpy()
    ]
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    head = f"<thead><tr>{headings}</tr></thead>"
    return f'<table class="dataframe" style="text-align:right">{head}<tbody>{body}</tbody></table>'


def _rows_left_out(table: pd.DataFrame) -> str:
    return f"... and {len(table) - MAX_ROWS} more rows" if len(table) > MAX_ROWS else ""


def warning_as_text(warning: object) -> str:
    """Return a warning as it stands under a table."""
    return textwrap.fill(f"Warning: {warning}", TEXT_WIDTH, subsequent_indent="  ")


def warning_as_html(warning: object) -> str:
    """Return the same for a notebook."""
    return f'<div style="{_WARNING_STYLE}"><strong>Warning:</strong> {html.escape(str(warning))}</div>'


@dataclass(frozen=True)
class Page:
    """What is shown: a title, labelled facts, tables, warnings, and paragraphs of `notes` on the tables."""

    title: str
    facts: Mapping[str, str]
    tables: Sequence[pd.DataFrame]
    warnings: Sequence[object]
    notes: Sequence[str] = ()

    def as_text(self) -> str:
        """Return the page as plain text."""
        width = max(map(len, self.facts), default=0) + 1
        lines = [self.title]
        for name, fact in self.facts.items():
            label = f"  {name + ':':<{width}} "
            lines.append(textwrap.fill(fact, TEXT_WIDTH, initial_indent=label, subsequent_indent=" " * len(label)))
        for table in filter(len, self.tables):
            lines += ["", _cells(table).to_string(index=False)]
            if _rows_left_out(table):
                lines.append(_rows_left_out(table))
        if self.notes:
            lines += ["", *(textwrap.fill(note, TEXT_WIDTH, subsequent_indent="  ") for note in self.notes)]
        if self.warnings:
            lines.append("")
        lines += map(warning_as_text, self.warnings)
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the page as escaped HTML, which takes its colours from the notebook."""
        facts = "".join(
            f'<div style="opacity:.7">{html.escape(name)}</div><div>{html.escape(fact)}</div>'
            for name, fact in self.facts.items()
        )
        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>", f'<div style="{_FACTS_STYLE}">{facts}</div>']
        parts += map(warning_as_html, self.warnings)
        for table in filter(len, self.tables):
            parts.append(f'<div style="{_TABLE_STYLE}">{_html_table(_cells(table))}{_rows_left_out(table)}</div>')
        parts += [f'<p style="max-width:60em">{html.escape(note)}</p>' for note in self.notes]
        return f'<div class="{NOT_MATHEMATICS}">{"".join(parts)}</div>'


class Shown(ABC):
    """Something that prints as a page, in a terminal and in a notebook."""

    @abstractmethod
    def _page(self) -> Page:
        """Return what to show."""

    def __repr__(self) -> str:
        return self._page().as_text()

    def _repr_html_(self) -> str:
        return self._page().as_html()
