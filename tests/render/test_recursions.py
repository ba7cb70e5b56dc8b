"""Each recursion, in the library and in the three languages, against a textbook loop in plain numpy.

The four come from one source, so they cannot check one another. The loops here share no code with that source, and take
other routes: covariances and normal equations in place of triangular factors.
"""

import functools

import numpy as np
import pytest
from scipy.linalg import expm

import symobs
from symobs.compile.native.program import program as compiled_programs
from tests.support import ROOT, floats, model
from tests.targets import LANGUAGES, estimates, log_of

REST = "inputs u|output y1 = sin(x1) + 0.5*u, y2 = x1*x3|estimate x1 = 0.7, x2 = 0.1, x3 = -0.4"
FLOW = f"x1' = x2|x2' = -sin(x1) - 0.2*x2^3 + u*cos(x1)|x3' = x1 - x3 + t/5|{REST}"
MAP = f"discrete every 0.05|x1[k+1] = x2|x2[k+1] = -sin(x1) - 0.2*x2^3 + u*cos(x1)|x3[k+1] = x1 - x3 + t/5|{REST}"
GUESS, P0 = np.array([0.7, 0.1, -0.4]), np.array([[0.5, 0.1, 0], [0.1, 0.2, 0], [0, 0, 0.3]])
# Q, R and N. Diagonal noise takes other branches of the kernels than correlated noise.
NOISES = {
    "diagonal": (np.diag([0.1, 0, 0.3]), np.diag([0.4, 0.9]), np.zeros((3, 2))),
    "correlated": (
        np.array([[0.1, 0.02, 0], [0.02, 0.2, -0.05], [0, -0.05, 0.3]]),
        np.array([[0.4, 0.1], [0.1, 0.9]]),
        np.array([[0.05, 0], [-0.1, 0.08], [0, 0.2]]),
    ),
}
T = 0.05 * np.arange(30)
UNEVEN = T + 0.015 * np.sin(7 * np.arange(30))
U, Y = np.cos(T**2 * 9)[None], np.array([np.sin(3 * T) + 0.5, 0.3 * np.cos(40 * T)])
STEP = 0.02


def f(t, x, u):
    return np.array([x[1], -np.sin(x[0]) - 0.2 * x[1] ** 3 + u[0] * np.cos(x[0]), x[0] - x[2] + t / 5])


def h(t, x, u):
    return np.array([np.sin(x[0]) + 0.5 * u[0], x[0] * x[2]])


def slope(function, t, x, u):
    return np.array([function(t, x + 1e-30j * step, u).imag / 1e-30 for step in np.eye(len(x))]).T


def with_gaps(y):
    y = y.copy()
    y[0, 3::4] = y[-1, 5::6] = np.nan
    return y


def filter_for(text, noise):
    q, r, n = NOISES[noise]
    return symobs.design(symobs.with_noise(model(text), Q=q, R=r, N=n, P0=P0), "ekf")


def classical(state, t, step, at):
    k1 = at(t, state)
    k2 = at(t + step / 2, state + step / 2 * k1)
    k3 = at(t + step / 2, state + step / 2 * k2)
    return state + step / 6 * (k1 + 2 * k2 + 2 * k3 + at(t + step, state + step * k3))


def runge_kutta(rates, state, k, y, u, take_step=classical):
    """From row k − 1 of the log to row k. The signals move along straight lines."""
    start, dt = UNEVEN[k - 1], UNEVEN[k] - UNEVEN[k - 1]

    def at(t, state):
        share = (t - start) / dt
        return rates(t, state, *((1 - share) * rows[:, k - 1] + share * rows[:, k] for rows in (y, u)))

    count = int(np.ceil(dt / STEP))
    step = dt / count
    for t in start + step * np.arange(count):
        state = take_step(state, t, step, at)
    return state


def corrected(t, x, p, y, u, r):
    read = ~np.isnan(y)
    c = slope(h, t, x, u)[read]
    gain = p @ c.T @ np.linalg.inv(c @ p @ c.T + r[np.ix_(read, read)])
    return x + gain @ (y - h(t, x, u))[read], p - gain @ c @ p


def luenberger():
    a, b, c = np.array([[0, 1], [-2, -0.5]]), np.array([[0], [1]]), np.array([[1, 0]])
    gain = np.array([[6.5], [6.75]])  # s² + 7 s + 12
    observer = symobs.design(model("A = [0 1; -2 -0.5]|B = [0; 1]|C = [1 0]|estimate x2 = 1"), "luenberger", [-3, -4])
    found = [np.array([0.0, 1])]
    for k in range(1, T.size):
        found.append(runge_kutta(lambda t, x, y, u: a @ x + b @ u + gain @ (y - c @ x), found[-1], k, Y[:1], U))
    return observer, UNEVEN, Y[:1], STEP, found


