import random
import runpy

import numpy as np
import pytest
import sympy as sp
from scipy.signal import lfilter

import symobs
from symobs.cli.main import main
from symobs.run.simulation.stimulus import prbs
from tests.numeric.test_identification import A, B, F, error, noisy_log, random_plant, states
from tests.support import ROOT, example, floats, linear, model, random_pair, same


def _after(u, y, taps, f=F, **settings):
    online = symobs.OnlineIdentifier(len(f), taps, f, **settings)
    online.run(u, y)
    return online


def _textbook(u, y, taps, f):
    """The first stage in covariance form, and the second as one regularised least-squares problem."""
    if taps:
        h, covariance, past, smooth = np.zeros(taps), 100 * np.eye(taps), np.zeros(taps), []
        for now, reading in zip(u, y, strict=True):
            gain = covariance @ past / (1 + past @ covariance @ past)
            h, covariance = h + gain * (reading - h @ past), covariance - np.outer(gain, past @ covariance)
            smooth.append(h @ past)
            past = np.append(now, past[:-1])
        y = np.array(smooth)
    size, below = len(f), np.append(1, np.negative(f))
    rows = np.array([lfilter(np.eye(size + 1)[j + 1], below, signal) for signal in (y, u) for j in range(size)])
    start = np.append(below[1:], np.zeros(size))
    return np.linalg.solve(rows @ rows.T + np.eye(2 * size) / 100, rows @ y + start / 100) - start


@pytest.mark.parametrize("taps", [0, 1, 16])
def test_it_is_recursive_least_squares(taps):
    u, y = noisy_log(400, 1)
    online = _after(u, y, taps)
    assert np.append(online.a, online.b) == pytest.approx(_textbook(u, y, taps, F), abs=1e-9)


@pytest.mark.parametrize(
    ("samples", "taps", "expected"),
    [(500, 16, (0.095, 0.042, 0.035)), (5000, 16, (0.096, 0.017, 0.014)), (20000, 40, (0.095, 0.005, 0.002))],
)
def test_the_median_errors_on_the_papers_plant(samples, taps, expected):
    errors = []
    for seed in range(10):
        u, y = noisy_log(samples, seed)
        second_pass = symobs.identify({"u": u, "y": y}, 2, taps=taps, filter=F)
        errors.append([error(_after(u, y, 0)), error(_after(u, y, taps)), error(second_pass)])
    suzuki, online, whole = np.median(errors, axis=0)
    assert (suzuki, online) == pytest.approx(expected[:2], abs=6e-4)
    # The reference's second pass has no terms for the first state and the offset.
    assert whole == pytest.approx(expected[2], abs=1.5e-3)


def test_a_filter_near_the_plant_shrinks_suzukis_bias():
    errors = [error(_after(*noisy_log(5000, seed), 0, [1.49, -0.55])) for seed in range(10)]
    assert np.median(errors) == pytest.approx(0.01, abs=0.005)


@pytest.mark.parametrize("order", range(1, 6))
@pytest.mark.parametrize("taps", [0, 60])
def test_any_order_finds_parameters_and_states(order, taps):
    a, b = random_plant(np.random.default_rng(order), order, 0.7)
    u = prbs(4000, order)
    x = states(a, b, u)
    # Forgetting drops the first samples, whose ŷ was still poor.
    online = symobs.OnlineIdentifier(order, taps, np.zeros(order), forgetting=0.99, covariance=1e10)
    assert online.run(u, x[0])[0][:, -100:] == pytest.approx(x[:, -100:], abs=1e-5)
    assert error(online, a, b) < 1e-5


def test_the_usual_filter_serves_a_high_order():
    a, b, u = np.eye(1, 40, 39)[0] / 2, np.random.default_rng(0).normal(size=40), prbs(400)
    online = symobs.OnlineIdentifier(40, 0, covariance=1e10)
    online.run(u, states(a, b, u)[0])
    assert error(online, a, b) < 1e-6


def test_a_known_first_state_leaves_no_error():
    u = prbs(100)
    y = states(A, B, u, [5, -3])[0]
    assert error(_after(u, y, 0, covariance=1e10, estimate=[5, -3])) < 1e-8 < 0.01 < error(_after(u, y, 0))


