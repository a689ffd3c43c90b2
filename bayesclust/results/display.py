"""The text and HTML forms of results."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

MAX_ROWS = 60


def number(value: float) -> str:
    """Return an estimate with three decimals, or three digits if it is very small or large."""
    return "n/a" if pd.isna(value) else format(value, ".3f" if value == 0 or 0.01 <= abs(value) < 1e5 else ".3g")


def _cell(column: str, value: Any) -> str:
    if pd.isna(value):
        return "n/a" if column == "estimate" else ""
    if not isinstance(value, float):
        return str(value)
    if column == "p_value":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if column in ("time", "at", "reference"):
        return f"{value:.6g}"
    formats = {"ess_bulk": ".0f", "r_hat": ".3f", "difference_in_se": "+.2f"}
    return format(value, formats[column]) if column in formats else number(value)


def _formatted(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    shown = table.head(MAX_ROWS)
    cells = pd.DataFrame({column: [_cell(column, value) for value in shown[column]] for column in shown})
    return cells, f"... and {len(table) - MAX_ROWS} more rows" if len(table) > MAX_ROWS else ""


def as_text(title: str, facts: Mapping[str, str], tables: Sequence[pd.DataFrame], notes: Sequence[Any]) -> str:
    """Return a title, labelled facts, tables and warnings as plain text."""
    width = max(map(len, facts), default=0) + 1
    lines = [title]
    for name, fact in facts.items():
        lines.append(
            textwrap.fill(fact, 110, initial_indent=f"  {name + ':':<{width}} ", subsequent_indent=" " * (width + 3))
        )
    for cells, rest in (_formatted(table) for table in tables if len(table)):
        lines += ["", cells.to_string(index=False), *([rest] if rest else [])]
    lines += [""] * bool(notes) + [textwrap.fill(f"Warning: {note}", 110, subsequent_indent="  ") for note in notes]
    return "\n".join(lines)


def as_html(title: str, facts: Mapping[str, str], tables: Sequence[pd.DataFrame], notes: Sequence[Any]) -> str:
    """Return the same as escaped HTML, which takes its colours from the page."""
    parts = [f"<p><strong>{html.escape(title)}</strong></p>"]
    rows = "".join(
        f'<div style="opacity:.7">{html.escape(name)}</div><div>{html.escape(fact)}</div>'
        for name, fact in facts.items()
    )
    parts.append(
        f'<div style="display:grid;grid-template-columns:max-content auto;gap:.1em 1em;margin-bottom:.7em">{rows}</div>'
    )
    style = "border-left:4px solid #E69F00;padding:.2em .7em;margin:.5em 0;max-width:60em"
    parts += [f'<div style="{style}"><strong>Warning:</strong> {html.escape(str(note))}</div>' for note in notes]
    for cells, rest in (_formatted(table) for table in tables if len(table)):
        box = "white-space:nowrap;overflow-x:auto;margin-bottom:1em"
        parts.append(f'<div style="{box}">{cells.to_html(index=False, border=0, escape=True)}{rest}</div>')
    # The classes keep MathJax from reading a label's dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
