import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import symobs
from symobs.cli.main import main
from symobs.errors import InputError
from symobs.run.replay import feed as follower
from tests.support import ROOT, example, floats, model

A, B, C = np.array([[0, 1], [-2, -0.5]]), np.array([0, 1.0]), np.array([[1.0, 0]])
CONTINUOUS = "inputs u|A = [0 1; -2 -0.5]|B = [0; 1]|C = [1 0]|Q = diag(0.5, 1)|R = 0.1|poles -3, -4"

F, G, H = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([0, 1.0]), np.array([[1.0, 0], [1, 1]])
Q, R = np.diag([0.1, 0.2]), np.array([[0.5, 0.1], [0.1, 0.3]])
DISCRETE = (
    "discrete every 0.1|inputs u|A = [0.9 0.2; -0.1 0.8]|B = [0; 1]|C = [1 0; 1 1]|"
    "Q = diag(0.1, 0.2)|R = [0.5 0.1; 0.1 0.3]|poles 0.2, 0.3"
)


@pytest.fixture(params=["whole", "in parts"])
def parts(request, monkeypatch):
    if request.param == "in parts":
        monkeypatch.setattr(follower, "_CELLS_AT_ONCE", 30)


def uneven(count, end):
    t = np.cumsum(np.random.default_rng(0).uniform(0.2, 1.8, count))
    return (t - t[0]) * end / t[-1]


def solved(rates, start, t):
    return solve_ivp(rates, t[[0, -1]], start, "DOP853", t, rtol=1e-11, atol=1e-13).y


def row_by_row(rates, start, t):
    """`rates(time, state, k)` holds from row k to the next."""
    states = [np.array(start, float)]
    for k in range(t.size - 1):
        states.append(solved(lambda time, x, k=k: rates(time, x, k), states[-1], t[k : k + 2])[:, -1])
    return np.array(states).T


def rough_log(count=40):
    u, y = np.random.default_rng(1).normal(size=(2, count))
    return {"t": 5 + uneven(count, 4), "u": u, "y1": y}


def discrete_log(count=150):
    u, y1, y2 = np.random.default_rng(2).normal(size=(3, count))
    return {"t": 0.1 * np.arange(count), "u": u, "y1": y1, "y2": y2}


def textbook_kalman(log, p):
    x, estimates, covariances = np.zeros(2), [], []
    for u, y in zip(log["u"], np.column_stack([log["y1"], log["y2"]]), strict=True):
        seen = ~np.isnan(y)
        h = H[seen]
        gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + R[np.ix_(seen, seen)])
        x, p = x + gain @ (y[seen] - h @ x), p - gain @ h @ p
        estimates.append(x)
        covariances.append(p)
        x, p = F @ x + G * u, F @ p @ F.T + Q
    return np.array(estimates).T, np.array(covariances).transpose(1, 2, 0)


@pytest.mark.parametrize("method", ["luenberger", "eigenstructure", "kalman"])
@pytest.mark.parametrize("hold", [False, True])
def test_a_constant_gain_over_uneven_rows_with_a_dropout(method, hold, parts):
    observer, log = symobs.design(model(CONTINUOUS), method), rough_log()
    t, u, y, gain = log["t"], log["u"], log["y1"], floats(observer.gain)[:, 0]
    y[15:25] = np.nan

    def rates(time, x, k):
        error = np.interp(time, t[k : k + 2], y[k : k + 2]) - x[0] if np.isfinite(y[k : k + 2]).all() else 0
        return A @ x + B * (u[k] if hold else np.interp(time, t, u)) + gain * error

    run = symobs.estimate(observer, log, hold=hold, estimate={"x1": 1, "x2": -1})
    np.testing.assert_allclose(run.estimate, row_by_row(rates, [1, -1], t), atol=1e-7)
    assert "y1 has 10 empty cells: at 10 the observer follows the model alone." in run.notes


