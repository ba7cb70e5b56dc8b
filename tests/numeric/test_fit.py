"""Fitting parameters, on logs that SciPy's integrator or a closed form has made."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import symobs
from symobs.cli.main import main
from tests.support import model, same

SPRING = "params k = 3, c = 0.5|assume k > 0, c >= 0|x'' = -k*x - c*x'|output y = x"
DECAY = "params a = 1, b = 1|inputs u|x' = -a*x + b*u|output y = x"


def swing(t, k=4.0, c=0.3, first=1.0):
    frequency = np.sqrt(k - c**2 / 4)
    return first * np.exp(-c * t / 2) * (np.cos(frequency * t) + c / 2 / frequency * np.sin(frequency * t))


def noisy(values, deviation, seed=0):
    return values + np.random.default_rng(seed).normal(0, deviation, np.shape(values))


def test_a_log_without_noise_gives_the_true_values():
    t = np.sort(np.random.default_rng(0).uniform(0, 10, 80))
    t[0], y = 0, swing(np.append(0, t[1:]))
    y[30:40] = np.nan
    found = symobs.fit(model(SPRING), {"t": t, "y": y}, "k, c")
    assert [*found.values.values(), *found.initial.values()] == pytest.approx([4, 0.3, 1, 0], abs=1e-6)
    assert (found.rms < 1e-7, found.warnings, found.method) == (True, (), "least squares")
    assert symobs.simulate(found.system, times=t).y[0] == pytest.approx(swing(t), abs=1e-6)


@pytest.mark.parametrize("guess", [0.3, 1, 20, 60])
def test_a_rough_guess_on_an_oscillator_ends_at_the_right_minimum(guess):
    t = np.linspace(0, 60, 600)
    found = symobs.fit(model(SPRING), {"t": t, "y": noisy(swing(t, c=0.02), 0.05)}, {"k": guess, "c": 0.1})
    assert dict(found.values) == pytest.approx({"k": 4, "c": 0.02}, abs=3e-3)


def test_a_pendulum_from_a_rough_guess():
    t = np.linspace(0, 30, 400)
    true = solve_ivp(lambda _, x: [x[1], -9 * np.sin(x[0]) - 0.05 * x[1]], (0, 30), [2, 0], t_eval=t, rtol=1e-9).y[0]
    system = model("params g = 2, c = 0.5|x'' = -g*sin(x) - c*x'|output y = x")
    found = symobs.fit(system, {"t": t, "y": noisy(true, 0.02)}, "all")
    assert dict(found.values) == pytest.approx({"g": 9, "c": 0.05}, abs=0.02)


def test_a_pendulum_that_goes_over_the_top():
    t = np.linspace(0, 40, 400)
    true = solve_ivp(lambda _, x: [x[1], -4 * np.sin(x[0]) - 0.1 * x[1]], (0, 40), [0, 8], t_eval=t, rtol=1e-9).y[0]
    system = model("params g = 4, c = 0.1|x'' = -g*sin(x) - c*x'|output y = x|angles x")
    found = symobs.fit(system, {"t": t, "y": noisy(true, 0.02) % (2 * np.pi)}, "all")
    assert [*found.values.values(), *found.initial.values()] == pytest.approx([4, 0.1, 0, 8], abs=0.03)


def test_the_errors_cover_the_truth_as_often_as_they_claim():
    t, system = np.linspace(0, 10, 60), model(SPRING)
    fits = [symobs.fit(system, {"t": t, "y": noisy(swing(t), 0.05, seed)}, "k, c") for seed in range(100)]
    scores = np.array([[(f.values[p] - true) / f.errors[p] for p, true in (("k", 4), ("c", 0.3))] for f in fits])
    # Of 100 normal scores, 68 ± 14 lie within one deviation and 95 ± 7 within two, at three standard errors.
    assert np.sum(np.abs(scores) < 1, axis=0) == pytest.approx(68, abs=14)
    assert np.sum(np.abs(scores) < 2, axis=0) == pytest.approx(95, abs=7)
    assert sum(bool(f.warnings) for f in fits) <= 1


def test_the_likelihood_finds_the_noise_too():
    system = model("params a = 0.5, q = 1, r = 1|x[k+1] = a*x|output y = x|Q = q|R = r|P0 = 1")
    true, scores = {"a": 0.9, "q": 0.09, "r": 0.25}, []
    for seed in range(12):
        y = noisy(lfilter([0, 1], [1, -0.9], noisy(np.zeros(500), 0.3, seed + 100)), 0.5, seed)
        found = symobs.fit(system, {"y": y}, "all", likelihood=True)
        scores.append([(found.values[p] - true[p]) / found.errors[p] for p in true])
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.4)
    run = symobs.estimate(symobs.design(found.system, "kalman"), {"y": y})
    assert run.log_likelihood == pytest.approx(found.log_likelihood, abs=0.5)
    with pytest.raises(symobs.InputError, match="--likelihood"):
        symobs.fit(system, {"y": y}, "q")


def test_each_log_has_its_own_first_state():
    t = np.linspace(0, 5, 40)
    logs = [{"t": t, "y": swing(t, first=first)} for first in (1, -2)]
    found = symobs.fit(model(SPRING), logs, "all", validate={"t": t, "y": swing(t, first=3)})
    assert [log.initial["x"] for log in (*found.logs, found.validation)] == pytest.approx([1, -2, 3])
    assert found.validation.rms < 1e-6
    assert found.validation_rms == pytest.approx(np.sqrt(np.mean(swing(t, first=2) ** 2)))


def test_a_discrete_model_with_an_input():
    u = symobs.prbs(200)
    system = model("params a = 0.2, b = 1|inputs u|x[k+1] = a*x + b*u|output y = x")
    found = symobs.fit(system, {"u": u, "y": lfilter([0, 0.5], [1, -0.8], u)}, ["a", "b"])
    assert dict(found.values) == pytest.approx({"a": 0.8, "b": 0.5})


def test_only_a_product_is_determined():
    t = np.linspace(0, 3, 30)
    found = symobs.fit(model("params a = 2, b = 1|x' = -a*b*x|output y = x"), {"t": t, "y": np.exp(-0.7 * t)}, "all")
    (held,) = found.held
    assert same(list(found.combinations), ["a*b"])
    assert (found.values["a"] * found.values["b"], found.values[held]) == pytest.approx((0.7, {"a": 2, "b": 1}[held]))
    assert np.isnan(found.errors[held]) and "held as given" in " ".join(found.notes)


def test_a_log_that_does_not_excite_a_parameter_says_so():
    t = np.linspace(0, 3, 30)
    found = symobs.fit(model(DECAY), {"t": t, "u": 0 * t, "y": np.exp(-2 * t)}, "all")
    assert (found.values["a"], found.errors["b"]) == (pytest.approx(2), np.inf)
    assert "do not determine b" in " ".join(found.warnings)


def test_a_bound_is_kept_and_named():
    t = np.linspace(0, 10, 100)
    found = symobs.fit(model(SPRING), {"t": t, "y": swing(t, c=-0.1)}, "all")
    assert 0 <= found.values["c"] < 1e-6
    assert "c has ended at its bound 0" in " ".join(found.warnings).replace("C has", "c has")


def test_a_wrong_model_is_flagged():
    t = np.linspace(0, 10, 200)
    found = symobs.fit(model(DECAY), {"t": t, "u": 1 + 0 * t, "y": noisy(1 - swing(t), 0.01)}, "all")
    assert "not white" in " ".join(found.warnings)


@pytest.mark.parametrize(
    ("unknown", "rows", "message"), [("m", 9, "m"), ("x", 9, "x"), ("all", 3, "3 readings for 4 unknowns")]
)
def test_bad_requests_are_refused(unknown, rows, message):
    with pytest.raises(symobs.InputError, match=message):
        symobs.fit(model(SPRING), {"t": range(rows), "y": swing(np.arange(rows))}, unknown)


def test_the_command_writes_the_model_and_the_plot(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    t = np.linspace(0, 10, 100)
    (tmp_path / "spring.sys").write_text(SPRING.replace("|", "\n"))
    np.savetxt("a.csv", np.c_[t, swing(t)], delimiter=",", header="t,y", comments="")
    given = ["fit", "spring.sys", "a.csv", "--unknown", "k,c", "--validate", "a.csv"]
    assert main([*given, "-o", "fitted.sys", "--plot", "fit.png", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["values"] == pytest.approx({"k": 4, "c": 0.3})
    assert {"errors", "initial", "rms"} <= record.keys()
    assert [float(value) for value in symobs.load("fitted.sys").values.values()] == pytest.approx([4, 0.3])
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert main([*given, "-o", "a.csv"]) == 2