def kalman_bucy(noise):
    q, r, n = NOISES[noise]

    def rates(t, state, y, u):
        x, p = state[:3], state[3:].reshape(3, 3)
        a, gain = slope(f, t, x, u), (p @ slope(h, t, x, u).T + n) @ np.linalg.inv(r)
        return np.append(f(t, x, u) + gain @ (y - h(t, x, u)), a @ p + p @ a.T + q - gain @ r @ gain.T)

    found = [np.append(GUESS, P0)]
    for k in range(1, T.size):
        found.append(runge_kutta(rates, found[-1], k, Y, U))
    return filter_for(FLOW, noise), UNEVEN, Y, STEP, np.array(found)[:, :3]


def sampled_kalman(noise):
    (q, r, _), y = NOISES[noise], with_gaps(Y)

    def rates(t, state, y, u):
        return np.append(f(t, state[:3], u), slope(f, t, state[:3], u) @ state[3:].reshape(3, 3))

    def moved(state, t, step, at):
        """The transition is integrated with the state. The noise follows by Simpson's rule, on Hermite's cubic."""
        both = np.append(state[:3], np.eye(3))
        k1 = at(t, both)
        k2 = at(t + step / 2, both + step / 2 * k1)
        k3 = at(t + step / 2, both + step / 2 * k2)
        both, last = both + step / 6 * (k1 + 2 * k2 + 2 * k3 + at(t + step, both + step * k3)), both + step * k3
        whole, first_a = both[3:].reshape(3, 3), k1[3:].reshape(3, 3)
        last_a = at(t + step, np.append(last[:3], np.eye(3)))[3:].reshape(3, 3)
        half = (whole + np.eye(3)) / 2 + step / 8 * (last_a - whole @ first_a)
        noise = step / 6 * (whole @ q @ whole.T + 4 * half @ q @ half.T + q)
        return np.append(both[:3], whole @ state[3:].reshape(3, 3) @ whole.T + noise)

    state, found = np.append(GUESS, P0), []
    for k, t in enumerate(UNEVEN):
        state = runge_kutta(rates, state, k, y, U, moved) if k else state
        state = np.append(*corrected(t, state[:3], state[3:].reshape(3, 3), y[:, k], U[:, k], r))
        found.append(state[:3])
    system = symobs.with_noise(model(f"{FLOW}|sample (y1, y2) every 0.05"), Q=q, R=r, P0=P0)
    return symobs.design(system, "ekf"), UNEVEN, y, STEP, found


def discrete_kalman(noise):
    (q, r, n), y = NOISES[noise], with_gaps(Y)
    x, p, found = GUESS, P0, []
    for k, t in enumerate(T):
        read, u = ~np.isnan(y[:, k]), U[:, k]
        x, p = corrected(t, x, p, y[:, k], u, r)
        found.append(x)
        share = n[:, read] @ np.linalg.inv(r[np.ix_(read, read)])
        a = slope(f, t, x, u) - share @ slope(h, t, x, u)[read]
        x, p = f(t, x, u) + share @ (y[:, k] - h(t, x, u))[read], a @ p @ a.T + q - share @ n[:, read].T
    return filter_for(MAP, noise), T, y, None, found


class NormalEquations:
    """Least squares with forgetting. Each sample gives back one unknown's share of the first information."""

    def __init__(self, start, forgetting, covariance):
        self.solution, self.forgetting, self.prior = start, forgetting, 1 / covariance
        self.information = self.prior * np.eye(start.size)

    def add(self, k, row, target):
        weighted = self.forgetting * self.information @ self.solution + row * target
        self.information = self.forgetting * self.information + np.outer(row, row)
        place, back = k % row.size, self.prior * row.size * (1 - self.forgetting)
        self.information[place, place] += back
        weighted[place] += back * self.solution[place]
        self.solution = np.linalg.solve(self.information, weighted)


