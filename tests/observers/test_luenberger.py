import random

import numpy as np
import pytest
import scipy.linalg
import sympy as sp

import symobs
from tests.support import example, expr, linear, model, random_pair, same

S = sp.Symbol("s")


def _closed_loop(observer):
    plant = observer.model.system
    a, c = (sp.Matrix(part).jacobian(plant.states) for part in (plant.f, plant.h))
    return a - observer.gain * c


def _has_poles(matrix, poles):
    return sp.simplify(matrix.charpoly(S).as_expr(S) - sp.expand(sp.Mul(*(S - pole for pole in poles)))) == 0


def test_ko_hong_has_the_corrected_gain():
    observer = symobs.design(example("ko-hong"), "luenberger")
    assert list(observer.gain) == [4, 3]
    assert same(observer.dynamics.f, ["u1 + 4*(y1 - x2_obs)", "x1_obs - x2_obs + 3*(y1 - x2_obs)"])


def test_the_papers_printed_gain_is_unstable():
    observer = symobs.design(example("ko-hong"), gain="[4; -5]")
    assert (observer.method, observer.poles) == ("luenberger", (2, 2))
    assert "will not converge" in observer.notes[0]


def test_equations_and_matrices_give_the_same_gain():
    typed = model("inputs u|a' = u|b' = (a^2 - b^2)/(a + b)|output y = b|poles -2, -2")
    assert list(symobs.design(typed, "luenberger").gain) == [4, 3]


def test_parameters_and_poles_stay_symbols():
    p, q = sp.symbols("p q")
    observer = symobs.design(model("params a, b, k|A = [0 k; -a -b]|C = [1 0]"), "luenberger", [-p, -q])
    assert same(list(observer.gain), ["p + q - b", "(p - b)*(q - b)/k - a"])
    assert observer.region == (sp.Ne(sp.Symbol("k"), 0),)