def test_a_continuous_kalman_filter_whose_gain_varies(parts):
    log = rough_log()
    t, u, y = log["t"], log["u"], log["y1"]
    y[15:25] = np.nan

    def rates(time, state, k):
        x, p, is_seen = state[:2], state[2:].reshape(2, 2), np.isfinite(y[k : k + 2]).all()
        gain, error = is_seen * p[:, 0] / 0.1, np.interp(time, t, np.nan_to_num(y)) - x[0]
        riccati = A @ p + p @ A.T + np.diag([0.5, 1]) - 0.1 * np.outer(gain, gain)
        return np.append(A @ x + B * np.interp(time, t, u) + gain * error, riccati)

    run = symobs.estimate(symobs.design(model(f"{CONTINUOUS}|P0 = 2*eye(2)"), "kalman"), log)
    expected = row_by_row(rates, [0, 0, 2, 0, 0, 2], t)
    np.testing.assert_allclose(np.vstack([run.estimate, run.covariance.reshape(4, -1)]), expected, atol=1e-7)


def test_the_reduced_observer_interpolates_over_a_dropout(parts):
    log = rough_log()
    t, u, y = log["t"], log["u"], log["y1"]
    y[15:25] = np.nan
    line = np.interp(t, t[~np.isnan(y)], y[~np.isnan(y)])
    # With the pole at -3, z = x2 - 2.5 y obeys z' = -3 z - 9.5 y + u.
    z = row_by_row(lambda s, z, _: -3 * z - 9.5 * np.interp(s, t, line) + np.interp(s, t, u), [-2.5 * y[0]], t)[0]
    run = symobs.estimate(symobs.design(model(CONTINUOUS), "reduced", [-3]), log, estimate={"x1": y[0], "x2": 0})
    np.testing.assert_allclose(run.estimate, [line, z + 2.5 * line], atol=1e-7)


@pytest.mark.parametrize("gaps", ["none", "slow sensor", "dropout"])
def test_the_normal_form_finds_the_true_state(gaps):
    t = uneven(3000, 12)
    x = solved(lambda t, x: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + np.sin(t)], [1, 0], t)
    y = x[0].copy()
    y[{"none": [], "slow sensor": slice(1, -1, 2), "dropout": slice(2600, 2800)}[gaps]] = np.nan
    log = {"clock": t, "drive": np.sin(t), "angle": y}
    observer = symobs.design(example("van-der-pol"), "normal-form")
    run = symobs.estimate(observer, log, columns={"t": "clock", "u": "drive", "y": "angle"})
    np.testing.assert_allclose(run.estimate[:, t > 8], x[:, t > 8], atol=1e-3)


@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_extension_finds_the_true_state(has_gaps):
    t = uneven(2000, 16)
    x = solved(lambda _, x: [x[1], x[1] * x[2], x[1]], [0.5, -0.4, 0.2], t)
    y = x[[0, 2]]
    if has_gaps:
        y[0, 1:-1:3] = y[1, 1700:1800] = np.nan
    run = symobs.estimate(symobs.design(example("jo-4-1"), "extension"), {"t": t, "y1": y[0], "y2": y[1]})
    np.testing.assert_allclose(run.estimate[:, t > 13], x[:, t > 13], atol=1e-4)


def test_a_model_that_depends_on_time_takes_the_times_of_the_log():
    t = 100 + uneven(1000, 8)
    x = solved(lambda t, x: [x[1], -x[0] + np.sin(t)], [1, 0], t)
    observer = symobs.design(model("x1' = x2|x2' = -x1 + sin(t)|output y = x1|poles -3, -4"))
    np.testing.assert_allclose(symobs.estimate(observer, {"t": t, "y": x[0]}).estimate[:, -1], x[:, -1], atol=1e-3)


