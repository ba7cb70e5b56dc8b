"""Expressions and systems as text in the model language."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from decimal import Context, Decimal
from typing import TYPE_CHECKING, Any

import sympy as sp
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from symobs.model.cases import Case, Table
from symobs.model.functions import KEPT, complex_parts

if TYPE_CHECKING:
    from symobs.model.system import System


class _Printer(StrPrinter):
    def __init__(self, pi: str = "pi") -> None:
        super().__init__()
        self._pi = pi

    def _print_Pow(self, power: sp.Pow, rational: bool = False) -> str:
        return super()._print_Pow(power, rational).replace("**", "^")

    def _print_Float(self, number: sp.Float) -> str:
        return repr(float(number)).removesuffix(".0")

    def _print_Rational(self, number: sp.Rational) -> str:
        return long_decimal(number) or super()._print_Rational(number)

    def _print_Mul(self, product: sp.Mul) -> str:
        coefficient, rest = product.as_coeff_Mul()
        if digits := long_decimal(coefficient):
            factors = self._print(rest)
            is_plain = rest.is_Symbol or rest.is_Function
            return f"{digits}*{factors}" if is_plain else f"{digits}*({factors})"
        factors = sp.Mul.make_args(rest)
        first = next((factor for factor in rest.as_ordered_factors() if not _is_divisor(factor)), None)
        below = [factor for factor in factors if _is_divisor(factor)]
        # Read from the left, 2*(a + b)*c would come back as (2*a + 2*b)*c: equal, but another tree.
        spreads_above = first is not None and first.is_Add and coefficient.is_Rational and coefficient.p != 1
        spreads_below = coefficient.is_Rational and coefficient.q != 1 and any(f.base.is_Add for f in below)
        if (len(factors) > 1 and spreads_above) or spreads_below:
            sign = "-" if coefficient < 0 else ""
            scale = "" if abs(coefficient) == 1 else f"{self._print(abs(coefficient))}*"
            return f"{sign}{scale}({self._print(rest)})"
        return super()._print_Mul(product)

    def _print_Function(self, call: sp.Expr) -> str:
        return f"{KEPT.get(type(call), call.func.__name__)}({self.stringify(call.args, ', ')})"

    def _print_Side(self, side: sp.Expr) -> str:
        return self._print(side.as_case())

    def _print_Case(self, case: Case) -> str:
        parts = [part for branch in case.branches() for part in branch if part is not None]
        return f"piecewise({self.stringify(parts, ', ')})"

    _print_ClosedCase = _print_Case

    def _print_Table(self, table: Table) -> str:
        knots, values = (", ".join(map(self.number, column)) for column in zip(*table.points, strict=True))
        return f"interp1([{knots}], [{values}], {self._print(table.args[0])})"

    def _print_TableSlope(self, table: Table) -> str:
        return self._print(table.as_cases())

    def _print_LatticeOp(self, call: sp.Expr) -> str:
        return self._print_Function(call)

    def _print_Exp1(self, _: sp.Expr) -> str:
        return "exp(1)"

    def _print_Pi(self, _: sp.Expr) -> str:
        return self._pi

    def _print_ImaginaryUnit(self, _: sp.Expr) -> str:
        return "1j"

    def _print_Dummy(self, symbol: sp.Dummy) -> str:
        return symbol.name

    def _print_Relational(self, relation: sp.Rel) -> str:
        operator = "=" if relation.rel_op == "==" else relation.rel_op
        return f"{self._print(relation.lhs)} {operator} {self._print(relation.rhs)}"

    def _print_MatrixBase(self, matrix: sp.MatrixBase) -> str:
        return "[" + "; ".join(self.stringify(row, ", ") for row in matrix.tolist()) + "]"

    def number(self, value: sp.Expr) -> str:
        """Like any expression, but 9.81 rather than 981/100, and 2j rather than 2*1j."""
        if value.has(sp.I):
            real, imaginary = complex_parts(value)
            sign, size = ("-", -imaginary) if imaginary.could_extract_minus_sign() else ("+", imaginary)
            unit = f"{_decimal(size)}j" if _decimal(size) else f"{self.parenthesize(size, PRECEDENCE['Mul'])}*1j"
            if not (real + imaginary).has(sp.I):
                return f"{self.number(real)}{sign}{unit}"
        return _decimal(value) or self.doprint(value)


def _is_divisor(factor: sp.Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.as_coeff_Mul()[0].is_negative)


def long_decimal(value: sp.Expr) -> str:
    """The exact decimal of a rational that came from a float, and is illegible as a fraction; or nothing."""
    if not value.is_Rational or value.q < 10**6 or abs(value.p) < 10**5 or 10**400 % value.q:
        return ""
    return format(Context(prec=900).divide(Decimal(value.p), Decimal(value.q)), "g")


def _decimal(value: sp.Expr) -> str:
    """The exact decimal of a rational that has a short one, or nothing."""
    if not value.is_Rational or 10**20 % value.q or abs(value.p) > 10**20:
        return ""
    return format(Context(prec=50).divide(Decimal(value.p), Decimal(value.q)), "f")


def text(expression: Any) -> str:
    """An expression, a relation or a matrix in the model language."""
    return _Printer().doprint(expression)


def is_short(expression: sp.Basic, longest: int) -> bool:
    """Whether its text has at most that length. A large expression is not printed to find that out."""
    is_large = next(itertools.islice(sp.preorder_traversal(expression), 2 * longest, None), None) is not None
    return not is_large and len(text(expression)) <= longest


def number_text(value: sp.Expr) -> str:
    return _Printer().number(value)


def bindings_text(mapping: Mapping[sp.Symbol, sp.Expr]) -> str:
    return ", ".join(f"{symbol.name} = {number_text(value)}" for symbol, value in mapping.items())


def system_text(system: System) -> str:
    declared = (*system.states, *system.inputs, *system.parameters, *system.outputs)
    printer = _Printer(pi="acos(-1)" if any(symbol.name == "pi" for symbol in declared) else "pi")
    show, number = printer.doprint, printer.number

    def bindings(mapping: Mapping[sp.Symbol, sp.Expr]) -> list[str]:
        return [f"{symbol.name} = {number(value)}" for symbol, value in mapping.items()]

    def statement(keyword: str, items: list[str]) -> list[str]:
        return [f"{keyword} {', '.join(items)}"] if items else []

    values = dict(zip(system.values, bindings(system.values), strict=True))
    lines = [f"system {system.name}"]
    lines += statement("params", [values.get(parameter, parameter.name) for parameter in system.parameters])
    lines += statement("assume", [show(relation) for relation in system.assumptions])
    lines += statement("inputs", [symbol.name for symbol in system.inputs])
    if system.sample_time not in (None, 1):
        lines.append(f"discrete every {number(system.sample_time)}")
    mark = "[k+1]" if system.is_discrete else "'"
    lines += [f"{state.name}{mark} = {show(rate)}" for state, rate in zip(system.states, system.f, strict=True)]
    lines += [f"output {name.name} = {show(value)}" for name, value in zip(system.outputs, system.h, strict=True)]
    for name, period in system.angles.items():
        lines.append(f"angles {name.name}" + ("" if period == 2 * sp.pi else f" every {number(period)}"))
    lines += [f"unit {', '.join(state.name for state in vector)}" for vector in system.unit_vectors]
    lines += [f"{key} = {show(matrix)}" for key, matrix in system.noise.items()]
    if system.sampling:
        groups = zip(system.sampling.groups, system.sampling.times, strict=True)
        readings = ", ".join(f"({', '.join(map(show, group))}) at {number(time)}" for group, time in groups)
        lines.append(f"sample {readings} frame {number(system.sampling.frame)}")
    if system.cost:
        lines.append(f"cost states {show(system.cost['states'])} inputs {show(system.cost['inputs'])}")
    lines += statement("initial", bindings(system.initial))
    lines += statement("at", bindings(system.at))
    lines += statement("signal", bindings(system.signals))
    lines += statement("estimate", bindings(system.estimate))
    lines += statement("poles", [number(pole) for pole in system.poles])
    return "\n".join(lines) + "\n"
