import math

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import symobs
from tests.support import example, model

JO_WITH_FEEDTHROUGH = (
    "inputs u|x1' = x2|x2' = x2*x3|x3' = x2|output y1 = x1 + u^2, y2 = x3 - u|signal u = sin(t)"
    "|initial x1 = 0.5, x2 = -0.4, x3 = 0.2"
)


def _error_in_z(observer, run):
    form, count = observer.form, len(observer.filters)
    values = {name: float(value) for name, value in run.system.values.items()}
    transform = sp.lambdify([run.system.time, form.system.states], [z.subs(values) for z in form.transformation])
    filters, own = run.observer_state[:count], run.observer_state[count:]
    estimated = own if observer.inverse else np.array(transform(run.t, own))
    return estimated - np.array(transform(run.t, np.vstack([run.x, filters])))


@pytest.mark.parametrize(
    "text",
    [
        str(example("jo-4-1")),
        str(example("jo-4-2")),
        str(example("van-der-pol")) + "signal u = sin(3t)",
        str(example("unequal-indices")),
        JO_WITH_FEEDTHROUGH,
        "x1' = x2|x2' = -t*x2 - x1|output y = x1|poles -1+2j, -1-2j",
        "x1' = x2|x2' = -x1 - abs(x1)*x2|output y = x1",
        "x1' = x2 + x2^3 + t*x1/9|x2' = -x1/(1 + 3x2^2)|output y = x1|initial x1 = 1",
        "x1' = -x1|x2' = x1^2|output y1 = x1, y2 = x2|poles -1+1j, -1-1j",
    ],
    ids=["jo-4-1", "jo-4-2", "input", "unequal", "feedthrough", "time", "kink", "no inverse", "joined chains"],
)
def test_the_error_in_z_follows_the_matrix_exponential(text):
    observer = symobs.design(model(text))
    run = symobs.simulate(observer, times=np.linspace(0, 4, 41), rtol=1e-11, atol=1e-13)
    error, matrix = _error_in_z(observer, run), np.array(observer.error_matrix, dtype=float)
    assert run.status == "completed"
    assert np.abs(error[:, 0]).max() > 1e-3
    assert np.abs(error - np.array([expm(matrix * t) @ error[:, 0] for t in run.t]).T).max() < 1e-9


def test_a_run_has_one_row_a_state_and_converges():
    run = symobs.simulate(symobs.design(example("jo-4-1")))
    assert run.x.shape == run.estimate.shape == (3, run.t.size)
    assert (run.t[0], run.t[-1]) == (0, 10)
    assert (list(run.x[:, 0]), list(run.estimate[:, 0])) == ([0.5, -0.4, 0.2], [0, 0, 0])
    assert np.array_equal(run.y, run.x[[0, 2]])
    assert np.abs(run.estimate - run.x)[:, -1].max() < 1e-7


@pytest.mark.parametrize("rtol", [1e-6, 1e-9, 1e-12])
def test_a_plant_alone_agrees_with_scipy(rtol):
    times = np.linspace(0.5, 20, 77)
    run = symobs.simulate(
        example("van-der-pol"), times=times, rtol=rtol, atol=rtol, signals={"u": "cos(t)"}, values={"mu": 2}
    )
    reference = solve_ivp(
        lambda t, x: [x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0] + np.cos(t)],
        *((0, 20), [1, 0], "DOP853", times),
        rtol=3e-14,
        atol=1e-15,
    )
    assert run.estimate is None
    assert np.array_equal(run.t, times)
    assert np.allclose(run.u[0], np.cos(times))
    assert np.abs(run.x - reference.y).max() < 200 * rtol


def test_every_function_is_compiled_with_its_real_value():
    cases = {
        "cbrt(-x) + (-x)^(2/3) + (-x)^(-1/3)": -(0.3 ** (1 / 3)) + 0.3 ** (2 / 3) - 0.3 ** (-1 / 3),
        "erf(x) + atan2(x, -1) + asinh(x) + acos(x)": math.erf(0.3)
        + math.atan2(0.3, -1)
        + math.asinh(0.3)
        + math.acos(0.3),
        "min(x, 1, x^2) + max(x, 2) + sign(-x)*abs(x - 1)": 0.09 + 2 - 0.7,
        "10^22*x/(10^22 + x) + 1/3 + 1/x^2/(1 + x) + 2^x": 0.3 + 1 / 3 + 1 / 0.09 / 1.3 + 2**0.3,
        "pi*exp(1)*sqrt(2)/sqrt(x)": math.pi * math.e * math.sqrt(2 / 0.3),
        "7": 7,
    }
    lines = [f"a{i}' = {text}|output y{i} = {text}" for i, text in enumerate(cases)]
    run = symobs.simulate(model("|".join([*lines, "x' = 0", "initial x = 0.3"])), t_end=1)
    assert run.x[:-1, -1] == pytest.approx(list(cases.values()), rel=1e-12)
    assert run.y[:, -1] == pytest.approx(list(cases.values()), rel=1e-12)


@pytest.mark.parametrize(
    ("text", "status", "moment", "words"),
    [
        ("x' = x^2|initial x = 2", "blow-up", 0.5, "plant blows up"),
        ("x' = x^5|initial x = 10", "blow-up", 2.5e-5, "plant blows up"),
        ("x' = exp(x)|initial x = 0", "blow-up", 1, "plant blows up"),
        ("x' = -1/x|initial x = 2", "singular", 2, "x = 0"),
        ("x' = -sqrt(x)|initial x = 1", "singular", 2, "x = 0"),
        ("x' = -1|v' = log(x)|initial x = 3", "singular", 3, "x = 0"),
    ],
)
def test_a_run_that_cannot_go_on_says_when_and_why(text, status, moment, words):
    run = symobs.simulate(model(text))
    assert (run.status, run.t[-1]) == (status, pytest.approx(moment, rel=1e-4))
    assert words in run.message
    assert run.t.size > 50 and np.all(np.diff(run.t) > 0) and np.isfinite(run.x).all()


