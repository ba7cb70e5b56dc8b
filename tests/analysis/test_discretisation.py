import random

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import sympy as sp

import symobs
from tests.support import example, expr, floats, linear, model, random_pair, same


def test_the_double_integrator_in_symbols():
    found = symobs.discretise(model("params q, r|A = [0 1; 0 0]|B = [0; 1]|C = [1 0]|Q = diag(0, q)|R = r"), expr("T"))
    assert same([*found.A, *found.B, *found.R], ["1", "T", "0", "1", "T**2/2", "T", "r/T"])
    assert same(list(found.Q), ["q*T**3/3", "q*T**2/2", "q*T**2/2", "q*T"])
    assert found.is_exact
    assert symobs.parse(str(found)) == found.system


@pytest.mark.parametrize("seed", range(12))
def test_the_matrices_are_the_integrals(seed):
    a, c, _ = random_pair(random.Random(seed), 1 + seed % 4, 1)
    g = sp.ones(a.rows, 1)
    found = symobs.discretise(linear(a, c, b=g, noise={"G": g, "Q": 2, "R": 3, "N": 1}), 0.25)

    def integral(function):
        return scipy.integrate.quad_vec(lambda s: function(scipy.linalg.expm(floats(a) * s) @ floats(g)), 0, 0.25)[0]

    assert floats(found.A) == pytest.approx(scipy.linalg.expm(floats(a) / 4), rel=1e-11)
    assert floats(found.B) == pytest.approx(integral(lambda column: column), rel=1e-11)
    assert floats(found.Q) == pytest.approx(integral(lambda column: 2 * column @ column.T), rel=1e-11)
    assert floats(found.N) == pytest.approx(4 * floats(found.B), rel=1e-11)
    assert ("No closed form" in str(found.derivation.summary[0])) != found.is_exact


def test_values_at_which_the_formula_divides_by_zero():
    found = symobs.discretise(model("params a = 0|inputs u|x' = -a*x + u|output y = x"), 2)
    assert (found.B[0], dict(found.fixed_values)) == (2, {expr("a"): 0})


def test_rounding_does_not_make_a_hidden_mode_observable():
    a, c, modes = random_pair(random.Random(4), 4, 1, hidden=1)
    found = symobs.discretise(linear(a, c), 0.1)
    assert not found.is_exact
    (mode,) = symobs.design(found.system, "luenberger").fixed_modes
    assert float(mode) == pytest.approx(np.exp(0.1 * float(modes[0])))


def test_a_period_that_hides_a_mode_is_refused():
    with pytest.raises(symobs.DesignError, match="the mode at -1"):
        symobs.design(model("A = [0 1; -1 0]|C = [1 0]"), discretise="pi")


def test_the_models_poles_are_mapped_and_the_callers_are_not():
    assert symobs.design(example("ko-hong"), "luenberger", discretise=0.5).poles == (sp.exp(-1), sp.exp(-1))
    assert symobs.design(example("ko-hong"), "luenberger", [0, 0], discretise=0.5).poles == (0, 0)


@pytest.mark.parametrize("steady", [False, True])
def test_a_short_period_gives_the_continuous_filter(steady):
    observer = symobs.design(example("ko-hong"), "kalman", discretise=1e-5, steady_state=steady)
    assert observer.gain_values.ravel() / 1e-5 == pytest.approx([4, 2], rel=1e-4)
    truth = [3, 1, 1, 0.5] if steady else [3.218671, 1.027950, 1.027950, 0.473890]
    assert symobs.simulate(observer, times=[1]).covariance.ravel() == pytest.approx(truth, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "period", "words"),
    [
        ("x' = x^2", 1, "Linearise it first"),
        ("x' = sin(t)", 1, "constant system"),
        ("x[k+1] = x", 1, "its own timing"),
        ("x' = x", -1, "must be positive"),
        ("params k|A = [0 1 0; 0 0 1; k 1 0]", 1, "Give a value to k"),
    ],
)
def test_what_cannot_be_discretised(text, period, words):
    with pytest.raises(symobs.InputError, match=words):
        symobs.discretise(model(text), period)


@pytest.mark.parametrize("period", [0.1, 0.2, 0.3])
@pytest.mark.parametrize(
    ("coupling", "method", "words"),
    [
        ("0; 0 0 0 0 1; 1", "luenberger", "unobservable"),
        ("0; 0 0 0 0 1; 1", "kalman", "No output sees"),
        ("1; 0 0 0 0 1; 0", "kalman", "No process noise"),
    ],
)
def test_rounding_does_not_move_a_mode_off_the_unit_circle(period, coupling, method, words):
    plant = f"A = [0 1 0 0 0; 0 0 1 0 0; -1 -2 -1 {coupling[0]} 0{coupling[1:]} 0 0 -1 0]|C = [1 0 0 0 0]"
    with pytest.raises(symobs.DesignError, match=words):
        symobs.design(model(f"{plant}|Q = diag(1, 1, 1, 0, 0)|R = 1"), method, discretise=period)
