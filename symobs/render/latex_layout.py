"""Fitting mathematics to the page: sums break between terms, and other long parts get names."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Collection, Iterator, Sequence

import sympy as sp

from symobs.analysis.derivation import Equation, Notation
from symobs.model.cases import Table
from symobs.model.writer import text
from symobs.render.latex_math import RELATIONS, MathPrinter, character_latex, width

# In ems. The standard classes leave this much beside an equation number, in one column and in two.
_LINE, _COLUMN = 29.0, 19.0
_WIDEST_LEFT_SHARE = 0.31
_WIDEST_INLINE_SHARE = 0.7
_MOST_ROWS = 16
_MOST_COLUMNS = 12
_MOST_POINTS = 60


class Layout:
    """The parts that are named along the way wait in `pending` for their own equations."""

    def __init__(self, taken: Collection[str], two_column: bool) -> None:
        self.taken = taken
        printer = MathPrinter(taken)
        self._latex, printer.table_name = functools.cache(printer.doprint), self._table_name
        self._tables: dict[sp.Tuple, str] = {}
        self._line = _COLUMN if two_column else _LINE
        self._left, self._inline = _WIDEST_LEFT_SHARE * self._line, _WIDEST_INLINE_SHARE * self._line
        self._names: dict[sp.Expr, Notation] = {}
        self.pending: list[Equation] = []

    def inline(self, value: sp.Basic) -> str:
        if isinstance(value, sp.Rel):
            sides = (self._fitted(side, self._inline / (1 + 2 * place)) for place, side in enumerate(value.args))
            return self._latex(value.func(*sides, evaluate=False))
        if isinstance(value, sp.MatrixBase):
            row = self._as_row(value)
            return row if width(row) <= self._inline else self._latex(self._named(value))
        return self._latex(self._fitted(value, self._inline))

    def displayed(self, equations: Sequence[Equation]) -> Iterator[str]:
        """align environments. An equation with a wide left side gets one to itself."""
        single = [part for equation in equations for part in self._entry_by_entry(equation)]
        lefts = [self._latex(self._fitted(equation.left, self._line - 4)) for equation in single]
        for is_wide, group in itertools.groupby(
            zip(lefts, single, strict=True), lambda pair: width(pair[0]) > self._left
        ):
            pairs = list(group)
            for block in [[pair] for pair in pairs] if is_wide else [pairs]:
                room = self._line - 1.5 - max(width(left) for left, _ in block)
                rows = [self._row(left, equation, room) for left, equation in block]
                yield "\\begin{align}\n" + " \\\\\n".join(rows) + "\n\\end{align}"

    def _row(self, left: str, equation: Equation, room: float) -> str:
        relation, right = RELATIONS[equation.relation], equation.right
        opening = f"{left} &{relation} "
        if width(left) > self._left and (isinstance(right, sp.MatrixBase) or width(self._latex(right)) > room):
            opening, room = f"& {left} \\notag \\\\\n&\\quad {relation} ", self._line - 2.5
        lines = [self._matrix(right, room)] if isinstance(right, sp.MatrixBase) else self._lines(right, room)
        return opening + " \\notag \\\\\n&\\qquad ".join(lines)

    def _entry_by_entry(self, equation: Equation) -> list[Equation]:
        """A matrix too large for the page is listed by its nonzero entries."""
        matrix = equation.right
        if not isinstance(matrix, sp.MatrixBase):
            return [equation]
        if (
            matrix.rows <= _MOST_ROWS
            and matrix.cols <= _MOST_COLUMNS
            and self._narrowest(matrix) <= self._line - 1.5 - self._left
        ):
            return [equation]
        name = self._latex(equation.left)
        entries = [
            Equation(Notation(f"({name})_{{{i + 1}{f',{j + 1}' if matrix.cols > 1 else ''}}}"), entry)
            for (i, j), entry in sorted(matrix.todok().items())
        ]
        return [*entries, Equation(Notation(r"\text{other entries}"), sp.S.Zero)]

    def _narrowest(self, matrix: sp.MatrixBase) -> float:
        return 1 + sum(1 + min(2.0, column) for column in self._column_widths(matrix))

    def _column_widths(self, matrix: sp.MatrixBase) -> list[float]:
        return [max(width(self._latex(entry)) for entry in matrix.col(j)) for j in range(matrix.cols)]

    def _as_row(self, column: sp.MatrixBase) -> str:
        entries = r",\; ".join(map(self._latex, column))
        return rf"\left({entries}\right)^{{\mathsf{{T}}}}" if column.rows > 1 else entries

    def _matrix(self, matrix: sp.MatrixBase, room: float) -> str:
        if matrix.cols == 1 and width(self._as_row(matrix)) <= room:
            return self._as_row(matrix)
        widths, allowed = self._column_widths(matrix), room
        while allowed > 2 and 1 + sum(1 + min(column, allowed) for column in widths) > room:
            allowed -= 0.5
        rows = [
            [self._latex(e if width(self._latex(e)) <= allowed else self._named(e)) for e in row]
            for row in matrix.tolist()
        ]
        gap = r" \\[3pt] " if any(r"\frac" in entry for row in rows for entry in row) else r" \\ "
        body = gap.join(" & ".join(row) for row in rows)
        return rf"\left(\begin{{array}}{{{'c' * matrix.cols}}} {body} \end{{array}}\right)"

    def _table_name(self, table: Table) -> str:
        points = sp.Tuple(*table.points)
        if points not in self._tables:
            self._tables[points] = rf"\mathcal{{T}}_{{{len(self._tables) + 1}}}"
            self.pending.append(Equation(Notation(self._tables[points]), points))
        return self._tables[points]

    def _points(self, points: sp.Tuple, room: float) -> list[str]:
        lines = [r"\text{the lines through}"]
        for point in points if len(points) <= _MOST_POINTS else [*points[: _MOST_POINTS - 1], None, points[-1]]:
            latex = r"\dots" if point is None else f"({self._latex(point[0])}, {self._latex(point[1])})"
            if width(rf"{lines[-1]} \, {latex}") > room - 2:
                lines.append("")
            lines[-1] += rf" \, {latex}"
        return lines

    def _lines(self, expression: sp.Expr, room: float) -> list[str]:
        if isinstance(expression, sp.Tuple):
            return self._points(expression, room)
        whole = self._latex(expression)
        if width(whole) <= room or isinstance(expression, Notation):
            return [whole]
        if expression.is_Integer or expression.is_Symbol:
            characters = [character_latex(character) for character in text(expression)]
            count = max(1, int((room - 2) / (0.8 if text(expression).isascii() else 4)))
            pieces = ("".join(characters[start : start + count]) for start in range(0, len(characters), count))
            return [rf"\mathrm{{{piece}}}" for piece in pieces]
        lines, used, room = [""], 0.0, room - 2
        for term in expression.as_ordered_terms():
            is_negative = term.could_extract_minus_sign()
            sign = "- " if is_negative else "+ " if lines[0] else ""
            fitted = self._fitted(-term if is_negative else term, room - 2.5, is_defined=not expression.is_Add)
            latex = sign + (rf"\left({self._latex(fitted)}\right)" if fitted.is_Add else self._latex(fitted))
            if used and used + width(latex) > room:
                lines.append("{}")
                used = 0.0
            lines[-1] += f" {latex}"
            used += width(latex)
        return [line.strip() for line in lines]

    def _fitted(self, expression: sp.Expr, room: float, is_defined: bool = False) -> sp.Expr:
        """The expression with its widest parts named until it fits. One being defined must not be named whole."""
        if width(self._latex(expression)) <= room or isinstance(expression, Notation):
            return expression
        if expression.is_Rational and not expression.is_Integer:
            return self._fitted(sp.Integer(expression.p), room / 2) / self._fitted(sp.Integer(expression.q), room / 2)
        if expression.is_Atom or (not is_defined and (not expression.is_Mul or room < self._left)):
            return self._named(expression)
        parts = list(expression.args)
        for place in sorted(
            range(1 if isinstance(expression, Table) else len(parts)),
            key=lambda place: -width(self._latex(parts[place])),
        ):
            part = parts[place]
            if width(self._latex(part)) > 3 and not isinstance(part, Notation):
                is_power = expression.is_Mul and part.is_Pow and part.exp.is_Integer
                parts[place] = self._named(part.base) ** part.exp if is_power else self._named(part)
                if width(self._latex(expression.func(*parts))) <= room:
                    return expression.func(*parts)
        half = len(parts) // 2
        if half < 2 or isinstance(expression, Table):
            return expression.func(*parts)
        return expression.func(self._named(expression.func(*parts[:half])), self._named(expression.func(*parts[half:])))

    def _named(self, part: sp.Expr) -> Notation:
        if part not in self._names:
            self._names[part] = Notation(rf"\mathcal{{E}}_{{{len(self._names) + 1}}}")
            self.pending.append(Equation(self._names[part], part))
        return self._names[part]
