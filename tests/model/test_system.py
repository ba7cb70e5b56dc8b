import random

import numpy as np
import pytest
import sympy as sp

import symobs
from tests.support import model

x1, x2, u, a, t = sp.symbols("x1 x2 u a t")


def test_a_system_from_sympy_is_the_typed_one():
    built = symobs.System(
        sp.Matrix([x1, x2]),
        sp.Matrix([x2, -0.1 * a * x1 + u * t]),
        x1,
        inputs=[u],
        values={"a": np.float64(9.81)},
        initial={x1: 1},
        poles=[-1 + 0.5j, -1 - 0.5j],
    )
    text = "params a = 9.81|inputs u|x1' = x2|x2' = -a*x1/10 + u*t|output y = x1|initial x1 = 1|poles -1+.5j, -1-.5j"
    assert built == model(text)
    assert hash(built) == hash(model(text))
    assert built != built.with_values({a: 1})


def test_symbols_keep_their_assumptions():
    x, m = sp.Symbol("x", real=True), sp.Symbol("m", positive=True)
    system = symobs.System([x], [-x / m], [x])
    assert system.parameters == (m,)
    assert "assume m > 0" in str(system)
    assert symobs.parse(str(system)) == system


def test_constants_print_back_beside_names_that_hide_them():
    e, pi = sp.symbols("E pi")
    system = symobs.System([e, pi], [sp.E * pi, sp.pi * e])
    assert symobs.parse(str(system)) == system


def _random_expression(generator, depth):
    if depth == 0:
        return generator.choice([x1, x2, a, sp.Integer(generator.randint(1, 4)), sp.Rational(-2, 3)])
    left, right = (_random_expression(generator, generator.randrange(depth)) for _ in range(2))
    return generator.choice(
        [left + right, left - right, left * right, sp.Mul(-3, left, right), left / (right + x1 + 7), sp.sin(left),
         (left + x1 + 7) ** -2, sp.exp(-left) * right, (x2 + left + 7) ** sp.Rational(-3, 2), x1**-left * right]
    )  # fmt: skip


def test_random_expressions_print_back():
    generator = random.Random(2)
    for _ in range(300):
        system = symobs.System([x1, x2], [_random_expression(generator, 4), x1], parameters=[a])
        assert symobs.parse(str(system)).f == system.f


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"states": [x1, x2], "f": [x2]}, "2 states and 1 expression"),
        ({"states": [x1], "f": ["-x1"]}, "symobs.parse"),
        ({"states": [x1], "f": [sp.Function("g")(x1)]}, "not part of the model language"),
        ({"states": [x1], "f": [sp.I * x1]}, "no finite real value"),
        ({"states": [x1], "f": [float("nan")]}, "no finite real value"),
        ({"states": [x1 + 1], "f": [1]}, "Use a sympy Symbol"),
        ({"states": [x1], "f": [sp.Symbol("x1", real=True)]}, "used twice"),
        ({"states": [x1], "f": [u], "parameters": [a]}, "depends on 'u'"),
        ({"states": [x1], "f": [1], "initial": {"x2": 1}}, "no state 'x2'"),
    ],
)
def test_bad_systems_are_refused(arguments, words):
    with pytest.raises(symobs.ModelError, match=words):
        symobs.System(**arguments)