def test_jo_4_1_blows_up_with_its_observer():
    """With x2 = x3²/2, x3 = 2/(1 − t)."""
    run = symobs.simulate(symobs.design(example("jo-4-1")), initial={"x2": 2, "x3": 2})
    assert (run.status, run.t[-1]) == ("blow-up", pytest.approx(1, rel=1e-6))
    assert run.x[2, :50] == pytest.approx(2 / (1 - run.t[:50]), rel=1e-6)


def test_exponential_growth_is_no_blow_up():
    run = symobs.simulate(symobs.design(model("x1' = x2|x2' = 25x1|output y = x1|initial x1 = 1, x2 = 5")))
    assert (run.status, run.x[0, -1]) == ("completed", pytest.approx(math.exp(50), rel=1e-6))


def test_crossing_the_singular_set_ends_the_run():
    """The plant is smooth, but T = (x1, x1·x2 + …, x3) is singular where x1 = 0."""
    observer = symobs.design(model("x1' = -1|x2' = 0|x3' = x1*x2|output y1 = x1, y2 = x3|initial x1 = 2, x2 = 1"))
    run = symobs.simulate(observer)
    assert (run.status, run.t[-1]) == ("singular", pytest.approx(2, rel=1e-9))
    assert "singular set of the transformation, where x1 = 0" in run.message


def test_a_time_limit_keeps_what_was_computed():
    system = model("x' = cos(t)|z' = 1e9*cos(1e9*t)|initial x = 0")
    run = symobs.simulate(system, t_end=1e4, time_limit=1)
    assert run.status == "time-limit"
    assert run.x[0, -1] == pytest.approx(math.sin(run.t[-1]), rel=1e-6)


def test_the_defaults_are_regular_and_reported():
    text = "inputs u|assume x1 > 100|x1' = x2|x2' = -x2/x1 + u|output y = x1"
    run = symobs.simulate(symobs.design(model(text)), t_end=1)
    assert run.x[0, 0] > 100 and run.estimate[0, 0] > 100
    assert not np.allclose(run.x[:, 0], run.estimate[:, 0])
    assert [note.split()[1] for note in run.notes] == ["signal", "initial", "estimate"]


def test_the_estimate_never_starts_at_the_true_state_unasked():
    observer = symobs.design(model("x1' = x2|x2' = 1|output y = x1|initial x1 = 0"))
    assert symobs.simulate(observer).estimate[:, 0].any()
    assert list(symobs.simulate(observer, estimate={"x2": 3}).estimate[:, 0]) == [0, 3]


@pytest.mark.parametrize(
    ("text", "arguments", "words"),
    [
        ("params a, b|x' = a*x", {}, "needs a value for a\\."),
        ("x' = 1/x|initial x = 0", {}, "needs x != 0"),
        ("assume v > 0|x' = v|v' = 1|initial x = 1", {}, "breaks the assumption v > 0"),
        ("inputs u|x' = 1/u", {}, "not defined for these inputs"),
        ("x' = 1", {"t_end": -1}, "positive"),
        ("x' = 1", {"times": [0, 2, 1]}, "rise"),
        ("x' = 1", {"rtol": 0}, "rtol"),
        ("x' = 1", {"initial": {"z": 1}}, "no state 'z'"),
        ("x' = 1e400", {}, "too large"),
    ],
)
def test_bad_runs_are_refused(text, arguments, words):
    with pytest.raises(symobs.InputError, match=words):
        symobs.simulate(model(text), **arguments)


def test_leaving_an_assumption_ends_the_run():
    """The design took sign(v) for 1. Here v = 5 cos t − 0.3 sin t."""
    observer = symobs.design(model("assume v > 0|x' = v|v' = -x - 0.3*sign(v)|output y = x|initial v = 5"))
    run = symobs.simulate(observer)
    assert (run.status, run.t[-1]) == ("singular", pytest.approx(math.atan(5 / 0.3), rel=1e-5))
    assert "edge of an assumption" in run.message
    assert "Valid while v > 0" in symobs.codegen(observer)["observer.py"]


def test_decaying_towards_an_assumed_bound_does_not():
    assert symobs.simulate(symobs.design(model("assume x > 0|x' = -90x|output y = x"))).status == "completed"


@pytest.mark.parametrize("method", [None, "luenberger", "adaptive"])
def test_a_signal_without_a_value_is_named_and_the_plant_is_not_blamed(method):
    system = model("inputs u|x[k+1] = x/2 + u|output y = x|initial x = 1|signal u = sqrt(5 - t)")
    run = symobs.simulate(symobs.design(system, method) if method else system, 10)
    assert run.status != "completed"
    assert run.message.startswith("The run ended at t = 6: the signal of u has no finite value there.")


def test_an_ensemble_names_a_signal_without_a_value_too():
    system = model("inputs u|x[k+1] = x/2 + u|output y = x|Q = 1|R = 1|signal u = sqrt(5 - t)")
    with pytest.raises(symobs.UndecidedError, match="t = 6: the signal of u has no finite value"):
        symobs.monte_carlo(symobs.design(system, "kalman"), 4, 10, workers=1)
