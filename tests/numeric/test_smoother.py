"""The filter's innovations and the smoother, against the textbook's recursions in numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import symobs
from tests.support import model

A, C = np.array([[0, 1], [-2, -0.3]]), np.array([[1.0, 0], [1, 1]])
Q, R, P0 = np.diag([0.01, 0.2]), np.array([[0.04, 0.01], [0.01, 0.09]]), np.diag([1.0, 2])
SPRING = "A = [0 1; -2 -0.3]|C = [1 0; 1 1]|Q = diag(0.01, 0.2)|R = [0.04 0.01; 0.01 0.09]|P0 = diag(1, 2)"


def van_loan(dt):
    both = expm(np.block([[-A, Q], [np.zeros((2, 2)), A.T]]) * dt)
    return both[2:, 2:].T, both[2:, 2:].T @ both[:2, 2:]


def textbook(step, output, y, x, p, r):
    """`step(k, x)` gives the prediction, its slope and its noise, and `output(x)` the output and its slope."""
    filtered, predicted, innovations, likelihood = [], [], np.full(y.shape, np.nan), 0
    for k, reading in enumerate(y.T):
        (h, c), read = output(x), ~np.isnan(reading)
        if read.any():
            s, innovations[:, k] = (c @ p @ c.T + r)[np.ix_(read, read)], reading - h
            likelihood += multivariate_normal(cov=s).logpdf(innovations[read, k])
            gain = p @ c[read].T @ np.linalg.inv(s)
            x, p = x + gain @ innovations[read, k], p - gain @ s @ gain.T
        filtered.append((x, p))
        if k + 1 < y.shape[1]:
            x, a, q = step(k, x)
            p = a @ p @ a.T + q
            predicted.append((x, p, a))
    smoothed = [filtered[-1]]
    for (x, p), (ahead, spread, a) in zip(filtered[-2::-1], predicted[::-1], strict=True):
        gain = p @ a.T @ np.linalg.inv(spread)
        smoothed.append((x + gain @ (smoothed[-1][0] - ahead), p + gain @ (smoothed[-1][1] - spread) @ gain.T))
    states, covariances = (np.moveaxis(np.array(item), 0, -1) for item in zip(*smoothed[::-1], strict=True))
    return states, covariances, innovations, likelihood


def with_gaps(count=60):
    generator = np.random.default_rng(0)
    y = generator.normal(size=(2, count))
    y[generator.random(y.shape) < 0.25] = np.nan
    y[:, 20:30] = y[:, -2:] = np.nan
    return y


def assert_as_textbook(run, truth, within):
    assert run.is_smoothed
    for found, expected in zip((run.estimate, run.covariance, run.innovation, run.log_likelihood), truth, strict=True):
        assert_allclose(found, expected, rtol=within, atol=within)


@pytest.mark.parametrize("method", ["kalman", "ekf"])
@pytest.mark.parametrize(("step", "within"), [(None, 1e-6), (0.01, 1e-6)])
def test_uneven_times_and_gaps(method, step, within):
    y, t = with_gaps(), np.cumsum(np.random.default_rng(1).uniform(0.02, 0.3, 60))
    options = {"steady_state": False} if method == "kalman" else {}
    observer = symobs.design(model(f"{SPRING}|sample (y1, y2) every 0.1"), method, **options)
    run = symobs.estimate(observer, {"t": t, "y1": y[0], "y2": y[1]}, smooth=True, step=step)

    def moved(k, x):
        a, q = van_loan(t[k + 1] - t[k])
        return a @ x, a, q

    assert_as_textbook(run, textbook(moved, lambda x: (C @ x, C), y, np.zeros(2), P0, R), within)


@pytest.mark.parametrize("count", [60, 5000])
def test_a_discrete_model(count):
    y, a = with_gaps(count), np.array([[1, 0.1], [-0.2, 0.97]])
    observer = symobs.design(model("discrete|" + SPRING.replace("0 1; -2 -0.3", "1 0.1; -0.2 0.97")), "kalman")
    run = symobs.estimate(observer, {"y1": y[0], "y2": y[1]}, smooth=True)
    assert_as_textbook(run, textbook(lambda _, x: (a @ x, a, Q), lambda x: (C @ x, C), y, np.zeros(2), P0, R), 1e-9)


def test_the_extended_smoother():
    system = model(
        "a[k+1] = a + 0.1*w|w[k+1] = w - 0.1*sin(a)|output y1 = sin(a)|output y2 = a*w|estimate a = 0.5"
        "|Q = diag(0.01, 0.2)|R = [0.04 0.01; 0.01 0.09]|P0 = diag(1, 2)"
    )
    y = 0.2 * with_gaps()
    run = symobs.estimate(symobs.design(system, "ekf"), {"y1": y[0], "y2": y[1]}, smooth=True)

    def moved(_, x):
        return x + 0.1 * np.array([x[1], -np.sin(x[0])]), np.array([[1, 0.1], [-0.1 * np.cos(x[0]), 1]]), Q

    def output(x):
        return np.array([np.sin(x[0]), x[0] * x[1]]), np.array([[np.cos(x[0]), 0], [x[1], x[0]]])

    assert_as_textbook(run, textbook(moved, output, y, np.array([0.5, 0]), P0, R), 1e-9)


def test_a_continuous_filter_smooths_to_half_its_variance():
    """For a random walk, the smoother's steady variance is √(QR)/2."""
    t = np.arange(0, 20, 0.01)
    run = symobs.estimate(
        symobs.design(model("x' = 0|output y = x|Q = 1|R = 0.25|P0 = 1")), {"t": t, "y": t}, smooth=True
    )
    assert (run.covariance[0, 0, 1000], run.estimate[0, 1000]) == pytest.approx((0.25, 10), rel=1e-3)


def test_without_process_noise_it_is_the_least_squares_line():
    t, y = np.arange(30.0), np.random.default_rng(0).normal(size=30)
    system = model("x' = v|v' = 0|output y = x|sample (y) every 1|Q = zeros(2)|R = 1|P0 = 1e7*eye(2)")
    run = symobs.estimate(symobs.design(system, "ekf"), {"t": t, "y": y}, smooth=True)
    assert_allclose(run.estimate[0], np.polyval(np.polyfit(t, y, 1), t), atol=1e-5)


@pytest.mark.parametrize("timing", ["discrete", "sample (y1, y2) every 1"])
def test_a_steady_filter_has_innovations_and_is_smoothed(timing):
    text = SPRING.replace("|P0 = diag(1, 2)", "").replace("0 1; -2 -0.3", "0.1 1; -0.5 -0.3")
    observer = symobs.design(model(f"{text}|{timing}"), "kalman")
    made = symobs.simulate(observer, times=np.arange(400.0), noise=True, seed=0)
    log = {"t": made.t, "y1": made.y[0], "y2": made.y[1]}
    run, smoothed = (symobs.estimate(observer, log, smooth=smooth) for smooth in (False, True))
    assert_allclose(np.cov(run.innovation), run.innovation_covariance[..., -1], rtol=0.25, atol=0.03)
    assert np.var(smoothed.estimate - made.x) < np.var(run.estimate - made.x)


def test_other_observers_are_refused():
    observer = symobs.design(model("x' = -x|output y = x|poles -2"))
    for option in ({"smooth": True}, {"gate": 3}):
        with pytest.raises(symobs.InputError, match="ekf"):
            symobs.estimate(observer, {"t": [0, 1], "y": [0, 1]}, **option)