@pytest.mark.parametrize(("taps", "forgetting"), [(0, 1), (8, 1), (8, 0.98)])
def test_step_by_step_equals_the_whole_log(taps, forgetting):
    u, y = noisy_log(200, 2)
    y[::7] = np.nan
    one, other = (symobs.OnlineIdentifier(2, taps, F, forgetting=forgetting) for _ in range(2))
    steps = [[*one.step(*sample), *one.a, *one.b] for sample in zip(u, y, strict=True)]
    assert np.transpose(steps) == pytest.approx(np.vstack(other.run(u, y)), abs=1e-10)


def test_empty_cells_do_not_bias_two_stages():
    u, y = noisy_log(20000, 3, 0.02)
    y[np.random.default_rng(0).random(y.size) < 0.5] = np.nan
    assert error(_after(u, y, 40, forgetting=0.9995)) < 0.005


def test_it_stays_sound_over_a_million_samples():
    u, y = noisy_log(10**6, 4)
    online = _after(u, y, 0)
    assert np.append(online.a, online.b) == pytest.approx(_textbook(u, y, 0, F), abs=1e-9)
    # Without noise, what is left is the impulse response beyond 40 taps: 0.775^40 = 4e-5.
    assert error(_after(*noisy_log(10**6, 4, 0), 40)) < 4e-5


@pytest.mark.parametrize("taps", [0, 30])
def test_forgetting_follows_a_plant_that_changes(taps):
    a, b, u = [1.2, -0.5], [0.8, -0.2], prbs(6000)
    y = np.append(states(A, B, u)[0, :3000], states(a, b, u)[0, 3000:])
    assert error(_after(u, y, taps, forgetting=0.99), a, b) < 1e-3 < 0.05 < error(_after(u, y, taps), a, b)


