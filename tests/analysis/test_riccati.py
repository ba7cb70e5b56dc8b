import json
import random

import numpy as np
import pytest
import scipy.linalg
import sympy as sp

import symobs
from symobs.analysis.riccati import numbers, solution
from tests.riccati_truth import problems, relative_error, true_solution
from tests.support import expr, floats, same

q, r, alpha, period = sp.symbols("q r alpha T", positive=True)
a = sp.Symbol("a")


def _chain(size):
    return sp.Matrix(size, size, lambda i, j: int(j == i + 1)), sp.eye(size)[:1, :]


def test_a_scalar_takes_the_stabilising_root():
    assert same(symobs.solve_riccati(a, 1, q, r).gain[0], a + sp.sqrt(a**2 + q / r))
    unforced = symobs.solve_riccati(a, 1, 0, 1)
    assert [unforced.gain[0].subs(a, value) for value in (-3, 3)] == [0, 6]
    assert unforced.conditions == (sp.Ne(a, 0),)
    assert symobs.solve_riccati(sp.Symbol("a", negative=True), 1, 0, 1).gain[0] == 0


def test_a_chain_of_integrators_is_a_butterworth_filter():
    speed = (q / r) ** sp.Rational(1, 6)
    assert same(list(symobs.solve_riccati(*_chain(3), sp.diag(0, 0, q), r).gain), [2 * speed, 2 * speed**2, speed**3])


def test_the_alpha_beta_filter_has_kalatas_gains():
    found = symobs.solve_riccati([[1, period], [0, 1]], [[1, 0]], q, r, G=[period**2 / 2, period], discrete=True)
    index = 0.75  # T² sqrt(q/r)
    root = (4 + index - np.sqrt(8 * index + index**2)) / 4
    gain = floats(found.filter_gain.subs({period: sp.S.Half, q: 18, r: 2})).ravel()
    assert gain == pytest.approx([1 - root**2, 2 * (1 - root) ** 2 / 0.5])


def test_an_irreducible_cubic_is_solved_by_cardano():
    plant = sp.Matrix([[0, 1, 0], [0, 0, 1], [0, 0, -alpha]])
    found = symobs.solve_riccati(plant, [[1, 0, 0]], sp.diag(0, 0, q), r)
    truth = scipy.linalg.solve_continuous_are(floats(plant.subs(alpha, 2)).T, [[1], [0], [0]], np.diag([0, 0, 5]), 3)
    assert floats(found.covariance.subs({alpha: 2, q: 5, r: 3})) == pytest.approx(truth)


def test_a_small_rational_system_gets_algebraic_numbers():
    plant = np.array([[1, 2, 0, 0], [0, -1, 1, 1], [3, 0, -2, 0], [1, 0, 0, 1]])
    found = symobs.solve_riccati(plant, [[1, 0, 0, 0]], sp.eye(4), 1)
    assert found.route == "algebraic"
    truth = scipy.linalg.solve_continuous_are(plant.T, np.eye(4, 1), np.eye(4), 1)
    assert floats(found.gain).ravel() == pytest.approx(truth[0])
    assert found.gain[0].poly.degree() == 16


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_a_chosen_solution_is_recovered_exactly(seed, discrete):
    """Choose P and a stable closed loop, and work out the A and Q that they solve."""
    generator, size = random.Random(seed), 1 + seed % 4

    def matrix(rows, columns):
        return sp.Matrix(rows, columns, lambda *_: generator.randint(-2, 2))

    root, c, skew = matrix(size, size), matrix(2, size), matrix(size, size)
    p = root * root.T + sp.eye(size)
    if discrete:
        plant = skew / (2 * (1 + sum(map(abs, skew))) * p.trace())
        noise = p - plant * (p.inv() + c.T * c).inv() * plant.T
    else:
        noise = sp.eye(size)
        plant = (skew - skew.T + (p * c.T * c * p - noise) / 2) * p.inv()
    found = symobs.solve_riccati(plant, c, noise, sp.eye(2), discrete=discrete)
    assert (found.route, found.covariance) == ("closed form", p)


