import random

import pytest
import sympy as sp

import symobs
from symobs.analysis.observability.directions import Direction, DirectionSearch
from symobs.analysis.observability.question import Question
from tests.support import disguised, expr, model, same


def _along(direction, function):
    return sum(value * function.diff(name) for name, value in direction.components.items())


def _assert_unseen(system, result):
    """In plain sympy: the directions change no derivative of an output, and no combination."""
    functions, f = [*system.h, *result.combinations], sp.Matrix(system.f)
    for _ in range(3):
        point = {symbol: sp.Rational(7 + i, 17) for i, symbol in enumerate([*system.states, *system.parameters])}
        assert all(abs(_along(d, item).xreplace(point).n(40)) < 1e-30 for d in result.directions for item in functions)
        now = sp.Matrix(functions[: len(system.h)])
        step = dict(zip(system.states, f, strict=True))
        functions = list(now.xreplace(step) if system.is_discrete else now.jacobian(system.states) * f)


@pytest.mark.parametrize(
    ("text", "kinds", "combinations"),
    [
        (
            "params a, b, c, d|x' = x*(a - b*x) - c*x|output y = d*x",
            ["translation", "scaling"],
            ["b*x", "d*x", "a - c"],
        ),
        ("x1' = -x1|x2' = -x2|output y = x1 + 3x2", ["translation"], ["x1 + 3*x2"]),
        ("x1' = x2|x2' = -x1|output y = x1^2 + x2^2", ["general"], ["x1**2 + x2**2"]),
        ("params n, k|x' = -x|output y = k*x^n", ["general"], ["k*x**n"]),
        ("params b, c|x[k+1] = x/2 + b|output y = c*x", ["scaling"], ["x/b", "c*x"]),
        ("params b, c|x' = b*log(6) - x*log(2)|output y = c*x*sin(1)", ["scaling"], ["x/b", "c*x"]),
    ],
    ids=["logistic", "not a symmetry", "rotation", "symbolic weight", "discrete", "in balls"],
)
def test_directions_and_combinations(text, kinds, combinations):
    system = model(text)
    result = symobs.observability(system, "all")
    assert [direction.kind for direction in result.directions] == kinds
    assert len(kinds) == result.dimension - result.rank
    assert same(result.combinations, combinations)
    _assert_unseen(system, result)


@pytest.mark.parametrize("seed", range(5))
def test_a_hidden_state_is_found_behind_a_disguise(seed):
    system = disguised(random.Random(seed), model("x1' = x2|x2' = -x1^2|x3' = x1 - x3|output y = x1"))
    result = symobs.observability(system)
    assert (result.rank, len(result.directions)) == (2, 1)
    _assert_unseen(system, result)


def test_a_wrong_guess_is_not_reported():
    search = DirectionSearch(Question(model("x1' = x2|x2' = 0|x3' = 0|output y = x1")))
    search.offer(Direction("translation", {expr(name): sp.S.One}) for name in ("x1", "x2", "x3"))
    assert [list(direction.components) for direction in search.found] == [[expr("x3")]]


@pytest.mark.parametrize("seed", range(5))
def test_the_kalman_decomposition_recovers_hidden_modes(seed):
    generator = random.Random(seed)
    blocks = sp.Matrix([[0, 1, 0, 0, 0], [-3, 1, 0, 0, 0], [1, 2, -1, 2, 0], [0, 1, -2, -1, 0], [4, 0, 0, 0, -7]])
    change = sp.Matrix(5, 5, lambda i, j: generator.randint(-2, 2) + 9 * (i == j))
    a, b, c = change.inv() * blocks * change, sp.Matrix([1, 0, 2, 0, 1]), sp.Matrix([[1, 0, 0, 0, 0]]) * change
    x, u = sp.Matrix(sp.symbols("x1:6")), sp.Symbol("u")
    found = symobs.observability(symobs.System(x, a * x + b * u, c * x, inputs=[u])).decomposition
    t = found.transformation
    assert (t * a * t.inv(), t * b, c * t.inv()) == (found.A, found.B, found.C)
    assert found.rank == 2 and found.A[:2, 2:].is_zero_matrix and found.C[:, 2:].is_zero_matrix
    assert set(found.modes) == {-7, -1 + 2 * sp.I, -1 - 2 * sp.I}
    assert found.detectable.verdict == "yes"


@pytest.mark.parametrize(
    ("text", "verdict"),
    [
        ("A = diag(1, 0)|C = [1 0]", "no"),
        ("A = diag(1, [0 1; -1 0])|C = [1 0 0]", "no"),
        ("A = diag(1, [0 1 0; 0 0 1; -1 -3 -1])|C = [1 0 0 0]", "yes"),
        ("A = diag(1, [0 1 0; 0 0 1; -4 -3 -1])|C = [1 0 0 0]", "no"),
        ("A = diag(2, 0.5, -0.9, [0 1; -0.9 0.1])|C = [1 0 0 0 0]|discrete", "yes"),
        ("A = diag(2, -1)|C = [1 0]|discrete", "no"),
        ("A = diag(2, -1.5)|C = [1 0]|discrete", "no"),
        ("A = diag(2, [0 1; -1.1 0.1])|C = [1 0 0]|discrete", "no"),
        ("params a|A = diag(1, -a)|C = [1 0]", "undecided"),
        ("params a, b|assume a > 0, b > 0|A = diag(1, [0 1; -a -b])|C = [1 0 0]", "yes"),
        ("params a = -1|A = diag(1, -a)|C = [1 0]", "no"),
    ],
)
def test_detectability(text, verdict):
    assert symobs.observability(model(text)).decomposition.detectable.verdict == verdict


@pytest.mark.parametrize("text", ["x1' = x1^2|x2' = 0", "x1' = t*x1|x2' = 0", "x1' = sign(x1)|x2' = 0"])
def test_other_systems_have_no_decomposition(text):
    assert symobs.observability(model(f"{text}|output y = x1")).decomposition is None


@pytest.mark.parametrize("weight", ["1518*pi", "0.123456789", "sqrt(2)", "0.123456789*x2"])
def test_long_coefficients_give_a_direction_and_no_false_combination(weight):
    system = model(f"x1' = 0|x2' = 0|output y = x1 + {weight}*x2")
    result = symobs.observability(system)
    assert len(result.directions) == 1
    _assert_unseen(system, result)


def test_a_combination_holds_on_every_side_of_a_switch():
    friction = "params F, Fc|x' = v|v' = F - Fc*sign(v)|output y = x"
    assert symobs.observability(model(friction), "all").combinations == ()
    assert symobs.observability(model(f"{friction}|assume v < 0"), "all").combinations == (expr("F + Fc"),)


@pytest.mark.parametrize("rate", ["sqrt(2)", "exp(a)", "sqrt(a)", "max(a, 1)"])
def test_modes_may_hold_calls(rate):
    system = model(f"params a|x1' = 0|x2' = -{rate}*x2|x3' = -a*x3|output y = x1")
    modes = symobs.observability(system).decomposition.modes
    for value in (0.5, 3):
        assert sorted(float(mode.subs("a", value)) for mode in modes) == pytest.approx(
            sorted([-value, float(system.f[1].subs({"a": value, "x2": 1}))])
        )