@pytest.mark.parametrize("taps", [0, 30])
@pytest.mark.parametrize("level", [0, 1])
def test_forgetting_does_not_wind_up_while_the_input_rests(taps, level):
    # A plain covariance would grow by 0.99^-80000, which no double holds.
    u = np.concatenate([prbs(2000), np.full(80000, level), prbs(2000, 1)])
    clean = lfilter([0, *B], [1, *-A], u)
    online = symobs.OnlineIdentifier(2, taps, [1.49, -0.55], forgetting=0.99)
    x, a, b = online.run(u, clean + np.random.default_rng(0).normal(0, 0.01, u.size))
    assert np.abs(x[0] - clean)[2000:].max() < 0.2
    assert np.abs(np.vstack([a, b]).T - [*A, *B])[2000:].max() < 0.3
    assert error(online) < 0.01


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"order": 0}, "order is a whole number"),
        ({"taps": -1}, "taps are a whole number"),
        ({"filter": [1]}, "2 numbers"),
        ({"filter": [2, 0]}, "must be stable"),
        ({"forgetting": 1.1}, "forgetting factor"),
        ({"covariance": 0}, "positive number"),
        ({"estimate": [1]}, "first estimate"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(symobs.InputError, match=message):
        symobs.OnlineIdentifier(**{"order": 2} | settings)


def test_a_bad_sample_is_refused_before_it_does_harm():
    online = _after(*noisy_log(100, 0), 4)
    before = online.a
    with pytest.raises(symobs.InputError, match="input is not finite at sample 1"):
        online.run([1, np.nan], [0, 0])
    assert (online.a == before).all()


def test_the_regressors_are_the_first_row_of_the_filters():
    observer = symobs.design(example("choi-nam"), "adaptive", filter=F)
    z, y, u = sp.symbols("z y u")
    row = (z * sp.eye(2) - sp.Matrix([["149/100", 1], ["-9/10", 0]])).inv()[0, :]
    assert same(observer.regressors, [*(row * y), *(row * u)])
    assert same(observer.a + observer.b, ["a1", "a2", "b1", "b2"])


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_canonical_form_has_the_plants_response(order):
    a, c, _ = random_pair(random.Random(order), order, 1)
    a, b = a / 20, sp.Matrix(range(1, order + 1))
    observer = symobs.design(linear(a, c, b, sample_time=1), "adaptive")
    response = states(floats(observer.a).ravel(), floats(observer.b).ravel(), np.eye(1, 10)[0])[0, 1:]
    assert response == pytest.approx([float((c * a**k * b)[0]) for k in range(9)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("inputs u|x' = -x + u|output y = x", "discrete plant"),
        ("inputs u|x[k+1] = x/2 + u|output y = x + u", "no direct or constant term"),
        ("inputs u|x[k+1] = x/2 + u|w[k+1] = w/3 + u|output y = x", "not observable"),
    ],
)
def test_other_plants_are_refused(text, message):
    with pytest.raises(symobs.SymobsError, match=message):
        symobs.design(model(text), "adaptive")


@pytest.mark.parametrize(
    ("text", "taps", "note"),
    [
        ("x[k+1] = 0.9*x + u", 7, "48 % of the impulse response"),
        ("x[k+1] = 1.1*x + u", 7, "not stable"),
        ("x[k+1] = x/2 + u|Q = 1", 20, "only the part of the state that the input drives"),
    ],
)
def test_a_design_says_where_it_falls_short(text, taps, note):
    assert note in " ".join(symobs.design(model(f"inputs u|{text}|output y = x"), "adaptive", taps=taps).notes)


def test_the_prbs_is_of_maximal_length():
    u = prbs(2**17 - 1, 5)
    correlation = np.fft.irfft(np.abs(np.fft.rfft(u)) ** 2, u.size)
    assert set(u) == {-1, 1}
    assert correlation[1:] == pytest.approx(np.full(u.size - 1, -1), abs=1e-6)
    assert (prbs(50, 5) == u[:50]).all()
    assert (prbs(50, 6) != u[:50]).any()


@pytest.mark.parametrize("colour", [None, 0.8])
def test_measurement_noise_has_its_variance_and_colour(colour):
    run = symobs.simulate(example("choi-nam"), 20000, seed=1, colour=colour, prbs={"u": 2})
    noise, pole = run.y[0] - run.x[0], colour or 0
    assert set(run.u[0]) == {-2, 2}
    assert run.x == pytest.approx(states(A, B, run.u[0]))
    assert noise.var() == pytest.approx(0.01 / (1 - pole**2), rel=0.06)
    assert np.corrcoef(noise[1:], noise[:-1])[0, 1] == pytest.approx(pole, abs=0.02)


def test_process_noise_enters_through_g():
    system = model(str(example("choi-nam")) + "Q = 0.04^2|G = [1; 1]")
    run = symobs.simulate(system, 20000, noise="process", prbs=True)
    x, u = run.x, run.u[0]
    pushes = x[:, 1:] - np.array([[A[0], 1], [A[1], 0]]) @ x[:, :-1] - np.outer(B, u[:-1])
    assert pushes[0] == pytest.approx(pushes[1], abs=1e-12)
    assert pushes[0].std() == pytest.approx(0.04, rel=0.02)
    assert (run.y[0] == x[0]).all()


def test_simulate_and_estimate_run_the_same_observer():
    observer = symobs.design(example("choi-nam"), "adaptive", taps=16, filter=F)
    run = symobs.simulate(observer, 300, seed=2)
    x, a, _ = symobs.OnlineIdentifier(2, 16, F).run(run.u[0], run.y[0])
    assert run.estimate == pytest.approx(x)
    assert run.parameters["a2"] == pytest.approx(a[1])
    assert symobs.estimate(observer, {"t": run.t, "u": run.u[0], "y": run.y[0]}).estimate == pytest.approx(x)


def test_the_manual_has_what_the_experiments_give(capsys):
    runpy.run_path(str(ROOT / "examples" / "choi_nam.py"))
    rows = capsys.readouterr().out.splitlines()
    assert len(rows) == 13
    assert set(rows) <= set((ROOT / "docs" / "adaptive.md").read_text(encoding="utf-8").splitlines())


def test_zeros_are_not_listed_entry_by_entry(capsys):
    main(["sampling", str(ROOT / "examples" / "choe-1.sys")])
    shown = capsys.readouterr().out
    assert "A(1,1) = cos(1/2)" in shown
    assert "A(1,3)" not in shown
    assert "The other entries of A are 0." in shown