@pytest.mark.parametrize(
    ("arguments", "discrete", "words"),
    [
        (([[0, 1], [-(a**2), 0]], [[1, 0]], sp.zeros(2), 1), False, "imaginary axis"),
        (([[0, 1], [-1, 1]], [[1, 0]], sp.zeros(2), 1), True, "unit circle"),
        ((-1, 1, 0, 1), True, "the mode at -1"),
        ((np.diag([1.0, 2.0]), [[1, 0]], np.eye(2), 1), False, "No output sees the mode at 2"),
        (([[0, 1, 0, 0], [-2, 0, 1, 0], [0, 0, 0, 1], [1, 0, -3, 0]], [[1, 0, 0, 0]], sp.zeros(4), 1), False, "axis"),
    ],
)
def test_no_stabilising_solution_is_proved(arguments, discrete, words):
    with pytest.raises(symobs.DesignError, match=words):
        symobs.solve_riccati(*arguments, discrete=discrete)


def test_a_cross_term_can_remove_the_solution():
    with pytest.raises(symobs.DesignError, match="noise that the sensor shows"):
        symobs.solve_riccati(1, 1, 1, 1, N=1)


@pytest.mark.parametrize("tiny", ["1e-20", "1e-60"])
def test_a_pole_next_to_the_boundary_is_resolved(tiny):
    size = expr(tiny)
    found = symobs.solve_riccati(sp.diag(0, 1), [[1, 1]], sp.diag(size**2, 1), 1, numeric=True)
    truth = symobs.solve_riccati(sp.diag(0, 1), [[1, 1]], sp.diag(q, 1), 1).covariance.subs(q, size**2)
    assert found.covariance_values == pytest.approx(floats(truth.evalf(30, maxn=400)), rel=1e-14, abs=0)


def test_a_search_that_does_not_end_falls_back(monkeypatch):
    def endless(*_):
        while True:
            pass

    monkeypatch.setattr(solution, "_SECONDS_FOR_A_SEARCH", 0.05)
    monkeypatch.setattr(solution, "in_radicals", endless)
    monkeypatch.setattr(solution, "in_algebraic_numbers", endless)
    found = symobs.solve_riccati(1, 1, 3, 1)
    assert (found.route, found.gain_values[0, 0]) == ("numeric", 3)
    assert "did not end soon" in str(found)


@pytest.mark.parametrize("numeric", [False, True])
def test_the_published_problems_are_right_to_the_last_digits(benchmark_data, numeric):
    chosen = problems(benchmark_data / "riccati.json")
    assert len(chosen) == len(json.loads((benchmark_data / "riccati.json").read_text())) - 4
    for problem in chosen.values():
        found = symobs.solve_riccati(*problem.arrays, discrete=problem.is_discrete, numeric=numeric)
        assert relative_error(found.covariance_values, true_solution(problem)) < 1e-15


@pytest.mark.parametrize("discrete", [False, True])
def test_a_large_solution_is_the_same_in_either_precision(monkeypatch, discrete):
    generator = np.random.default_rng(0)
    plant, c, root = (generator.normal(size=shape) for shape in ((24, 24), (6, 24), (30, 30)))
    joint = root @ root.T
    given = {"A": plant / 5, "C": c, "Q": joint[:24, :24], "R": joint[24:, 24:], "N": joint[:24, 24:]}
    quick = symobs.solve_riccati(**given, discrete=discrete)
    monkeypatch.setattr(numbers, "_by_newton", lambda _: None)
    slow = symobs.solve_riccati(**given, discrete=discrete)
    for name in ("covariance", "gain", *["filter_gain", "filter_covariance"] * discrete):
        assert getattr(quick, f"{name}_values") == pytest.approx(getattr(slow, f"{name}_values"), rel=1e-15, abs=1e-18)


def test_sizes_are_checked():
    with pytest.raises(symobs.InputError, match="Q must be 2×2"):
        symobs.solve_riccati(np.eye(2), [1, 0], 1, 1)


@pytest.mark.parametrize(("noise", "cross"), [(0, 0), (sp.Rational(1, 4), sp.S.Half)])
def test_an_open_sign_never_picks_one_root_for_all_values(noise, cross):
    found = symobs.solve_riccati(a, 1, noise, 1, N=cross, discrete=True)
    for value in (-3, 0.25, 3):
        truth = scipy.linalg.solve_discrete_are(value, 1, float(noise), 1, s=float(cross))
        assert floats(found.covariance.subs(a, sp.Rational(value))) == pytest.approx(truth, abs=1e-12)


def test_an_open_sign_is_taken_from_the_values_as_a_condition():
    observer = symobs.design(symobs.parse("discrete\nparams a = 0.5\nA = a\nC = 1\nQ = 0\nR = 1"))
    with pytest.raises(symobs.InputError, match="cannot start"):
        symobs.simulate(observer, values={"a": 2})
