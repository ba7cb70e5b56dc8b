"""The pieces that terminal text is made of."""

from __future__ import annotations

import shutil
import textwrap
from collections.abc import Iterable, Sequence

import sympy as sp

from symobs.analysis.derivation import plain
from symobs.model.writer import text

Lines = list[str]

_WIDEST = 110
_LONGEST_FORMULA = 600
LARGEST_MATRIX = 12
OUTCOMES = {"yes": "holds", "no": "fails", "undecided": "open"}


def wrapped(prose: str, lead: str = "") -> Lines:
    columns = max(min(shutil.get_terminal_size((_WIDEST, 0)).columns, _WIDEST), len(lead) + 30)
    return textwrap.wrap(
        prose,
        columns,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def formula(name: str, value: sp.Basic) -> Lines:
    shown = plain(value)
    if len(shown) > _LONGEST_FORMULA:
        shown = f"{shown[:_LONGEST_FORMULA].rpartition(' ')[0]} … (whole with --json)"
    return wrapped(shown, f"    {name} = ")


def section(title: str, *blocks: Iterable[str]) -> Lines:
    return ["", title, *(line for block in blocks for line in block)]


def sentences(items: Iterable[object]) -> Lines:
    return [line for sentence in items for line in wrapped(str(sentence), "  ")]


def matrix_lines(name: str, matrix: sp.MatrixBase, relation: str = "=") -> Lines:
    """In aligned rows where those fit, and otherwise entry by entry."""
    lead = f"    {name} {relation} "
    if max(matrix.shape) > 2 * LARGEST_MATRIX:
        return [f"{lead}a {matrix.rows}×{matrix.cols} matrix (whole with --json)"]
    if matrix.cols == 1 and len(lead + text(matrix)) <= _WIDEST:
        return [lead + text(matrix)]
    rows = table([[text(entry) for entry in row] for row in matrix.tolist()], "")
    if len(lead) + max(map(len, rows)) + 2 <= _WIDEST:
        rows[-1] += "]"
        return [f"{lead}[{rows[0]}", *(f"{' ' * len(lead)} {row}" for row in rows[1:])]
    if all(entry.is_Number for entry in matrix):
        return wrapped(text(matrix), lead)
    places = [(i, j) for i in range(matrix.rows) for j in range(matrix.cols) if matrix[i, j] != 0]
    entries = (formula(f"{name}({i + 1}{f',{j + 1}' * (matrix.cols > 1)})", matrix[i, j]) for i, j in places)
    zeros = [f"    The other entries of {name} are 0."] * (len(places) < len(matrix))
    return [line for entry in entries for line in entry] + zeros


def table(rows: Sequence[Sequence[str]], lead: str = "  ", labelled: bool = False) -> Lines:
    """Columns to the right; a first column of labels to the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = (
        [c.ljust(w) if labelled and not i else c.rjust(w) for i, (c, w) in enumerate(zip(row, widths, strict=True))]
        for row in rows
    )
    return [lead + "  ".join(row).rstrip() for row in cells]
