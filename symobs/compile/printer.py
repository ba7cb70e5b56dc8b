"""Expressions as source on floats, for the compiler and for generated code alike."""

from __future__ import annotations

import functools

import sympy as sp
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from symobs.errors import InputError
from symobs.model.functions import KEPT

NUMPY_NAMES = {"min": "minimum", "max": "maximum", "atan2": "arctan2"}
NUMPY_NAMES |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_LARGEST_EXACT_INTEGER = 2**53


def as_float(number: sp.Rational) -> float:
    try:
        return float(number.p / number.q)
    except OverflowError:
        raise InputError(f"The number {sp.Float(number, 3)} is too large for floats. Rescale it.") from None


class IfMissing(sp.Function):
    """IfMissing(reading, stand_in, otherwise) is `stand_in` where the reading is NaN."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return IfMissing(self.args[0], int(argindex == 2), int(argindex == 3))


class Printer(StrPrinter):
    """Python with the modules `np` and `math`. Another language overrides the public methods.

    Symbols print as their names, so the caller must first replace a user's symbols with safe ones. Odd roots of
    negative numbers are real.
    """

    def source(self, expression: sp.Expr) -> str:
        self._settings["order"] = "none" if sp.count_ops(expression) >= 200 else None
        return self.doprint(expression)

    def literal(self, number: float) -> str:
        return repr(number)

    def call(self, name: str, *arguments: str) -> str:
        function = "math.erf" if name == "erf" else f"np.{NUMPY_NAMES.get(name, name)}"
        return f"{function}({', '.join(arguments)})"

    def if_positive(self, gap: str, taken: str, otherwise: str) -> str:
        return f"({taken} if {gap} > 0 else {otherwise})"

    def if_missing(self, reading: str, stand_in: str, otherwise: str) -> str:
        return f"({stand_in} if {self.call('isnan', reading)} else {otherwise})"

    def is_fraction(self, number: sp.Rational) -> bool:
        """Whether it is written as its numerator over its denominator, and not as one float."""
        return bool(max(abs(number.p), number.q) < _LARGEST_EXACT_INTEGER)

    def whole_power(self, factor: str, exponent: int) -> str:
        return f"{factor}**{exponent}"

    def multiplied_out(self, factor: str, exponent: int) -> str:
        is_short = exponent < 9 and len(factor) < 200
        return (
            f"({'*'.join([factor] * exponent)})"
            if is_short
            else self.call("power", factor, self.literal(exponent + 0.0))
        )

    def _print_Rational(self, number: sp.Rational) -> str:
        if self.is_fraction(number):
            return "/".join(self.literal(float(part)) for part in (number.p, number.q)[: 1 + (number.q > 1)])
        return self.literal(as_float(number))

    _print_Integer = _print_Zero = _print_Rational

    def _print_Mul(self, product: sp.Mul) -> str:
        coefficient, rest = product.as_coeff_Mul()
        if self.is_fraction(coefficient):
            return super()._print_Mul(product)
        return f"{self._print(coefficient)}*{self.parenthesize(rest, PRECEDENCE['Mul'], strict=True)}"

    def _print_Pow(self, power: sp.Pow, rational: bool = False) -> str:
        base, exponent = power.args
        if exponent.is_Integer and exponent > 0:
            return self.whole_power(self.parenthesize(base, PRECEDENCE["Pow"], strict=False), int(exponent))
        if exponent.is_Rational and exponent < 0:
            return f"({self.literal(1.0)}/{self.parenthesize(base**-exponent, PRECEDENCE['Mul'], strict=False)})"
        if exponent is sp.S.Half:
            return self.call("sqrt", self._print(base))
        if exponent.is_Rational and exponent.q % 2 == 1:
            size = self.call("power", self.call("abs", self._print(base)), self._print(exponent))
            return f"({self.call('sign', self._print(base))}*{size})" if exponent.p % 2 else size
        return self.call("power", self._print(base), self._print(exponent))

    def _print_Function(self, call: sp.Expr) -> str:
        name, arguments = KEPT[type(call)], [self._print(argument) for argument in call.args]
        if len(arguments) == 1:
            return self.call(name, *arguments)
        return functools.reduce(functools.partial(self.call, name), arguments)

    _print_LatticeOp = _print_Function

    def _print_Side(self, side: sp.Expr) -> str:
        return self._print(side.as_case())

    def _print_Case(self, case: sp.Expr) -> str:
        return self.if_positive(*map(self._print, case.args))

    _print_Patched = _print_Case

    def _print_Group(self, group: sp.Expr) -> str:
        return f"({self._print(group.args[0])})"

    def _print_ClosedCase(self, case: sp.Expr) -> str:
        gap, taken, otherwise = case.args
        return self.if_positive(*map(self._print, (-gap, otherwise, taken)))

    def _print_IfMissing(self, call: sp.Expr) -> str:
        return self.if_missing(*map(self._print, call.args))

    def _print_Exp1(self, constant: sp.Expr) -> str:
        return self.literal(float(constant))

    _print_Pi = _print_Exp1


class KernelPrinter(Printer):
    """For kernels, which have the same bits in Python and in machine code."""

    def __init__(self) -> None:
        super().__init__({"order": "none"})

    def whole_power(self, factor: str, exponent: int) -> str:
        return f"{factor}**2" if exponent == 2 else self.multiplied_out(factor, exponent)

    def if_positive(self, gap: str, taken: str, otherwise: str) -> str:
        return f"math.if_positive({gap}, {taken}, {otherwise})"

    def if_missing(self, reading: str, stand_in: str, otherwise: str) -> str:
        return f"math.if_missing({reading}, {stand_in}, {otherwise})"


def kernel_source(expression: sp.Expr) -> str:
    return KernelPrinter().doprint(expression)
