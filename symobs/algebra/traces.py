"""Gradients of traces by a matrix."""

from __future__ import annotations

from typing import Any

import sympy as sp

from symobs.errors import InputError


def trace_gradient(expression: Any, matrix: Any) -> Any:
    """The matrix of ∂ expression / ∂X_ij, with the entries of X taken as independent.

    X is a sympy MatrixSymbol, and the expression is a function of traces of sums, products, transposes, inverses and
    whole powers: ∂tr(A X B)/∂X = Aᵀ Bᵀ. A square matrix stands for its trace. X may also be a Matrix of symbols.
    """
    if isinstance(expression, sp.MatrixBase | sp.MatrixExpr):
        if expression.rows != expression.cols:
            raise InputError(f"A trace needs a square matrix, but this is {expression.rows}×{expression.cols}.")
        expression = sp.Trace(expression)
    if not isinstance(expression, sp.Expr):
        raise InputError(f"Expected a sympy expression such as Trace(A*X), but got {expression!r}.")
    if isinstance(matrix, sp.MatrixBase) and all(entry.is_Symbol for entry in matrix):
        if len(set(matrix)) < len(matrix):
            raise InputError("The entries of the matrix must be distinct symbols. Make it symmetric afterwards.")
        return sp.ImmutableMatrix(matrix.applyfunc(expression.doit().diff))
    if not isinstance(matrix, sp.MatrixSymbol):
        raise InputError(f"Expected a MatrixSymbol or a Matrix of symbols to differentiate by, but got {matrix!r}.")
    traces = {trace: sp.Dummy() for trace in expression.atoms(sp.Trace) if trace.has(matrix)}
    outer, originals = expression.xreplace(traces), {dummy: trace for trace, dummy in traces.items()}
    if outer.has(matrix):
        raise InputError(f"{matrix} occurs outside a trace in {expression}. Write it with Trace.")
    total = sp.ZeroMatrix(*matrix.shape)
    for trace in sorted((trace for trace in traces if outer.has(traces[trace])), key=str):
        slope = outer.diff(traces[trace]).xreplace(originals)
        total += slope * _pulled_back(trace.arg, sp.Identity(trace.arg.rows), matrix)
    return total.doit()


def _pulled_back(part: sp.MatrixExpr, weight: sp.MatrixExpr, matrix: sp.MatrixSymbol) -> sp.MatrixExpr:
    """The gradient of tr(weightᵀ part), with the weight held fixed."""
    zero = sp.ZeroMatrix(*matrix.shape)
    if not part.has(matrix):
        return zero
    if part == matrix:
        return weight
    if isinstance(part, sp.Transpose):
        return _pulled_back(part.arg, weight.T, matrix)
    if isinstance(part, sp.MatAdd):
        return sum((_pulled_back(term, weight, matrix) for term in part.args), zero)
    if isinstance(part, sp.Inverse):
        return _pulled_back(part.arg, -part.T * weight * part.T, matrix)
    if isinstance(part, sp.MatPow) and part.exp.is_Integer:
        scale, factors = sp.S.One, [part.base if part.exp > 0 else sp.Inverse(part.base)] * abs(int(part.exp))
    elif isinstance(part, sp.MatMul):
        scale, factors = part.as_coeff_matrices()
    else:
        raise InputError(f"{part} is not made of sums, products, transposes, inverses and whole powers.")
    total = zero
    if scale.has(matrix):
        total += sp.Trace(weight.T * sp.MatMul(*factors)) * trace_gradient(scale, matrix)
    for place, factor in enumerate(factors):
        before = sp.MatMul(sp.Identity(part.rows), *factors[:place]).doit()
        after = sp.MatMul(*factors[place + 1 :], sp.Identity(part.cols)).doit()
        total += _pulled_back(factor, scale * before.T * weight * after.T, matrix)
    return total
