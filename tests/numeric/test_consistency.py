"""What a filter says when it and its data disagree, and the gate."""

import re

import numpy as np
import pytest
from scipy.stats import chi2, kstest

import symobs
from tests.support import model

RAMP = "x' = v|v' = 0|output y = x|sample (y) every 1|Q = diag(0, 0)|R = 0.01|P0 = 100*eye(2)"
WALK = "x[k+1] = 0.95*x + v|v[k+1] = 0.8*v|output y = x|Q = diag(0.01, 0.04)|R = 0.25|P0 = eye(2)"


@pytest.fixture(scope="module")
def walk():
    return symobs.design(model(WALK), "kalman")


def readings(seed, count=300, process=1.0, sensor=1.0):
    generator = np.random.default_rng(seed)
    x, y = generator.normal(size=2), np.empty(count)
    for k in range(count):
        y[k] = x[0] + 0.5 * sensor * generator.normal()
        x = np.array([0.95 * x[0] + x[1], 0.8 * x[1]]) + process * generator.normal(0, [0.1, 0.2])
    return y


def warnings(run):
    return " ".join(note for note in run.notes if note.startswith("Warning"))


def test_a_right_filter_passes_the_chi_squared_test_and_is_rarely_faulted(walk):
    counts = [5, 40, 300] * 100
    runs = [symobs.estimate(walk, {"y": readings(seed, count)}) for seed, count in enumerate(counts)]
    sums = [np.sum(run.innovation[0] ** 2 / run.innovation_covariance[0, 0]) for run in runs]
    assert kstest(chi2.cdf(sums, counts), "uniform").pvalue > 0.01
    assert sum(bool(warnings(run)) for run in runs) <= 1


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (readings(0, sensor=3), "Raise R"),
        (readings(0, process=5), "raise Q"),
        (readings(0, process=0.2, sensor=0.2), "R or Q is likely too large"),
        (readings(0) + 50 * 0.95 ** np.arange(300), "Raise P0"),
        (readings(0) + 30 * (np.arange(300) == 120), "in row 120.*likely an outlier"),
        (readings(0) + 30 * (np.arange(300) >= 120), "the model lacks"),
        (np.repeat(readings(0)[::10], 10), "--new-only y"),
    ],
    ids=range(7),
)
def test_a_warning_names_the_likely_cause(walk, y, cause):
    assert re.search(cause, warnings(symobs.estimate(walk, {"y": y})))


def test_a_spike_is_named_by_its_row_and_the_gate_skips_it(tmp_path):
    (path := tmp_path / "spike.csv").write_text("t,y\n0,0\n1,1\n2,2\n3,3\n4,9999\n5,5\n")
    observer = symobs.design(model(RAMP), "ekf")
    assert "in row 6" in warnings(symobs.estimate(observer, path))
    run = symobs.estimate(observer, path, gate=5)
    assert run.estimate[:, -1] == pytest.approx([5, 1], abs=1e-3)
    assert run.skipped.tolist() == [[False] * 4 + [True, False]]
    assert "The gate skipped 1 reading of y" in " ".join(run.notes) and not warnings(run)


def test_a_skipped_reading_is_a_missing_one(walk):
    y = readings(1)
    is_spike = np.arange(300) % 37 == 20
    gated = symobs.estimate(walk, {"y": y + 100 * is_spike}, gate=5, smooth=True)
    missing = symobs.estimate(walk, {"y": np.where(is_spike, np.nan, y)}, smooth=True)
    assert gated.estimate == pytest.approx(missing.estimate)
    assert gated.log_likelihood == pytest.approx(missing.log_likelihood)


@pytest.mark.parametrize("text", ["x[k+1] = x", "x' = 0|sample (y) every 1", "x' = 0"])
def test_the_gate_does_not_lock_the_filter_out(text):
    observer, t = symobs.design(model(f"{text}|output y = x|Q = 1e-4|R = 0.01|P0 = 1"), "ekf"), np.arange(200.0)
    run = symobs.estimate(observer, {"t": t, "y": 50.0 * (t >= 50)}, gate=4)
    assert (run.estimate[0, -1], run.skipped.sum()) == pytest.approx((50, 5), abs=0.01)
    assert "5 times in a row" in warnings(run)


@pytest.mark.parametrize("gate", [0, -1, np.nan, "5", True])
def test_a_bad_gate_is_refused(walk, gate):
    with pytest.raises(symobs.InputError, match="positive number"):
        symobs.estimate(walk, {"y": [0, 1]}, gate=gate)


def test_a_repeated_value_is_no_reading(walk):
    fixes = np.where(np.arange(300) % 10 == 0, readings(2), np.nan)
    run = symobs.estimate(walk, {"y": np.repeat(fixes[::10], 10)}, new_only="y")
    assert run.estimate == pytest.approx(symobs.estimate(walk, {"y": fixes}).estimate)
    with pytest.raises(symobs.InputError, match="gps"):
        symobs.estimate(walk, {"y": fixes}, new_only="gps")


def test_the_plot_shows_the_normalised_innovations(walk):
    run = symobs.estimate(walk, {"y": readings(0)})
    expected = run.innovation[0] / np.sqrt(run.innovation_covariance[0, 0])
    lines = [line.get_ydata() for axes in symobs.plot(run).axes for line in axes.lines]
    assert any(len(line) == 300 and np.allclose(line, expected) for line in lines)


def test_a_slow_sensor_has_the_same_noise_with_a_gate_and_without():
    """Its intensity is the variance of a reading times its own spacing."""
    generator, t = np.random.default_rng(0), 0.01 * np.arange(2001)
    y = np.where(
        np.arange(2001) % 10, np.nan, np.cumsum(generator.normal(0, 0.01, 2001)) + generator.normal(0, 0.1, 2001)
    )
    observer = symobs.design(model("x' = 0|output y = x|Q = 0.01|R = 0.001|P0 = 1"), "kalman")
    plain, gated = (symobs.estimate(observer, {"t": t, "y": y}, gate=gate) for gate in (None, 100))
    assert np.isfinite(plain.innovation).sum() == 201
    assert plain.covariance[0, 0, 1000:].mean() == pytest.approx(gated.covariance[0, 0, 1000:].mean(), rel=0.05)
    assert (warnings(plain), warnings(gated)) == ("", "")


def test_a_continuous_filter_is_tested_for_what_its_model_lacks():
    t = np.arange(0, 30, 0.01)
    observer = symobs.design(model("x' = 0|output y = x|Q = 0.005|R = 1e-4|P0 = 1"), "ekf")
    y = np.sin(t) + np.random.default_rng(0).normal(0, 0.01, t.size)
    assert "lacks something" in warnings(symobs.estimate(observer, {"t": t, "y": y}))
