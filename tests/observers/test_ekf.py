"""The extended Kalman filter, against textbook loops."""

import re

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import symobs
from symobs.algebra.domain import value_at
from symobs.algebra.jacobian import jacobian
from symobs.analysis.derivation import Equation, Notation
from tests.support import example, floats, model

NOISE = "Q = 0.3|R = [0.02 0.005; 0.005 0.05]|P0 = diag(0.5, 0.2)|G = [0.2; 1 + 0.1*x1^2]"
REST = "inputs u|output y1 = sin(x1) + 0.5*u, y2 = x1*x2 + t/10|signal u = cos(t)|initial x1 = 1, x2 = 0.3"
REST += "|estimate x1 = 0.7, x2 = 0.1"
FLOW = f"x1' = x2|x2' = -sin(x1) - 0.2*x2^3 + u*cos(x1) + t/20|{REST}|{NOISE}"
MAP = f"discrete every 0.1|x1[k+1] = x1 + x2/10|x2[k+1] = x2 + (-sin(x1) - 0.2*x2^3 + u*cos(x1) + t/20)/10|{REST}"
Q, R, P0, GUESS = 0.3, np.array([[0.02, 0.005], [0.005, 0.05]]), np.diag([0.5, 0.2]), np.array([0.7, 0.1])
PENDULUM = "x1' = x2|x2' = -k*sin(x1) - c*x2 + u|inputs u|output y = x1|signal u = sin(t)|initial x1 = 1"
TIGHT = {"rtol": 1e-10, "atol": 1e-12}


def f(t, x):
    return np.array([x[1], -np.sin(x[0]) - 0.2 * x[1] ** 3 + np.cos(t) * np.cos(x[0]) + t / 20])


def h(t, x):
    return np.array([np.sin(x[0]) + 0.5 * np.cos(t), x[0] * x[1] + t / 10])


def g(x):
    return np.array([[0.2], [1 + 0.1 * x[0] ** 2]])


def slope(function, t, x):
    return np.array([function(t, x + 1e-30j * step).imag / 1e-30 for step in np.eye(len(x))]).T


def flowed(start, end, x, p):
    def rates(t, s):
        a, p = slope(f, t, s[:2]), s[2:].reshape(2, 2)
        return np.append(f(t, s[:2]), a @ p + p @ a.T + Q * g(s) @ g(s).T)

    s = solve_ivp(rates, (start, end), np.append(x, p), **TIGHT).y[:, -1] if end > start else np.append(x, p)
    return s[:2], s[2:].reshape(2, 2)


def corrected(t, x, p, y, read):
    c = slope(h, t, x)[read]
    m = p @ c.T @ np.linalg.inv(c @ p @ c.T + R[np.ix_(read, read)])
    return x + m @ (y - h(t, x))[read], p - m @ c @ p


def assert_follows_the_readings(run, y, read_at):
    x, p, last = GUESS, P0, 0.0
    for k, t in enumerate(run.t):
        (x, p), last = flowed(last, t, x, p), t
        if read := read_at(k):
            x, p = corrected(t, x, p, y[:, k], read)
        assert run.estimate[:, k] == pytest.approx(x, abs=2e-5)
        assert run.covariance[:, :, k] == pytest.approx(p, abs=2e-5)


@pytest.mark.parametrize(
    "formula",
    [
        "a*abs(a - b)",
        "sign(a)*b^2",
        "min(a, b^2, 1) + max(a*b, -a)",
        "cbrt(a*b) + a^(3/5) + b^(2/3)",
        "atan2(a, b*a + 1)",
        "abs(a)^b + sqrt(a^2 + b^2)",
        "erf(a)*sech(b) + log10(a^2) + asinh(a/b) + cot(b)",
    ],
)
@pytest.mark.parametrize("point", [(0.7, -1.3), (-0.4, 0.6), (-1.7, -1.2)])
def test_jacobians_are_those_of_finite_differences(formula, point):
    system = model(f"a' = {formula}|b' = 0|output y = a")

    def value(expression, at):
        return value_at(expression, dict(zip(system.states, map(sp.Rational, at), strict=True)))

    wanted = [(value(system.f[0], point + d) - value(system.f[0], point - d)) / 2e-6 for d in 1e-6 * np.eye(2)]
    assert [value(entry, point) for entry in jacobian(system.f[:1], system.states)] == pytest.approx(wanted, abs=1e-7)


