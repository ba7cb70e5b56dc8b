import math
import pickle

import mpmath
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import symobs
from symobs.model.functions import substitute
from tests.support import model

PLANT = "params a = 2|inputs u|x1' = 3|x2' = -a*sin(x1)*x2 + u*t|"
PLANT += "output y = x1^2 + 5u, one = 1|signal u = cos(t)|initial x2 = 1"


def test_one_point():
    found, x = symobs.Functions(model(PLANT), values={"a": 4}), [0.5, 2]
    assert found.f(2, x, [3]) == pytest.approx([3, 6 - 8 * np.sin(0.5)])
    assert found.f(2, x)[1] == pytest.approx(2 * np.cos(2) - 8 * np.sin(0.5))
    assert found.h(2, x, 3) == pytest.approx([15.25, 1])
    assert found.A(2, x) == pytest.approx(np.array([[0, 0], [-8 * np.cos(0.5), -4 * np.sin(0.5)]]))
    assert [m(2, x).tolist() for m in (found.B, found.C, found.D)] == [[[0], [2]], [[1, 0], [0, 0]], [[5], [0]]]


@pytest.mark.parametrize("name", "fhABCD")
def test_arrays_broadcast_with_their_constant_entries(name):
    function, generator = getattr(symobs.Functions(model(PLANT)), name), np.random.default_rng(0)
    t, x, u = generator.normal(size=(4, 1)), generator.normal(size=(2, 3)), generator.normal(size=(1, 4, 3))
    found = function(t, x, u)
    assert found.shape == (*function.shape, 4, 3)
    for i, j in np.ndindex(4, 3):
        assert found[..., i, j] == pytest.approx(function(t[i, 0], x[:, j], u[:, i, j]), rel=1e-14)
    assert function(0, [x[0], 1.0]).shape == (*function.shape, 3)


