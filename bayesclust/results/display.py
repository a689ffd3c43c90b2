"""The text and HTML forms of models and results."""

import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

MAX_ROWS = 60
TEXT_WIDTH = 110
_FORMATS = {
    "time": ".6g",
    "landmark": ".6g",
    "at": ".6g",
    "reference": ".6g",
    "ess_bulk": ".0f",
    "r_hat": ".3f",
    "difference_in_se": "+.2f",
}
_FACTS_STYLE = "display:grid;grid-template-columns:max-content auto;gap:.1em 1em;margin-bottom:.7em"
_WARNING_STYLE = "border-left:4px solid #E69F00;padding:.2em .7em;margin:.5em 0;max-width:60em"
# These classes keep MathJax from reading a label's dollar signs as mathematics.
NOT_MATHEMATICS = "tex2jax_ignore mathjax_ignore"
_TABLE_STYLE = "white-space:nowrap;overflow-x:auto;margin-bottom:1em"


def number(value: float) -> str:
    """Return an estimate with three decimals, or three digits if it is very small or large."""
    if pd.isna(value):
        return "n/a"
    return format(value, ".3f" if value == 0 or 0.01 <= abs(value) < 1e5 else ".3g")


def _cell(column: str, value: object) -> str:
    if pd.isna(value):
        return "n/a" if column == "estimate" else ""
    if not isinstance(value, float):
        return str(value)
    if column == "p_value":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    return format(value, _FORMATS[column]) if column in _FORMATS else number(value)


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    shown = table.head(MAX_ROWS)
    return pd.DataFrame({column: [_cell(column, value) for value in shown[column]] for column in shown})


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
            cells = _cells(table).to_html(index=False, border=0, escape=True)
            parts.append(f'<div style="{_TABLE_STYLE}">{cells}{_rows_left_out(table)}</div>')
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