@pytest.mark.parametrize("cross", [(0, 0), (0.03, -0.05)])
def test_the_continuous_filter(cross):
    def rates(t, s):
        x, hat, p = s[:2], s[2:4], s[4:].reshape(2, 2)
        a = slope(f, t, hat)
        gain = (p @ slope(h, t, hat).T + g(hat) @ [cross]) @ np.linalg.inv(R)
        growth = a @ p + p @ a.T + Q * g(hat) @ g(hat).T - gain @ R @ gain.T
        return np.concatenate([f(t, x), f(t, hat) + gain @ (h(t, x) - h(t, hat)), growth.ravel()])

    run = symobs.simulate(symobs.design(model(f"{FLOW}|N = [{cross[0]}, {cross[1]}]"), "ekf"), 4)
    truth = solve_ivp(rates, (0, 4), [1, 0.3, *GUESS, *P0.flat], t_eval=run.t, **TIGHT).y
    assert run.estimate == pytest.approx(truth[2:4], abs=1e-6)
    assert run.covariance.reshape(4, -1) == pytest.approx(truth[4:], abs=1e-6)


@pytest.mark.parametrize("cross", [(0, 0), (0.03, -0.05)])
def test_the_discrete_filter(cross):
    def step(t, x):
        return x + f(t, x) / 10

    observer = symobs.design(model(f"{MAP}|{NOISE}|N = [{cross[0]}, {cross[1]}]"), "ekf")
    run, x, p = symobs.simulate(observer, 2, seed=1), GUESS, P0
    for k, t in enumerate(run.t):
        x, p = corrected(t, x, p, run.y[:, k], [0, 1])
        assert run.estimate[:, k] == pytest.approx(x, abs=1e-9)
        assert run.covariance[:, :, k] == pytest.approx(p, abs=1e-9)
        share = g(x) @ [cross] @ np.linalg.inv(R)
        a = slope(step, t, x) - share @ slope(h, t, x)
        x, p = step(t, x) + share @ (run.y[:, k] - h(t, x)), a @ p @ a.T + Q * g(x) @ g(x).T - share @ R @ share.T
    log = {"t": run.t, "u": run.u[0], "y1": run.y[0], "y2": run.y[1]}
    assert symobs.estimate(observer, log).estimate == pytest.approx(run.estimate, abs=1e-9)


def test_the_filter_for_a_sample_time():
    run = symobs.simulate(symobs.design(model(FLOW), "ekf", discretise=0.25), times=np.arange(9) / 4, seed=2)
    assert_follows_the_readings(run, run.y, lambda k: [0, 1])


def test_the_filter_for_groups_read_in_turn():
    observer = symobs.design(model(f"{FLOW}|sample (y1) at 0.1, (y2) at 0.3 frame 0.5"), "ekf")
    run = symobs.simulate(observer, times=np.arange(16) / 10, seed=2)
    assert_follows_the_readings(run, run.y, lambda k: {1: [0], 3: [1]}.get(k % 5))


def test_a_log_with_uneven_times_and_empty_cells():
    t, y = np.array([0, 0.1, 0.35, 0.4, 0.9, 1.0]), np.random.default_rng(0).uniform(0.5, 1, (2, 6))
    y[0, 2] = y[1, 4] = y[0, 3] = y[1, 3] = np.nan
    observer = symobs.design(model(FLOW.replace("*u,", "*cos(t),").replace("u*cos", "cos(t)*cos")), discretise=0.1)
    run = symobs.estimate(observer, {"t": t, "u": 0 * t, "y1": y[0], "y2": y[1]})
    assert_follows_the_readings(run, y, lambda k: list(np.flatnonzero(np.isfinite(y[:, k]))))


@pytest.mark.parametrize("kind", ["", "|discrete", "|sample (y1) every 0.2"])
def test_on_a_linear_plant_it_is_the_kalman_filter(kind):
    system = model(f"A = [0.1 0.5; -0.8 -0.3]|C = [1 0]|Q = diag(0.1, 0.2)|R = 0.1|P0 = eye(2)|initial x1 = 1{kind}")
    runs = symobs.simulate_together(
        [symobs.design(system, "ekf"), symobs.design(system, "kalman", steady_state=False)], 6, seed=3
    )
    assert runs["ekf"].estimate == pytest.approx(runs["kalman"].estimate, abs=1e-6)
    assert runs["ekf"].covariance == pytest.approx(runs["kalman"].covariance, abs=1e-6)


