"""A table for a paper, and its forms in Markdown, LaTeX, HTML and a spreadsheet."""

import html
import os
import textwrap
import unicodedata
from collections.abc import Callable

import pandas as pd

from bayesclust._options import one_of, whole_number
from bayesclust._paths import path_to_write, replacing
from bayesclust._problems import DataError
from bayesclust.results import display
from bayesclust.results.report.lines import Report
from bayesclust.results.report.side_by_side import warnings_by_source
from bayesclust.results.report.table_cells import Column, columns_of, notes_of

# Every dialect of Markdown knows these escapes and entities.
_MARKDOWN = str.maketrans(
    {symbol: f"\\{symbol}" for symbol in "\\`*_[]{}#"} | {symbol: f"&#{ord(symbol)};" for symbol in "<>&|$~^@"}
)
_LATEX = str.maketrans(
    {symbol: f"\\{symbol}" for symbol in "&%$#_{}"}
    # After a row's end, LaTeX would read these as its options; and it would join two hyphens into a dash.
    | {symbol: f"{{{symbol}}}" for symbol in "[]*-"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\N{MULTIPLICATION SIGN}": r"$\times$",
        "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
        "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
        "\N{GREEK SMALL LETTER MU}": r"$\mu$",
    }
)
_LATEX_NUMBERS = str.maketrans({"-": "$-$", "<": "$<$", ">": "$>$"})
# A spreadsheet's column is this many characters wider than its longest cell.
COLUMN_PADDING = 2


def _on_one_line(text: str) -> str:
    """Return text with a space for each line break or other control character, which no table's cell can hold."""
    return "".join(" " if unicodedata.category(symbol) in ("Cc", "Zl", "Zp") else symbol for symbol in text)


