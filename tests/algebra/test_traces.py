import random

import pytest
import sympy as sp

import symobs

A, B, X = (sp.MatrixSymbol(name, 2, 2) for name in "ABX")


def test_the_rules_that_the_paper_misprints():
    assert symobs.trace_gradient(sp.Trace(A * X * B), X) == A.T * B.T
    assert symobs.trace_gradient(sp.Trace(A * X.T * B), X) == B * A
    assert symobs.trace_gradient(sp.Trace(A * X * B * X.T), X) == A.T * X * B.T + A * X * B


@pytest.mark.parametrize(
    "expression",
    [
        sp.Trace((A - X * B) * A * (A - X * B).T),
        sp.Trace(A * (X + B).inv() * X.T),
        sp.Trace(3 * X**3 * A) * sp.sin(sp.Trace(X.T * B)),
        sp.Trace(sp.Trace(X * A) * X**-2),
        sp.Trace(A),
    ],
    ids=str,
)
def test_gradients_agree_with_the_entries_own(expression):
    generator, entries = random.Random(0), sp.ImmutableMatrix(2, 2, sp.symbols("x:4"))
    given = {name: sp.ImmutableMatrix(2, 2, lambda *_: generator.randint(1, 9)) for name in (A, B)} | {X: entries}
    point = dict(zip(entries, (2, 3, -1, 5), strict=True))
    whole = expression.xreplace(given).doit()
    found = sp.Matrix(symobs.trace_gradient(expression, X).xreplace(given).doit())
    assert (
        found.subs(point)
        == entries.applyfunc(whole.diff).subs(point)
        == symobs.trace_gradient(whole, entries).subs(point)
    )


def test_a_matrix_outside_a_trace_is_refused():
    with pytest.raises(symobs.InputError, match="outside a trace"):
        symobs.trace_gradient(sp.Determinant(X), X)