def test_a_sampled_kalman_filter_without_p0_starts_from_the_identity():
    system = model("x' = -x|output y = x|Q = 2|R = 3|sample (y) every 1")
    run = symobs.simulate(symobs.design(system, "kalman", steady_state=False), times=[0, 1])
    assert run.covariance[0, 0, 0] == pytest.approx(1 / (1 + 1 / 3))


@pytest.mark.parametrize("options", [{}, {"discretise": 0.1}])
def test_under_little_noise_p_is_the_covariance_of_the_error(options):
    system = model(f"params k = 2, c = 0.3|{PENDULUM}|Q = diag(1e-4, 1e-3)|R = 1e-3|P0 = 1e-3*eye(2)")
    assert symobs.monte_carlo(symobs.design(system, "ekf", **options), runs=200, t_end=2).agrees


@pytest.mark.parametrize("options", [{}, {"discretise": 0.05}])
def test_unknown_parameters_are_recovered(options):
    observer = symobs.design(model(f"params k = 3, c = 0.4|{PENDULUM}"), unknown="k = 2, c", **options)
    assert symobs.simulate(observer, 60).estimate[2:, -1] == pytest.approx([3, 0.4], rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"discretise": 0.05}])
def test_an_unknown_parameter_starts_with_half_its_guess_as_its_deviation(options):
    """A guess of zero has the deviation 1/2. The first reading tells nothing of the parameters."""
    system = model(f"params k = 3, c = 0.4|{PENDULUM}|P0 = diag(0.5, 0.2)")
    run = symobs.simulate(symobs.design(system, unknown="k = 5, c = 0", **options), 1)
    assert run.covariance[2:, :, 0] == pytest.approx(np.array([[0, 0, 2.5**2, 0], [0, 0, 0, 0.5**2]]), abs=1e-12)


def test_an_unknown_parameter_drifts_by_a_share_of_its_squared_guess():
    observer = symobs.design(model(f"params k = 3, c = 0.4|{PENDULUM}"), unknown="k = 5", drift=0.02, discretise=1)
    variance = symobs.simulate(observer, times=[0, 0.5]).covariance[2, 2]
    assert variance[1] - variance[0] == pytest.approx(0.5 * 0.02 * 5**2)


def _printed(observer, name, t, x, p, cross=(0, 0), rates=f):
    """The matrix that the derivation's own LaTeX gives for `name`, with the Jacobians and the noise at x."""
    items = (item for item in observer.derivation.steps[-1].items if isinstance(item, Equation))
    formulas = {item.left.name: item.right.name for item in items if isinstance(item.right, Notation)}
    letters = {"A": slope(rates, t, x), "C": slope(h, t, x), "R": R, "W": Q * g(x) @ g(x).T, "Z": g(x) @ [cross]}
    letters = {key: sp.Matrix(matrix) for key, matrix in (letters | {"P": p, "I": np.eye(2)}).items()}

    def value(latex):
        code = latex.rstrip(".,").replace(r"^{\mathsf{T}}", ".T").replace("^{-1}", ".inv()").replace("P^+", "P")
        gains = {gain: value(formulas[gain]) for gain in "LM" if gain in code}
        return eval(re.sub(r"(?<=[A-Z)]) (?=[A-Z(])", " * ", code), letters | gains)

    return floats(value(formulas[name]))


@pytest.mark.parametrize("cross", [(0, 0), (0.03, -0.05)])
def test_the_printed_riccati_equation_is_the_one_that_runs(cross):
    observer = symobs.design(model(f"{FLOW}|N = [{cross[0]}, {cross[1]}]"), "ekf")
    change = np.diff(symobs.simulate(observer, times=[0, 1e-8], **TIGHT).covariance)[..., 0]
    assert change / 1e-8 == pytest.approx(_printed(observer, r"\dot P", 0, GUESS, P0, cross), rel=1e-4)


def test_the_printed_equations_of_a_sampled_filter_are_those_that_run():
    observer = symobs.design(model(FLOW), "ekf", discretise=0.25)
    run = symobs.simulate(observer, times=[0, 1e-7], **TIGHT)
    x, p = run.estimate[:, 0], run.covariance[..., 0]
    assert p == pytest.approx(_printed(observer, "P^+", 0, GUESS, P0))
    assert np.diff(run.covariance)[..., 0] / 1e-7 == pytest.approx(_printed(observer, r"\dot P", 0, x, p), rel=1e-4)