def test_unix_times_give_the_same_estimates():
    observer, log = symobs.design(model(CONTINUOUS), "luenberger"), rough_log() | {"t": np.arange(40) / 8}
    late = symobs.estimate(observer, log | {"t": log["t"] + 1.7e9})
    np.testing.assert_allclose(late.estimate, symobs.estimate(observer, log).estimate, atol=1e-12)


@pytest.mark.parametrize("gaps", ["none", "cells", "rows"])
def test_the_discrete_kalman_filter_is_the_textbooks(gaps, parts):
    log, kept = discrete_log(), np.ones(150, bool)
    if gaps == "cells":
        log["y1"][[0, 3, 90, 91, 149]] = log["y2"][[3, 4, 91, 120]] = np.nan
    if gaps == "rows":
        kept[[7, 100, 101]] = False
        log["y1"][~kept] = log["y2"][~kept] = np.nan
        log["u"][[7, 100, 101]] = log["u"][[6, 99, 99]]
    observer = symobs.design(model(f"{DISCRETE}|P0 = 3*eye(2)"), "kalman")
    run = symobs.estimate(observer, {name: column[kept] for name, column in log.items()})
    estimates, covariances = textbook_kalman(log, 3 * np.eye(2))
    np.testing.assert_allclose(run.estimate, estimates[:, kept], atol=1e-12)
    np.testing.assert_allclose(run.covariance, covariances[:, :, kept], atol=1e-12)


def test_the_steady_discrete_kalman_filter_is_the_textbooks(parts):
    log = discrete_log()
    settled = textbook_kalman(log, np.eye(2))[1][:, :, -1]
    estimates, covariances = textbook_kalman(log, F @ settled @ F.T + Q)
    run = symobs.estimate(symobs.design(model(DISCRETE), "kalman"), log)
    np.testing.assert_allclose(run.estimate, estimates, atol=1e-12)
    np.testing.assert_allclose(run.covariance, covariances, atol=1e-12)


@pytest.mark.parametrize("method", ["luenberger", "eigenstructure", "kalman"])
def test_a_discrete_constant_gain_skips_an_empty_cell(method, parts):
    observer, log = symobs.design(model(DISCRETE), method), discrete_log(40)
    log["y1"][[0, 9, 10]] = log["y2"][[10, 20]] = np.nan
    x, expected, gain = np.zeros(2), [], floats(observer.gain)
    correction = np.linalg.solve(F, gain) * (method == "kalman")
    for u, *y in zip(log["u"], log["y1"], log["y2"], strict=True):
        error = np.nan_to_num(y - H @ x)
        expected.append(x + correction @ error)
        x = F @ x + G * u + gain @ error
    np.testing.assert_allclose(symobs.estimate(observer, log).estimate.T, expected, atol=1e-12)


def test_a_discrete_model_takes_jitter_but_not_other_steps():
    observer, log = symobs.design(model(DISCRETE), "luenberger"), discrete_log(20)
    expected, jitter = symobs.estimate(observer, log).estimate, 0.01 * np.cos(np.arange(20))
    np.testing.assert_array_equal(symobs.estimate(observer, log | {"t": log["t"] + jitter}).estimate, expected)
    untimed = symobs.estimate(observer, {name: log[name] for name in ("u", "y1", "y2")})
    np.testing.assert_array_equal(untimed.estimate, expected)
    np.testing.assert_allclose(untimed.t, log["t"])
    log["t"][5:] += 0.05
    with pytest.raises(InputError, match=r"log:5: the row comes 0\.15 after"):
        symobs.estimate(observer, log)


@pytest.mark.parametrize("text", [CONTINUOUS, f"{CONTINUOUS}|P0 = eye(2)", DISCRETE])
def test_a_log_of_one_row(text):
    run = symobs.estimate(symobs.design(model(text), "kalman"), {"t": [3], "u": [1], "y1": [0], "y2": [0]})
    assert (run.status, run.estimate.tolist()) == ("completed", [[0], [0]])