class PaperTable:
    """A formatted table of estimates. Made by a result's ``table``, or a comparison's ``formatted``.

    It prints with its results' warnings, which its other forms leave out. In every form, labels stay plain text.

    Attributes
    ----------
    notes : list of str
        What stands under the table.

    Examples
    --------
    >>> import bayesclust as bc
    >>> fit = bc.MixtureTransformation("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id").fit()
    >>> fit.table(labels={"trt": "Laser"}).to_frame()
        Term Level Events / N Hazard ratio (95% CI)       p
    0  Laser     0  101 / 197         1 (reference)
    1            1   54 / 197     0.46 (0.34, 0.61)  <0.001
    """

    def __init__(self, report: Report, digits: int | None, p_values: bool) -> None:
        digits = None if digits is None else whole_number("digits", digits, 0)
        columns = columns_of(report, digits, one_of("p_values", p_values, [False, True]))
        self._columns = [
            Column(_on_one_line(column.heading), list(map(_on_one_line, column.cells)), column.holds_numbers)
            for column in columns
        ]
        self.notes = notes_of(report, columns)
        self._warnings = warnings_by_source(report.results)

    def _rows(self, text: Callable[[str], str], numbers: Callable[[str], str]) -> list[tuple[str, ...]]:
        """Return the headings and then each row, with `text` and `numbers` each written in a format's own way."""
        columns = [
            [text(column.heading), *map(numbers if column.holds_numbers else text, column.cells)]
            for column in self._columns
        ]
        return list(zip(*columns))

    @property
    def _note(self) -> str:
        return _on_one_line(" ".join(self.notes))

    def to_frame(self) -> pd.DataFrame:
        """Return the cells, as text.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> fit.table().to_frame()["Hazard ratio (95% CI)"].tolist()
        ['0.97 (0.96, 0.98)']
        """
        headings, *rows = self._rows(str, str)
        return pd.DataFrame(rows, columns=list(headings))

    def to_markdown(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the table in Markdown, as Quarto and Pandoc read it.

        Parameters
        ----------
        path
            A file to write it to as well.

        Returns
        -------
        str

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> fit.table().to_markdown().splitlines()[2]
        '| karno | 128 / 137 | 0.97 (0.96, 0.98) | <0.001 |'
        """
        headings, *rows = self._rows(lambda text: text.translate(_MARKDOWN), str)
        rule = ["---:" if column.holds_numbers else ":---" for column in self._columns]
        lines = [f"| {' | '.join(row)} |" for row in (headings, rule, *rows)]
        return _written("\n".join([*lines, "", self._note.translate(_MARKDOWN), ""]), path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        r"""Return the table as a ``tabular`` with its notes. It needs ``\usepackage{booktabs}``.

        Parameters
        ----------
        path
            A file to write it to as well.

        Returns
        -------
        str

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> print(fit.table().to_latex().splitlines()[4])
        karno & 128 / 137 & 0.97 (0.96, 0.98) & $<$0.001 \\
        """
        cells = self._rows(lambda text: text.translate(_LATEX), lambda text: text.translate(_LATEX_NUMBERS))
        headings, *rows = (" & ".join(row) + r" \\" for row in cells)
        alignment = "".join("r" if column.holds_numbers else "l" for column in self._columns)
        lines = [
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\toprule",
            headings,
            r"\midrule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}",
            "",
            rf"{{\footnotesize {self._note.translate(_LATEX)}\par}}",
            "",
        ]
        return _written("\n".join(lines), path)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the table in HTML, which a word processor can open.

        Parameters
        ----------
        path
            A file to write it to as well.

        Returns
        -------
        str

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> "&lt;0.001" in fit.table().to_html()
        True
        """
        sides = ["right" if column.holds_numbers else "left" for column in self._columns]

        def as_row(cells: tuple[str, ...], tag: str) -> str:
            # A heading may take several lines, but an interval must not be broken.
            styles = [f"{side};white-space:nowrap" if (tag, side) == ("td", "right") else side for side in sides]
            tagged = [f'<{tag} style="text-align:{style}">{cell}</{tag}>' for cell, style in zip(cells, styles)]
            return f"<tr>{''.join(tagged)}</tr>"

        headings, *rows = self._rows(html.escape, html.escape)
        lines = [
            f'<table class="{display.NOT_MATHEMATICS}">',
            f"<thead>{as_row(headings, 'th')}</thead>",
            "<tbody>",
            *(as_row(row, "td") for row in rows),
            "</tbody>",
            "</table>",
            f'<p class="{display.NOT_MATHEMATICS}"><small>{html.escape(self._note)}</small></p>',
            "",
        ]
        # A fragment cannot declare its encoding, so it keeps to ASCII.
        return _written("\n".join(lines).encode("ascii", "xmlcharrefreplace").decode(), path)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a workbook, with every cell as text: none is taken for a formula or a date.

        Parameters
        ----------
        path
            The file, whose name ends in ``.xlsx``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> fit.table().to_excel("table.xlsx")
        """
        from openpyxl import Workbook
        from openpyxl.styles import Alignment, Font

        target = path_to_write("path", path)
        if target.suffix.lower() != ".xlsx":
            raise DataError(f"to_excel writes a workbook, so the file's name must end in .xlsx; found {target.name!r}.")
        workbook = Workbook()
        sheet = workbook.active
        rows = self._rows(str, str)
        for row_number, row in enumerate([*rows, (), (self._note,)], start=1):
            for column_number, (text, column) in enumerate(zip(row, self._columns), start=1):
                cell = sheet.cell(row_number, column_number, text)
                cell.data_type = "s"
                cell.number_format = "@"
                cell.font = Font(bold=row_number == 1)
                cell.alignment = Alignment(horizontal="right" if column.holds_numbers else "left")
        for heading, cells in zip(sheet[1], zip(*rows)):
            sheet.column_dimensions[heading.column_letter].width = max(map(len, cells)) + COLUMN_PADDING
        with replacing(target) as temporary:
            workbook.save(temporary)

    def __repr__(self) -> str:
        rows = self._rows(str, str)
        widths = [max(map(len, cells)) for cells in zip(*rows)]
        sides = [">" if column.holds_numbers else "<" for column in self._columns]
        lines = [
            "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths)).rstrip() for row in rows
        ]
        note = textwrap.fill(self._note, display.TEXT_WIDTH)
        return "\n".join([*lines, "", note, *map(display.warning_as_text, self._warnings)])

    def _repr_html_(self) -> str:
        warnings = "".join(map(display.warning_as_html, self._warnings))
        return f'<div class="{display.NOT_MATHEMATICS}">{self.to_html()}{warnings}</div>'


def _written(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        with replacing(path_to_write("path", path)) as temporary:
            temporary.write_text(text, encoding="utf-8")
    return text
