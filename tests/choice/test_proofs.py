"""What each observer says is proved, which method "auto" takes for that, and defaults on the plant's time scale."""

import time

import numpy as np
import pytest
import scipy.signal

import symobs
from symobs import work
from symobs.algebra.field import Field
from tests.support import example, floats, model

SPRING = "x1' = x2|x2' = -2*x1 - x2/2|output y = x1|initial x1 = 1"
CUBIC = "x1' = x2|x2' = -x1 - x2^3|output y = x1|initial x1 = 1"
PENDULUM = "x1' = x2|x2' = -sin(x1)|output y = x1|initial x1 = 1"
BILINEAR = "inputs u|a' = u*b - a^3|b' = 0|output y = a|signal u = sin(t)|initial a = 1, b = 2"
NOISE = "Q = eye(2)/10|R = 0.01"
MOTOR = (
    "inputs v|th' = w|w' = (0.05*i - 0.00001*w - tl)/0.0001|i' = (v - i - 0.05*w)/0.0005|tl' = 0|"
    "output yth = th, yi = i|poles -300, -400, -2500, -500"
)
GLUCOSE = (
    "inputs u, D|G' = -0.028*(G - 81) - X*G + D|X' = -0.025*X + 0.000013*(I - 15)|I' = -0.093*I + u/12|assume G > 0|"
    "output y = G|signal u = 16.7 + 5*sin(0.05*t), D = 3*exp(-0.05*t)|initial G = 200, X = 0.005, I = 40"
)


@pytest.mark.parametrize(
    ("text", "options", "method", "proof"),
    [
        (SPRING, {}, "normal-form", "linear-error"),
        (SPRING, {"poles": [1, -2]}, "normal-form", None),
        (f"{SPRING}|{NOISE}", {}, "kalman", "linear-error"),
        (f"{SPRING}|{NOISE}|poles -3, -4", {}, "normal-form", "linear-error"),
        (f"{PENDULUM}|{NOISE}", {}, "normal-form", "linear-error"),
        (f"{PENDULUM}|at x1 = 0, x2 = 0", {"method": "luenberger", "linearise": True}, "luenberger", None),
        (CUBIC, {}, "lmi", "certificate"),
        (CUBIC, {"rate": 3}, "lmi", "certificate"),
        (CUBIC, {"poles": [-3, -4]}, "high-gain", None),
        (f"{CUBIC}|{NOISE}", {}, "ekf", None),
        (BILINEAR, {}, "state-affine", "excitation"),
        (f"{BILINEAR}|{NOISE}", {}, "state-affine", "excitation"),
    ],
)
def test_the_choice_and_its_proof(text, options, method, proof):
    observer = symobs.design(model(text), **options)
    assert (observer.method, observer.proof) == (method, proof)
    assert (observer.certificate is not None) == (method == "lmi")
    assert "rate" not in options or observer.rate == options["rate"]
    assert (symobs.simulate(observer, 1).error_bound is not None) == (method in ("lmi", "state-affine"))


def test_a_busy_machine_makes_the_same_choice(monkeypatch):
    """The exact form gets a quarter of the limit in counted work, and here takes more than that on the clock."""
    system, made = example("lotka-volterra"), Field.__init__
    naps = iter([2.2])
    monkeypatch.setattr(Field, "__init__", lambda *given, **named: time.sleep(next(naps, 0)) or made(*given, **named))
    assert symobs.design(system, time_limit=8).method == "output-transformation"


def test_counted_work_ends_at_the_same_place_each_time():
    def steps():
        done = []

        def loop():
            while True:
                work.count(0.125)
                done.append(None)

        assert work.within(1, loop) is None
        return len(done)

    assert steps() == steps() == 7
    assert work.within_calls(0.01, lambda: [abs_of(k) for k in range(10**7)]) is None
    assert work.within_calls(0.01, lambda: abs_of(-3)) == 3


def abs_of(number):
    return abs(number)


def test_a_slow_plant_gets_slow_poles():
    observer = symobs.design(model(GLUCOSE))
    assert [float(pole) for pole in observer.poles] == [-0.1, -0.15, -0.2]
    run = symobs.simulate(observer, 100)
    errors = np.abs(run.estimate - run.x).max(axis=0)
    assert errors.max() == errors[0] > 100 * errors[-1]


def test_a_linear_plant_is_shown_the_gain_in_its_own_coordinates():
    observer = symobs.design(model("A = [0 100; 1 0]|C = [0 1]|poles -20+10i, -20-10i"))
    assert (list(observer.gain), list(observer.original_gain)) == ([500, 40], [600, 40])
    assert symobs.design(model(PENDULUM)).original_gain is None


def test_two_outputs_give_a_gain_as_quiet_as_scipys():
    observer = symobs.design(model(MOTOR), "luenberger", discretise=0.0001)
    a, c = floats(symobs.discretise(model(MOTOR), 0.0001).A), np.eye(4)[[0, 2]]
    poles = np.exp(-0.0001 * np.array([2500, 500, 400, 300]))

    def speed_noise(gain):
        driven = gain * [0.001, 0.02]
        return np.sqrt(scipy.linalg.solve_discrete_lyapunov(a - gain @ c, driven @ driven.T)[1, 1])

    assert np.sort(np.linalg.eigvals(a - observer.gain_values @ c).real) == pytest.approx(poles, abs=1e-7)
    assert speed_noise(observer.gain_values) < 2 * speed_noise(scipy.signal.place_poles(a.T, c.T, poles).gain_matrix.T)