def adaptive(taps, forgetting):
    y, first = with_gaps(Y[:1]), np.array([0.6, -0.08])
    shift = np.array([[0.6, 1], [-0.08, 0]])
    response, fit = (NormalEquations(start, forgetting, 50) for start in (np.zeros(taps), np.append(-first, [0, 0])))
    filters, free, past, found = np.zeros((2, 4)), np.array([0.5, -1]), np.zeros(taps), []
    for k, (target, u) in enumerate(zip(y[0], U[0], strict=True)):
        if taps:
            if not np.isnan(target):
                response.add(k, past, target)
            target, past = response.solution @ past, np.append(u, past[:-1])
        if not np.isnan(target):
            fit.add(k, filters[0], target - free[0])
        found.append(filters @ fit.solution + free)
        target = found[-1][0] if np.isnan(target) else target
        filters, free = shift @ filters + np.hstack([target * np.eye(2), u * np.eye(2)]), shift @ free
    text = "discrete every 0.05|A = [1.2 1; -0.5 0]|B = [0.4; -0.3]|C = [1 0]|estimate x1 = 0.5, x2 = -1"
    options = {"taps": taps, "forgetting": forgetting, "filter": [0.6, -0.08], "covariance": 50}
    return symobs.design(model(text), "adaptive", **options), T, y, None, found


CASES = {
    "luenberger": luenberger,
    **{
        f"{case.__name__}, {noise}": functools.partial(case, noise)
        for case in (kalman_bucy, sampled_kalman, discrete_kalman)
        for noise in NOISES
    },
    "one stage": functools.partial(adaptive, 0, 1.0),
    "two stages that forget": functools.partial(adaptive, 5, 0.95),
}


@functools.cache
def _case(name):
    return CASES[name]()


@pytest.mark.parametrize("target", ["library", *LANGUAGES])
@pytest.mark.parametrize("name", CASES)
def test_a_recursion_is_the_textbooks(name, target, tmp_path, program):
    observer, t, y, step, expected = _case(name)
    found = estimates(target, observer, t, y, U, tmp_path, program, step)
    assert found == pytest.approx(np.transpose(expected), abs=1e-10)


@pytest.mark.parametrize("name", CASES)
def test_a_compiled_step_gives_the_bits_of_the_plain_one(name, tmp_path, monkeypatch):
    observer, t, y, step, _ = _case(name)
    _assert_compiled_as_plain(lambda: estimates("library", observer, t, y, U, tmp_path, None, step), monkeypatch)


def test_a_step_that_llvm_miscompiles_when_it_packs_statements(monkeypatch):
    observer = symobs.design(symobs.load(ROOT / "examples" / "gallery" / "reactor.sys"))
    log = {"t": [0, 0.01, 0.02], "y": [325, 325.1, 325], "T_cool": [298, 298, 299]}
    found = _assert_compiled_as_plain(lambda: symobs.estimate(observer, log, step=0.001).estimate, monkeypatch)
    assert found == pytest.approx(symobs.estimate(observer, log).estimate, rel=1e-5)


def _assert_compiled_as_plain(run, monkeypatch):
    found = {}
    for wish in ("never", "always"):
        compiled_programs.cache_clear()
        monkeypatch.setenv("SYMOBS_COMPILE", wish)
        found[wish] = run()
    assert found["always"].tolist() == found["never"].tolist()
    return found["always"]


@pytest.mark.parametrize("target", ["library", *LANGUAGES])
def test_the_serial_step_is_the_papers(target, tmp_path, program):
    """z⁺ = A z + B u − h_i (y_i − c_i z − d_i u), with the matrices from scipy's exponential."""
    a, b, c = np.array([[0, 1], [-2, -3]]), np.array([[0], [1]]), np.array([[1, 0], [1, 1]])
    text = "A = [0 1; -2 -3]|B = [0; 1]|C = [1 0; 1 1]|sample (y1), (y2) every 0.05 delay 0.02|estimate x1 = 1"
    gain, y = np.array([[-0.5, 0.1], [0.3, -0.4]]), Y.copy()
    y[0, 1::2] = y[1, ::2] = y[0, 6] = np.nan
    whole, early = (expm(np.block([[a, b], [np.zeros((1, 3))]]) * time)[:2] for time in (0.05, 0.02))
    expected = [np.array([1.0, 0])]
    for k in range(T.size - 1):
        i, held = k % 2, np.append(expected[-1], U[:, k])
        expected.append(whole @ held - gain[:, i] * np.nan_to_num(y[i, k] - c[i] @ early @ held))
    observer = symobs.design(model(text), "serial", gain=gain)
    assert floats(observer.gain) == pytest.approx(gain)
    if target == "library":
        # A log has a row for the start of each step, and one for its reading.
        t, readings = np.sort([*T, *T + 0.02]), np.repeat(y, 2, axis=1)
        readings[:, ::2] = np.nan
        found = symobs.estimate(observer, log_of(observer, t, readings, np.repeat(U, 2, axis=1))).estimate[:, ::2]
    else:
        found = estimates(target, observer, T + 0.02, y, U, tmp_path, program)
    assert found == pytest.approx(np.transpose(expected), abs=1e-10)