@pytest.mark.parametrize("name", ["u", "y1"])
def test_an_empty_column_is_refused(name):
    with pytest.raises(InputError, match="empty"):
        symobs.estimate(symobs.design(model(CONTINUOUS), "luenberger"), rough_log() | {name: np.full(40, np.nan)})


@pytest.mark.parametrize(("text", "tolerance"), [(CONTINUOUS, 1e-3), (f"{DISCRETE}|P0 = eye(2)", 1e-12)])
def test_the_command_reads_what_simulate_writes(text, tolerance, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.sys").write_text(f"{text}|signal u = sin(t)|initial x1 = 1|estimate x1 = 0".replace("|", "\n"))
    assert main(["simulate", "m.sys", "--method", "kalman", "--csv", "a.csv"]) == 0
    capsys.readouterr()
    assert (
        main(["estimate", "m.sys", "a.csv", "--method", "kalman", "--csv", "b.csv", "--plot", "b.svg", "--json"]) == 0
    )
    assert json.loads(capsys.readouterr().out)["status"] == "completed"
    before, after = (np.genfromtxt(name, delimiter=",", names=True) for name in ("a.csv", "b.csv"))
    assert before.dtype.names == after.dtype.names
    for name in before.dtype.names:
        np.testing.assert_allclose(after[name], before[name], atol=tolerance)
    assert "<svg" in (tmp_path / "b.svg").read_text()


def test_the_command_writes_plain_json_for_a_log_with_gaps(tmp_path, capsys):
    (tmp_path / "log.csv").write_text("t;u;Winkel;x2\n0;0;1,5;\n0,1;;1,4;0,3\n0,3;0;;\n")
    arguments = [str(ROOT / "examples" / "van-der-pol.sys"), str(tmp_path / "log.csv"), "--column", "y=winkel"]
    assert main(["estimate", *arguments, "--json"]) == 0
    assert json.loads(capsys.readouterr().out, parse_constant=pytest.fail)["status"] == "completed"


def test_the_plot_keeps_a_slow_sensor_in_a_long_log():
    log = discrete_log(30_000)
    log["y2"][::2] = np.nan
    figure = symobs.plot(symobs.estimate(symobs.design(model(f"{DISCRETE}|P0 = eye(2)"), "kalman"), log))
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), log["y2"][1::2])
    assert [text.get_text() for text in figure.axes[2].get_legend().get_texts()] == ["estimate", "±3σ"]


@pytest.mark.parametrize("method", ["luenberger", "reduced", "kalman"])
def test_a_feedthrough_and_empty_cells_in_discrete_time(method, parts):
    plant = model("discrete|A = [0.9 0.2; -0.1 0.8]|B = [0; 1]|C = [1 0]|D = [2]|Q = eye(2)|R = 1")
    u, x = np.random.default_rng(3).normal(size=120), np.ones((2, 120))
    for k in range(119):
        x[:, k + 1] = F @ x[:, k] + G * u[k]
    y = x[0] + 2 * u
    y[[5, 6]] = np.nan
    poles = {"luenberger": [0.2, 0.3], "reduced": [0.2], "kalman": None}[method]
    run = symobs.estimate(symobs.design(plant, method, poles), {"t": np.arange(120) / 50, "u1": u, "y1": y})
    np.testing.assert_allclose(run.estimate[:, 100:], x[:, 100:], atol=1e-6)
    assert "The model has no sample time of its own, so it takes the log's, 0.02." in run.notes


def test_a_run_that_overflows_keeps_the_rows_before():
    observer = symobs.design(model("x1' = x2 + exp(x1)|x2' = -x1|output y = x1|poles -1, -2"), "normal-form")
    run = symobs.estimate(observer, {"t": [0, 1, 2, 3, 4], "y": [0, 0.1, 0.2, 1e4, 0]})
    assert (run.t.tolist(), np.isfinite(run.estimate).all()) == ([0, 1, 2], True)
    assert run.status != "completed"
    assert "ended after row 2" in run.message
