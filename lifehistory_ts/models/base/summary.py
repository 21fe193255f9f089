"""A summary as text, HTML, LaTeX and CSV. Users' names stay text in all four."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 88
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row these would be read as arguments of the line break before them.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def number(value: float, digits: int = 4) -> str:
    """At least `digits` significant digits, without an exponent for everyday sizes."""
    if value == 0:
        return "0"
    if not math.isfinite(value):
        return str(value)
    if not 1e-4 <= abs(value) < 1e8:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def pvalue_text(value: float) -> str:
    return number(value, 2 if value < 0.01 else 3)


def _one_line(text: object) -> str:
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", str(text))


@dataclass(frozen=True)
class Table:
    """Cells of text. The first column labels the rows; a table of facts has no header."""

    title: str
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]

    @classmethod
    def from_frame(cls, title: str, frame: pd.DataFrame) -> Table:
        rows = tuple(
            (_one_line(label), *(_one_line(c) if isinstance(c, str) else number(c) for c in cells))
            for label, *cells in frame.itertuples()
        )
        return cls(title, ("", *map(_one_line, frame.columns)), rows)

    @classmethod
    def from_pairs(cls, title: str, pairs: Sequence[tuple[str, str]]) -> Table:
        return cls(title, (), tuple((_one_line(key), _one_line(text)) for key, text in pairs))

    @property
    def lines(self) -> tuple[tuple[str, ...], ...]:
        return (self.header, *self.rows) if self.header else self.rows


class Summary(statsmodels_summary.Summary):
    """A fit's verdict, tables and notes, as text, HTML, LaTeX or CSV.

    statsmodels' own formats escape too little, so all four are replaced.

    Attributes
    ----------
    tables : list of statsmodels.iolib.table.SimpleTable
        The tables, in the order in which they are printed.
    """

    def __init__(
        self, title: str, verdict: str, tables: Sequence[Table], notes: Sequence[str]
    ) -> None:
        super().__init__()
        self._title, self._verdict, self._tables = title, _one_line(verdict), tuple(tables)
        self._notes = tuple(map(_one_line, notes))
        self.tables = [_SafeTable(table) for table in tables]

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """The summary as plain text.

        Returns
        -------
        str
            What ``print`` shows.
        """
        parts = [self._title, "=" * _WIDTH, textwrap.fill(self._verdict, _WIDTH)]
        parts += [f"\n{_text_table(table)}" for table in self._tables]
        if self._notes:
            parts += ["", "Notes", "-" * _WIDTH]
            parts += [_hanging(f"[{i}] ", note) for i, note in enumerate(self._notes, start=1)]
        return "\n".join(parts + self._extra())

    def as_html(self) -> str:
        """The summary as HTML.

        Returns
        -------
        str
            A fragment to place in a page, as a notebook shows it.
        """
        parts = [f"<h3>{html.escape(self._title)}</h3>"]
        parts += [f"<p><strong>{html.escape(self._verdict)}</strong></p>"]
        parts += map(_html_table, self._tables)
        if self._notes:
            items = "".join(f"<li>{html.escape(note)}</li>\n" for note in self._notes)
            parts.append(f"<p><strong>Notes</strong></p>\n<ol>\n{items}</ol>")
        parts += [f"<p>{html.escape(line)}</p>" for line in self._extra()]
        # These classes keep a notebook's MathJax from reading dollar signs in names.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def as_latex(self) -> str:
        """The summary as LaTeX.

        Returns
        -------
        str
            A fragment that needs no package.
        """
        parts = [rf"\noindent\textbf{{{_latex(self._title)}}}", _latex(self._verdict)]
        parts += map(_latex_table, self._tables)
        if self._notes:
            items = "".join(f"\\item {_latex(note)}\n" for note in self._notes)
            parts.append(f"\\noindent Notes\n\\begin{{enumerate}}\n{items}\\end{{enumerate}}")
        return "\n\n".join([*parts, *map(_latex, self._extra())]) + "\n"

    def as_csv(self) -> str:
        """The summary as comma-separated rows.

        Returns
        -------
        str
            The rows. Text that a spreadsheet would run gets a leading apostrophe.
        """
        rows: list[Sequence[str]] = [[self._title], [self._verdict]]
        for table in self._tables:
            rows += [[], [table.title], *table.lines]
        rows += [[], ["Notes"], *([note] for note in (*self._notes, *self._extra()))]
        return _csv(rows)

    def _extra(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []


class _SafeTable(SimpleTable):
    """One of ``Summary.tables``, for code written against statsmodels."""

    def __init__(self, table: Table) -> None:
        super().__init__([list(line) for line in table.lines], title=table.title)
        self._table = table

    def as_text(self) -> str:
        return _text_table(self._table)

    def as_html(self) -> str:
        return _html_table(self._table)

    def as_latex_tabular(self, center: bool = True) -> str:
        return _latex_table(self._table)

    def as_csv(self) -> str:
        return _csv(self._table.lines)


def _hanging(lead: str, text: str) -> str:
    indent = " " * len(lead)
    return textwrap.fill(
        text, _WIDTH, initial_indent=lead, subsequent_indent=indent, break_on_hyphens=False
    )


def _text_table(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table.lines, strict=True)]
    if not table.header:
        lines = [_hanging(key.ljust(widths[0] + 2), text) for key, text in table.rows]
    else:
        gap = min(4, max(2, (_WIDTH - sum(widths)) // (len(widths) - 1)))
        lines = [
            label.ljust(widths[0])
            + "".join(cell.rjust(w + gap) for cell, w in zip(cells, widths[1:], strict=True))
            for label, *cells in table.lines
        ]
    return "\n".join([table.title, "-" * _WIDTH, *lines])


def _html_table(table: Table) -> str:
    def row(label: str, cells: Sequence[str], tag: str) -> str:
        side = "right" if table.header else "left"
        rest = "".join(f'<{tag} style="text-align:{side}">{html.escape(c)}</{tag}>' for c in cells)
        return f'<tr><th style="text-align:left">{html.escape(label)}</th>{rest}</tr>'

    lines = [row(table.header[0], table.header[1:], "th")] if table.header else []
    lines += [row(label, cells, "td") for label, *cells in table.rows]
    caption = f"<caption>{html.escape(table.title)}</caption>"
    return "\n".join(['<table class="simpletable">', caption, *lines, "</table>"])


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _latex_table(table: Table) -> str:
    columns = "l" + "r" * (len(table.header) - 1) if table.header else r"lp{0.65\linewidth}"
    lines = [" & ".join(map(_latex, line)) + r" \\" for line in table.lines]
    title = rf"\multicolumn{{{len(table.lines[0])}}}{{l}}{{\textbf{{{_latex(table.title)}}}}} \\"
    start = rf"\medskip\noindent{{\small\begin{{tabular}}{{{columns}}}"
    return "\n".join([start, title, r"\hline", *lines, r"\hline", r"\end{tabular}}"])


def _inert(cell: str) -> str:
    is_number = re.fullmatch(r"-(\d+\.?\d*(e[+-]\d+)?|inf)", cell)
    return f"'{cell}" if cell.lstrip().startswith(tuple("=+-@")) and not is_number else cell


def _csv(rows: Sequence[Sequence[str]]) -> str:
    text = io.StringIO()
    # All quoted, so that a semicolon in a name cannot start a cell in another locale.
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows([_inert(cell) for cell in row] for row in rows)
    return text.getvalue()