@pytest.mark.parametrize("vectorized", [False, True])
def test_they_fit_solve_ivp(vectorized):
    system = model(PLANT)
    found, run = symobs.Functions(system), symobs.simulate(system, times=[1, 2])
    solved = solve_ivp(
        found.f, (0, 2), [0, 1], "Radau", run.t, vectorized=vectorized, jac=found.A, rtol=1e-9, atol=1e-9
    )
    assert solved.y == pytest.approx(run.x, rel=1e-7)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((0, [1]), "needs 2 rows: x1 and x2"),
        ((0, [1, 2], [1, 2]), "needs 1 row"),
        ((0, "ab"), "numbers"),
        (([1, 2], np.ones((2, 3))), "broadcast"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(symobs.InputError, match=words):
        symobs.Functions(model(PLANT)).f(*arguments)


EVERY_FUNCTION = (
    "params a = 0.3|x' = sin(x)*cos(z) + tan(x/3) + exp(-a*x) + log(2 + z) + sqrt(2 + x) + cbrt(z - 3) + (2 + x)^a"
    "|z' = atan2(x, 2 + z) + asin(x/9) + acos(z/9) + atan(x) + tanh(z) + sinh(x)/cosh(z) + asinh(x) + acosh(3 + z)"
    "|output y = atanh(z/3) + erf(x) + abs(z)*sign(x) + min(x, z, 1) + max(x, 0) + pi*interp1([0 1 2], [0 3 1], x)"
    ", w = piecewise(log(z)^2 + log(z), z > 0, 1/3) + sin(x - 0.5)/(x - 0.5)"
)


@pytest.mark.parametrize("modules", ["numpy", "math", "mpmath", "jax", "scipy", math, ["numpy", "math"]], ids=str)
def test_each_module_gives_what_sympy_does(modules):
    if modules == "jax":
        pytest.importorskip("jax").config.update("jax_enable_x64", True)
    system = model(EVERY_FUNCTION)
    found, (x, z) = pickle.loads(pickle.dumps(symobs.lambdify(system, modules))), system.states
    at = {x: sp.Rational(7, 10), z: sp.Rational(-2, 5), **system.values}
    truth = [float(substitute(item, at)) for item in (*system.f, *system.h)]
    assert np.array([*found.f(0, [0.7, -0.4]), *found.h(0, [0.7, -0.4])], float) == pytest.approx(truth, rel=1e-13)
    assert float(found.h(0, [0.5, -0.4])[1]) == pytest.approx(4 / 3)
    for values, slopes in ((found.f, found.A), (found.h, found.C)):
        ends = [
            [np.array(values(0, [0.7, -0.4] + side * shift), float) for side in (1, -1)] for shift in 1e-6 * np.eye(2)
        ]
        differences = np.array([(above - below) / 2e-6 for above, below in ends]).T
        assert np.array(slopes(0, [0.7, -0.4]), float) == pytest.approx(differences, abs=1e-7)


def test_mpmath_keeps_all_its_digits():
    found = symobs.lambdify(model("params a = 0.1|x' = a*x/3 + pi*x/(1 - exp(-x))"), "mpmath")
    with mpmath.workdps(50):
        for x in map(mpmath.mpf, ("1e-30", "0.01", "2")):
            assert abs(found.f(0, [x])[0] - x / 30 + mpmath.pi * x / mpmath.expm1(-x)) < 1e-45


def test_jax_traces_them():
    jax = pytest.importorskip("jax")
    found, x = symobs.lambdify(model(PLANT), "jax"), jax.numpy.array([0.5, 2.0])
    assert np.allclose(
        jax.jit(jax.jacfwd(found.f, 1))(2.0, x), symobs.Functions(model(PLANT)).A(2, [0.5, 2]), atol=1e-6
    )


def test_a_dictionary_replaces_a_function_and_bad_modules_are_named():
    assert symobs.lambdify(model("x' = sin(x)"), [{"sin": lambda x: 7}, "math"]).f(0, [1]) == [7]
    with pytest.raises(symobs.InputError, match="'fortran' is none of them"):
        symobs.lambdify(model("x' = sin(x)"), "fortran")
    with pytest.raises(symobs.InputError, match="no function sin"):
        symobs.lambdify(model("x' = sin(x)"), {"cos": math.cos}).f(0, [1])


def test_they_are_pickled_after_use_and_are_written_by_sympy(monkeypatch):
    calls, original = [], sp.lambdify
    monkeypatch.setattr(sp, "lambdify", lambda *given, **named: calls.append(given) or original(*given, **named))
    found = symobs.lambdify(model(PLANT))
    before = found.A(1.0, np.ones(2))
    assert np.array_equal(pickle.loads(pickle.dumps(found)).A(1.0, np.ones(2)), before)
    count = len(calls)
    symobs.simulate(model("x' = -x^7 + cos(x)*x^5|output y = x^9|initial x = 1"), 1)
    assert 0 < count < len(calls)


SWING = "inputs u|x1' = x2|x2' = -sin(x1) + u|output y1 = x1, y2 = x2 + x1^2|signal u = cos(t)|initial x1 = 1"
NOISE = "|Q = eye(2)|R = [1 0.3; 0.3 2]|N = [0.1 0; 0 0.2]|P0 = eye(2)"


@pytest.mark.parametrize(
    ("text", "method"),
    [(SWING, "normal-form"), (SWING + NOISE, "ekf"), (SWING.replace(", y2 = x2 + x1^2", ""), "state-affine")],
)
def test_an_observer_in_solve_ivp_follows_the_simulator(text, method):
    observer = symobs.design(model(text), method)
    plant, own, run = symobs.lambdify(observer.plant), symobs.lambdify(observer), symobs.simulate(observer, 2)

    def signals(t, state):
        return [math.cos(t), *plant.h(t, state[:2])]

    def rates(t, state):
        return [*plant.f(t, state[:2]), *own.f(t, state[2:], signals(t, state))]

    end = solve_ivp(rates, (0, 2), [*plant.initial_state, *own.initial_state], rtol=1e-10, atol=1e-10).y[:, -1]
    assert own.h(2, end[2:], signals(2, end)) == pytest.approx(run.estimate[:, -1], abs=1e-6)
    if run.covariance is not None:
        assert own.states[2:] == ("P1_1", "P1_2", "P2_2")
        assert end[4:] == pytest.approx(run.covariance[:, :, -1][np.triu_indices(2)], rel=1e-6)
    shifted = [own.f(2, end[2:] + shift, signals(2, end)) for shift in 1e-7 * np.eye(len(own.states))]
    differences = (np.array(shifted) - own.f(2, end[2:], signals(2, end))).T / 1e-7
    assert own.A(2, end[2:], signals(2, end)) == pytest.approx(differences, abs=1e-4, rel=1e-5)


def test_a_discrete_filter_follows_the_simulator():
    text = "inputs u|x1[k+1] = x1 + x2/9|x2[k+1] = x2 - sin(x1)/9 + u|output y1 = x1, y2 = x2 + x1|signal u = cos(t)"
    observer = symobs.design(model(text + "|initial x1 = 1" + NOISE), "ekf")
    own, run = symobs.lambdify(observer), symobs.simulate(observer, 20, seed=1)
    state = own.initial_state
    for t, signals, estimate in zip(run.t, np.vstack([run.u, run.y]).T, run.estimate.T, strict=True):
        assert own.h(t, state, signals) == pytest.approx(estimate, abs=1e-10)
        state = own.f(t, state, signals)


def test_a_sampled_filter_is_corrected_by_the_outputs_that_are_read():
    text = SWING + "|Q = eye(2)|R = [1 0.3; 0.3 2]|P0 = eye(2)|sample (y1, y2) every 0.5"
    own, state = symobs.lambdify(symobs.design(model(text), "ekf")), [0.0, 0.0, 1.0, 0.0, 1.0]
    assert own.f(0, state, [2, np.nan, np.nan]) == pytest.approx([0, 2, 1, 0, 1])
    assert own.correct(0, state, [0, 4, np.nan]) == pytest.approx([2, 0, 0.5, 0, 1])
    assert own.correct(0, state, [0, 4, 1])[:2] == pytest.approx(np.linalg.solve([[2, 0.3], [0.3, 3]], [4, 1]))


def test_a_serial_observer_is_its_step():
    text = "A = [0 1; -1 0]|C = eye(2)|sample (y1), (y2) every 0.25|initial x1 = 1"
    observer = symobs.design(model(text), "serial")
    own, run = symobs.lambdify(observer), symobs.simulate(observer, times=np.arange(6) / 4)
    state = own.initial_state
    for k, (y, estimate) in enumerate(zip(run.y.T, run.estimate.T, strict=True)):
        assert (own.h(0, state, y), state[-1]) == (pytest.approx(estimate, abs=1e-7), k % 2)
        state = own.f(0, state, y)


def test_what_the_functions_leave_out_is_noted():
    own = symobs.lambdify(symobs.design(model("inputs u|x[k+1] = x/2 + u|output y = x"), "adaptive"))
    assert len(own.inputs) == 4 and "least-squares fit" in own.notes[0]
