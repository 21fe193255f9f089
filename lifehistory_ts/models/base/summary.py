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

_WIDTH = 88  # characters in a line of text
# The columns of a text table are set as far apart as the width allows, within these limits.
_NARROWEST_GAP = 2
_WIDEST_GAP = 4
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
    """Write at least `digits` significant digits, without an exponent for everyday sizes."""
    if value == 0:
        return "0"
    if not math.isfinite(value):
        return str(value)
    if not 1e-4 <= abs(value) < 1e8:
        return f"{value:.{digits - 1}e}"
    exponent = math.floor(math.log10(abs(value)))
    decimals = max(0, digits - 1 - exponent)
    return f"{value:.{decimals}f}"


def pvalue_text(value: float) -> str:
    """Write a p-value with three significant digits, or with two below 0.01."""
    return number(value, 2 if value < 0.01 else 3)


def _one_line(text: object) -> str:
    """Replace each control character and each kind of line break with a space."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", str(text))


def _cell_text(cell: str | float) -> str:
    if isinstance(cell, str):
        return _one_line(cell)
    return number(cell)


@dataclass(frozen=True)
class Table:
    """A table of text. Its first column labels the rows, and a table of facts has no header."""

    title: str
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]

    @classmethod
    def from_frame(cls, title: str, frame: pd.DataFrame) -> Table:
        """Make a table of the numbers and texts in `frame`, with its index as the first column."""
        header = ("", *map(_one_line, frame.columns))
        rows = []
        for label, *cells in frame.itertuples():
            rows.append((_one_line(label), *map(_cell_text, cells)))
        return cls(title, header, tuple(rows))

    @classmethod
    def from_pairs(cls, title: str, pairs: Sequence[tuple[str, str]]) -> Table:
        """Make a table of facts, each a label and a text."""
        return cls(title, (), tuple((_one_line(key), _one_line(text)) for key, text in pairs))

    @property
    def lines(self) -> tuple[tuple[str, ...], ...]:
        """The header, if there is one, and then the rows."""
        if self.header:
            return (self.header, *self.rows)
        return self.rows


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
        self._title = title
        self._verdict = _one_line(verdict)
        self._tables = tuple(tables)
        self._notes = tuple(map(_one_line, notes))
        self.tables = [_SafeTable(table) for table in tables]

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the summary as plain text.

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
        """Return the summary as HTML.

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
        """Return the summary as LaTeX.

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
        """Return the summary as comma-separated rows.

        Returns
        -------
        str
            The rows. Text that a spreadsheet would run gets a leading apostrophe.
        """
        rows: list[Sequence[str]] = [[self._title], [self._verdict]]
        for table in self._tables:
            rows += [[], [table.title], *table.lines]
        rows += [[], ["Notes"]]
        rows += [[note] for note in (*self._notes, *self._extra())]
        return _csv(rows)

    def _extra(self) -> list[str]:
        """Return the lines that a user has added with statsmodels' `add_extra_txt`."""
        if not self.extra_txt:
            return []
        return self.extra_txt.splitlines()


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
    """Wrap `text` after `lead`, with its later lines indented as far."""
    indent = " " * len(lead)
    return textwrap.fill(
        text, _WIDTH, initial_indent=lead, subsequent_indent=indent, break_on_hyphens=False
    )


def _text_table(table: Table) -> str:
    """Lay a table out as text: facts as wrapped paragraphs, and numbers in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*table.lines, strict=True)]
    label_width, *cell_widths = widths
    lines = [table.title, "-" * _WIDTH]
    if not table.header:
        for label, text in table.rows:
            lines.append(_hanging(label.ljust(label_width + _NARROWEST_GAP), text))
        return "\n".join(lines)

    room_for_each_gap = (_WIDTH - sum(widths)) // len(cell_widths)
    gap = min(_WIDEST_GAP, max(_NARROWEST_GAP, room_for_each_gap))
    for label, *cells in table.lines:
        line = label.ljust(label_width)
        for cell, width in zip(cells, cell_widths, strict=True):
            line += cell.rjust(width + gap)
        lines.append(line)
    return "\n".join(lines)


def _html_table(table: Table) -> str:
    """Lay a table out as HTML. Numbers are aligned to the right, and facts to the left."""
    side = "right" if table.header else "left"

    def row(line: Sequence[str], tag: str) -> str:
        label, *cells = map(html.escape, line)
        rest = "".join(f'<{tag} style="text-align:{side}">{cell}</{tag}>' for cell in cells)
        return f'<tr><th style="text-align:left">{label}</th>{rest}</tr>'

    lines = ['<table class="simpletable">', f"<caption>{html.escape(table.title)}</caption>"]
    if table.header:
        lines.append(row(table.header, "th"))
    lines += [row(line, "td") for line in table.rows]
    lines.append("</table>")
    return "\n".join(lines)


def _latex(text: str) -> str:
    """Escape each character that LaTeX would not print as it stands."""
    return "".join(_LATEX.get(character, character) for character in text)


def _latex_table(table: Table) -> str:
    """Lay a table out as a LaTeX tabular, with its title across the first row."""
    columns = r"lp{0.65\linewidth}"  # for a label and a paragraph
    if table.header:
        columns = "l" + "r" * (len(table.header) - 1)
    lines = [" & ".join(map(_latex, line)) + r" \\" for line in table.lines]
    title = rf"\multicolumn{{{len(table.lines[0])}}}{{l}}{{\textbf{{{_latex(table.title)}}}}} \\"
    start = rf"\medskip\noindent{{\small\begin{{tabular}}{{{columns}}}"
    return "\n".join([start, title, r"\hline", *lines, r"\hline", r"\end{tabular}}"])


def _inert(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    is_negative_number = re.fullmatch(r"-(\d+\.?\d*(e[+-]\d+)?|inf)", cell)  # as -1.5e+09
    if cell.lstrip().startswith(("=", "+", "-", "@")) and not is_negative_number:
        return f"'{cell}"
    return cell


def _csv(rows: Sequence[Sequence[str]]) -> str:
    text = io.StringIO()
    # All quoted, so that a semicolon in a name cannot start a cell in another locale.
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows([_inert(cell) for cell in row] for row in rows)
    return text.getvalue()
