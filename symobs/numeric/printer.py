"""Expressions as Python source on floats, for the compiler and for generated code alike."""

from __future__ import annotations

import functools

import sympy as sp
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from symobs.errors import InputError
from symobs.model.functions import KEPT

_NUMPY_NAMES = {"min": "minimum", "max": "maximum", "atan2": "arctan2"}
_NUMPY_NAMES |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_LARGEST_EXACT_INTEGER = 2**53


def as_float(number: sp.Rational) -> float:
    try:
        return float(number.p / number.q)
    except OverflowError:
        raise InputError(f"The number {sp.Float(number, 3)} is too large for floats. Rescale it.") from None


class _Printer(StrPrinter):
    """Symbols print as their names, so the caller must first replace a user's symbols with safe ones."""

    def __init__(self, order: str | None, is_for_kernels: bool) -> None:
        super().__init__({"order": order})
        self._is_for_kernels = is_for_kernels

    def _print_Rational(self, number: sp.Rational) -> str:
        if max(abs(number.p), number.q) < _LARGEST_EXACT_INTEGER:
            return f"{number.p}.0" if number.q == 1 else f"{number.p}.0/{number.q}.0"
        return repr(as_float(number))

    _print_Integer = _print_Zero = _print_Rational

    def _print_Mul(self, product: sp.Mul) -> str:
        coefficient, rest = product.as_coeff_Mul()
        if max(abs(coefficient.p), coefficient.q) < _LARGEST_EXACT_INTEGER:
            return super()._print_Mul(product)
        return f"{self._print(coefficient)}*{self.parenthesize(rest, PRECEDENCE['Mul'])}"

    def _print_Pow(self, power: sp.Pow, rational: bool = False) -> str:
        base, exponent = power.args
        if exponent.is_Integer and exponent > 0:
            factor = self.parenthesize(base, PRECEDENCE["Pow"], strict=False)
            if exponent == 2 or not self._is_for_kernels:
                return f"{factor}**{exponent}"
            return f"({'*'.join([factor] * int(exponent))})" if exponent < 9 else f"np.power({factor}, {exponent}.0)"
        if exponent.is_Rational and exponent < 0:
            return f"(1.0/{self.parenthesize(base**-exponent, PRECEDENCE['Mul'], strict=False)})"
        if exponent is sp.S.Half:
            return f"np.sqrt({self._print(base)})"
        if exponent.is_Rational and exponent.q % 2 == 1:
            size = f"np.power(np.abs({self._print(base)}), {self._print(exponent)})"
            return f"(np.sign({self._print(base)})*{size})" if exponent.p % 2 else size
        return f"np.power({self._print(base)}, {self._print(exponent)})"

    def _print_Function(self, call: sp.Expr) -> str:
        name, arguments = KEPT[type(call)], [self._print(argument) for argument in call.args]
        function = "math.erf" if name == "erf" else f"np.{_NUMPY_NAMES.get(name, name)}"
        if len(arguments) == 1:
            return f"{function}({arguments[0]})"
        return functools.reduce(lambda left, right: f"{function}({left}, {right})", arguments)

    _print_LatticeOp = _print_Function

    def _print_Exp1(self, _: sp.Expr) -> str:
        return "np.e"

    def _print_Pi(self, _: sp.Expr) -> str:
        return "np.pi"


def python_source(expression: sp.Expr, is_for_kernels: bool = False) -> str:
    """It uses the modules `np` and `math`. Odd roots of negative numbers are real."""
    order = "none" if is_for_kernels or sp.count_ops(expression) >= 200 else None
    return _Printer(order, is_for_kernels).doprint(expression)
