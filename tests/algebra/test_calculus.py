import random

import pytest
import sympy as sp

import symobs
from tests.support import expr, polynomial, same

X = x1, x2, x3 = sp.symbols("x1:4")
p, q = sp.symbols("p q", positive=True)


def _random_field(generator):
    shapes = [sp.sin, sp.exp, sp.atan, lambda e: 1 / (1 + e**2), lambda e: sp.sqrt(2 + e**2), lambda e: e]
    return sp.Matrix([generator.choice(shapes)(polynomial(generator, X)) * generator.choice(X) for _ in X])


def _agree(ours, theirs):
    point = {x1: sp.Rational(3, 7), x2: sp.Rational(-2, 5), x3: sp.Rational(5, 9)}
    return (sp.Matrix([ours]) - sp.Matrix([theirs])).subs(point).evalf(40).norm() < 1e-25


@pytest.mark.parametrize("seed", range(6))
def test_derivatives_and_brackets_match_their_definitions(seed):
    generator = random.Random(seed)
    f, g, form = (_random_field(generator) for _ in range(3))
    h = sp.Matrix([form[0]])
    once = h.jacobian(X) * f
    bracket = g.jacobian(X) * f - f.jacobian(X) * g
    assert _agree(symobs.lie_derivative(h[0], f, X, order=2), once.jacobian(X) * f)
    assert _agree(symobs.lie_bracket(f, g, X), bracket)
    assert _agree(symobs.ad(f, g, X, order=2), bracket.jacobian(X) * f - f.jacobian(X) * bracket)
    assert _agree(symobs.lie_derivative_of_form(form, f, X), (form.jacobian(X) * f).T + form.T * f.jacobian(X))


def test_the_papers_brackets():
    assert list(symobs.ad([x2, x2 * x3, x2], [0, 1, 0], X)) == [-1, -x3, -1]
    assert list(symobs.ad([x2, x2 * x3, x2], [0, 1, 0], X, order=0)) == [0, 1, 0]


def test_involutivity():
    assert not symobs.is_involutive([[sp.cos(x3), sp.sin(x3), 0], [0, 0, 1]], X)
    rotations = [[x2, -x1, 0], [0, x3, -x2]]
    assert symobs.is_involutive(rotations, X)
    assert symobs.is_involutive(sp.Matrix(rotations).T, X)


@pytest.mark.parametrize(
    "zero",
    [
        "sin(x)**2 + cos(x)**2 - 1",
        "sin(2*x) - 2*sin(x)*cos(x)",
        "cos(x - y) - cos(x)*cos(y) - sin(x)*sin(y)",
        "sin(x) + sin(x + 2*pi/3) + sin(x - 2*pi/3)",
        "sin(40*x) - 2*sin(20*x)*cos(20*x) + sin(x)*(cosh(x)**2 - sinh(x)**2 - 1)",
        "exp(x + y) - exp(x/2)**2*exp(y)",
        "tanh(x) - (exp(2*x) - 1)/(exp(2*x) + 1)",
        "log(x*y) - log(x) - log(y)",
        "x**(y + 1) - x*x**y",
        "(sqrt(x) + 1)*(sqrt(x) - 1) - x + 1",
        "asin(x) + acos(x) - pi/2",
        "Max(x, y) + Min(x, y) - x - y",
    ],
)
def test_hidden_zeros_add_no_rank(zero):
    assert symobs.generic_rank([[1, x1], [1, x1 + expr(zero)]]) == 1
    assert symobs.generic_rank([[1, x1], [1, x1 + expr(zero) + sp.Rational(1, 10**40)]]) == 2


@pytest.mark.parametrize("text", ["sqrt(x**2) - x", "atan(x) + atan(1/x) - pi/2", "Max(x - 1000, 0)"])
def test_a_zero_in_some_regions_only_is_undecided(text):
    with pytest.raises(symobs.UndecidedError, match="differs between regions"):
        symobs.generic_rank([[expr(text)]])


def test_assumptions_choose_the_region():
    assert symobs.generic_rank([[sp.sqrt((p + q) ** 2 - 2 * p * q - q**2) - p]]) == 0


@pytest.mark.parametrize(
    "text",
    ["x1*x2**2 - x3", "sin(x1*x2) + x3*exp(x1)", "atan(x1/x2)", "log(1 + x1**2)*x2", "x1/(x2 + x3)", "x2*erf(x1)"],
)
def test_closed_forms_are_integrated(text):
    function = expr(text)
    found = symobs.integrate_form([function.diff(x) for x in X], X)
    assert all(same((found - function).diff(x), 0) for x in X)


def test_an_integral_is_real_and_continuous():
    assert symobs.integrate_form([1 / sp.cos(x1)], [x1]).subs(x1, 0.3).is_real
    assert same(symobs.integrate_form([1 / (x1**2 + x2)], [x1]).diff(x1), 1 / (x1**2 + x2))
    ramp = symobs.integrate_form([sp.Abs(x1 - 1)], [x1])
    assert ramp.subs(x1, 3) - ramp.subs(x1, 0) == sp.Rational(5, 2)


def test_refusals():
    with pytest.raises(symobs.InputError, match=r"not closed.*-2 at dx1∧dx2"):
        symobs.integrate_form([x2, -x1, 0], X)
    with pytest.raises(symobs.UndecidedError, match="No closed form"):
        symobs.integrate_form([sp.sin(sp.sin(x1))], [x1])
    with pytest.raises(symobs.InputError, match="one entry for each"):
        symobs.lie_bracket([1, 2], [1, 2, 3], X)
    with pytest.raises(symobs.InputError, match="nowhere defined"):
        symobs.generic_rank([[1 / (sp.sin(x1) ** 2 + sp.cos(x1) ** 2 - 1)]])


def test_a_conjugate_that_is_zero_does_not_erase_a_fraction():
    assert symobs.lie_derivative(x1 + sp.asinh(sp.sinh(x1)), [1], [x1]).subs(x1, 0.3).n() == pytest.approx(2)