@pytest.mark.parametrize("cross", [(0, 0), (0.03, -0.05)])
def test_the_printed_equations_of_a_discrete_filter_are_those_that_run(cross):
    observer = symobs.design(model(f"{MAP}|{NOISE}|N = [{cross[0]}, {cross[1]}]"), "ekf")
    run = symobs.simulate(observer, 0.1)
    x, p = run.estimate[:, 0], run.covariance[..., 0]
    predicted = _printed(observer, "P[k+1]", 0, x, p, cross, lambda t, x: x + f(t, x) / 10)
    assert run.covariance[..., 1] == pytest.approx(_printed(observer, "P^+", 0.1, run.observer_state[:, 1], predicted))


def test_a_parameter_with_a_weak_effect_is_recovered():
    observer = symobs.design(example("gallery/driven-pendulum"), unknown="l = 1.5, damping")
    assert symobs.simulate(observer, 30).estimate[2:, -1] == pytest.approx([1, 0.2], rel=1e-3)


def test_a_parameter_that_follows_from_an_unknown_one_moves_with_it():
    observer = symobs.design(model(f"params l = 2, k = 9.81/l, c = 0.4|{PENDULUM}"), unknown="l = 1.5")
    assert symobs.simulate(observer, 60).estimate[2, -1] == pytest.approx(2, rel=1e-3)


def test_a_parameter_without_a_value_is_found_from_a_log():
    run = symobs.simulate(model(f"params k = 3, c = 0.4|{PENDULUM}"), times=np.linspace(0, 40, 4001))
    observer = symobs.design(model(f"params k, c = 0.4|{PENDULUM}"), unknown="k = 2")
    found = symobs.estimate(observer, {"t": run.t, "u": run.u[0], "y": run.y[0]})
    assert found.estimate[2, -1] == pytest.approx(3, rel=1e-3)
    with pytest.raises(symobs.InputError, match="needs a value for k_true"):
        symobs.simulate(observer)


def test_parameters_that_the_outputs_do_not_determine_are_refused():
    with pytest.raises(symobs.DesignError, match=r"do not determine b.*A sensor for x2 would"):
        symobs.design(model("params b = 2|x1' = b*x2|x2' = -x2|output y = x1"), unknown="b")
    with pytest.raises(symobs.DesignError, match=r"do not determine a and b.*fewer of them"):
        symobs.design(model("params a = 1, b = 2|x' = -a*b*x|output y = x"), unknown="all")


def test_the_notes_fit_the_model():
    notes = " ".join(symobs.design(model("params a = 2|x' = -a*x|output y = x"), unknown="a", drift=0.02).notes)
    assert "The outputs determine a." in notes
    assert "0.02 of the squared" in notes


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"unknown": "kk"}, "Did you mean 'k'"),
        ({"unknown": "k = x1"}, "x1"),
        ({"unknown": "k, k = 2"}, "twice"),
        ({"unknown": "k", "drift": -1}, "from 0 on"),
        ({"drift": 0.1}, "Name them"),
        ({"discretise": 0}, "positive"),
        ({"discretise": "1, 2"}, "one positive"),
        ({"poles": [-1, -2]}, "Leave the poles out"),
    ],
)
def test_bad_requests(options, words):
    with pytest.raises(symobs.InputError, match=words):
        symobs.design(model(f"params k = 3, c = 0.4|{PENDULUM}"), "ekf", **options)


def test_quadratic_drag_has_the_slope_zero_at_rest():
    system = model(
        "p' = -p*sqrt(p^2 + q^2)|q' = 1 - q*sqrt(p^2 + q^2)|output y1 = p, y2 = q|initial p = 0.1, q = 0"
        "|estimate p = 0, q = 0|at p = 0, q = 0|Q = eye(2)|R = eye(2)|P0 = eye(2)"
    )
    run = symobs.simulate(symobs.design(system, "ekf"), 3)
    assert (run.status, run.t[-1]) == ("completed", 3)
    assert np.abs(run.error[:, -1]).max() < 0.01
    assert symobs.design(system, "kalman", linearise=True, steady_state=True).gain == sp.eye(2)