@pytest.mark.parametrize("seed", range(25))
def test_any_poles_are_placed_for_any_outputs(seed):
    generator = random.Random(seed)
    size, hidden = generator.randint(1, 5), generator.randint(0, 2)
    a, c, modes = random_pair(generator, size, generator.randint(1, 3), hidden)
    c = c.col_join(c[0, :] - c[-1, :]) if seed % 3 == 0 else c
    pairs = generator.randint(0, size // 2)
    poles = [-1 + side * sp.I for side in (1, -1)] * pairs + [-generator.randint(1, 2) for _ in range(size - 2 * pairs)]
    observer = symobs.design(linear(a, c), "luenberger", poles)
    assert _has_poles(_closed_loop(observer), poles + modes)
    assert sorted(observer.fixed_modes) == sorted(modes)


def test_a_fixed_mode_is_named_and_may_be_listed_among_the_poles():
    system = model("A = [-3 0; 0 1]|C = [0 1]")
    for poles in ([-5], [-3, -5], [-5, -2.9]):
        observer = symobs.design(system, "luenberger", poles)
        assert _has_poles(_closed_loop(observer), [-3, -5])
        assert any("No output sees the mode at -3" in note for note in observer.notes)
    assert "of the 2 given it takes -5" in observer.notes[0]


@pytest.mark.parametrize("method", ["luenberger", "reduced"])
@pytest.mark.parametrize(
    ("text", "mode"),
    [
        ("A = eye(2)|C = [1 1]", "the mode at 1 is unobservable"),
        ("discrete|A = diag(0.5, -1)|C = [1 0]", "the mode at -1 is"),
        ("A = [-1 0 0; 0 0 2; 0 -2 0]|C = [1 0 0]", "the modes at 0-2j and 0\\+2j are"),
        ("params k = 0|A = [0 k; 0 1]|C = [1 0]", "For k = 0: .* the mode at 1"),
    ],
)
def test_a_lasting_hidden_mode_is_the_witness(method, text, mode):
    with pytest.raises(symobs.DesignError, match=mode) as caught:
        symobs.design(model(text), method)
    assert "No observer" in symobs.derive(caught.value.evidence)


def test_a_hidden_mode_of_unknown_sign_is_a_condition():
    observer = symobs.design(model("params a|A = diag(1, -a)|C = [1 0]"), "luenberger")
    assert observer.region == (expr("a > 0"),)
    with pytest.raises(symobs.InputError, match="needs a > 0"):
        symobs.simulate(observer, values={"a": 0})


def test_values_that_break_the_generic_gain_get_their_own():
    observer = symobs.design(model("params k = 0|A = [0 k; 0 -1]|C = [1 0]"), "luenberger", [-4])
    assert (list(observer.gain), observer.fixed_modes, dict(observer.fixed_values)) == ([4, 0], (-1,), {expr("k"): 0})


PLANT = "A = [0 1 0; 0 0 1; -1 -2 -1]|B = [0; 1; 1]|C = [1 1 0; 2 2 0]|D = [1; 3]|signal u1 = sin(t)|initial x1 = 1"


@pytest.mark.parametrize(
    ("arguments", "order"),
    [
        ({"method": "luenberger", "poles": "-1, -2+1j, -2-1j"}, 3),
        ({"method": "reduced", "poles": "-2+1j, -2-1j"}, 2),
        ({"error_matrix": "diag(-1, -2, -3)", "gain": "[1 0; 1 0; 0 1]"}, 3),
        ({"error_matrix": [[-4, 1], [0, -4]]}, 2),
    ],
)
def test_the_error_in_z_follows_exp_f_t(arguments, order):
    observer = symobs.design(model(PLANT), **arguments)
    a, c, t, f = observer.model.A, observer.model.C, observer.tracked, observer.error_matrix
    assert t * a - f * t == observer.gain * c
    assert f.shape == (order, order)
    run = symobs.simulate(observer, times=[0, 1, 30], rtol=1e-11, atol=1e-12)
    error = run.observer_state - np.array(t, dtype=float) @ run.x
    assert error[:, 1] == pytest.approx(scipy.linalg.expm(np.array(f, dtype=float)) @ error[:, 0], abs=1e-9)
    assert np.abs(error[:, 0]).max() > 0.01 > 1e-8 > np.abs(run.estimate - run.x)[:, -1].max()


@pytest.mark.parametrize("seed", range(10))
def test_the_reduced_observer_has_the_least_order(seed):
    generator = random.Random(seed)
    a, c, modes = random_pair(generator, 4, generator.randint(1, 3), seed % 2)
    poles = [-2] * (4 - c.rank())
    observer = symobs.design(linear(a, c), "reduced", poles)
    assert observer.tracked * a - observer.error_matrix * observer.tracked == observer.gain * c
    assert c.col_join(observer.tracked).rank() == a.rows == c.rank() + len(observer.dynamics.states)
    assert _has_poles(observer.error_matrix, poles + modes)


def test_the_sylvester_equation_is_solved_in_symbols():
    observer = symobs.design(model("params a, p|A = [0 1; -a 0]|C = [1 0]"), error_matrix="-p", gain=1)
    assert same(list(observer.tracked), ["p/(a + p**2)", "-1/(a + p**2)"])


@pytest.mark.parametrize("method", ["luenberger", "reduced"])
def test_a_deadbeat_observer_is_exact_after_n_steps(method):
    observer = symobs.design(example("choi-nam"), method, [0, 0])
    error = np.abs((run := symobs.simulate(observer, signals={"u": "sin(t)"})).estimate - run.x)
    assert run.t.tolist() == list(range(11))
    assert error[:, 0].max() > 0.1 > 1e-14 > error[:, 2:].max()


def test_a_nonlinear_plant_is_linearised_on_request_alone():
    system = model("x1' = x2|x2' = -sin(x1) - x2|output y = sin(x1)|at x1 = pi|initial x1 = 3.1|estimate x1 = 3")
    with pytest.raises(symobs.DesignError, match=r"x2 is not linear.*--linearise"):
        symobs.design(system, "luenberger")
    observer = symobs.design(system, "luenberger", [-20, -20], linearise=True)
    assert (observer.model.A.tolist(), list(observer.model.C)) == ([[0, 1], [1, -1]], [-1, 0])
    assert "linearised at x1 = pi" in observer.notes[0]
    assert observer.plant.f == system.f
    run = symobs.simulate(observer, t_end=1)
    assert 1e-7 < np.abs(run.estimate - run.x)[:, -1].max() < 1e-3


@pytest.mark.parametrize(
    ("text", "arguments", "error", "words"),
    [
        ("A = [0 t; 0 0]|C = [1 0]", {"method": "luenberger"}, symobs.DesignError, "use the method 'kalman'"),
        ("A = 1|C = 2", {"method": "reduced"}, symobs.DesignError, "nothing to estimate"),
        ("A = 1", {"method": "luenberger"}, symobs.DesignError, "no outputs"),
        ("A = diag(1, -1)|C = [1 1]", {"error_matrix": -1}, symobs.DesignError, "share the mode at -1"),
        ("A = diag(1, 2, 3)|C = [1 1 1]", {"error_matrix": -1}, symobs.DesignError, "only 2 of the 3 states"),
        ("A = diag(1, 2)|C = [1 1]", {"gain": [1, 2, 3]}, symobs.InputError, "must be 2×1"),
        ("A = diag(1, 2)|C = [1 1]", {"gain": "[1; x1]"}, symobs.InputError, "depends on 'x1'"),
        ("A = diag(1, 2)|C = [1 1]", {"method": "luenberger", "poles": [-1]}, symobs.InputError, "needs 2 poles"),
        ("A = 1|C = 1", {"method": "reduced", "gain": 1}, symobs.InputError, "belongs to the method 'luenberger'"),
        ("A = 1|C = 1", {"gian": 1}, symobs.InputError, "Did you mean 'gain'"),
        ("x' = x^2|output y = x", {"linearise": True}, symobs.InputError, "needs a value for x"),
        ("x' = abs(x)|output y = x|at x = 0", {"linearise": True}, symobs.InputError, "no derivative"),
    ],
)
def test_what_cannot_be_done_is_explained(text, arguments, error, words):
    with pytest.raises(error, match=words):
        symobs.design(model(text), **arguments)


def test_auto_falls_back_on_the_linear_methods():
    assert symobs.design(example("choi-nam")).method == "luenberger"
    assert symobs.design(model("A = diag(1, -1)|C = [1 0]|Q = eye(2)|R = 1")).method == "kalman"
    assert {"luenberger", "reduced", "kalman"} < set(symobs.check(example("ko-hong")).methods)
