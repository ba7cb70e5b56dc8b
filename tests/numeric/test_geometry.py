"""Angles, bounds and unit vectors, in the observers that run and in their code."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symobs
from tests.support import model
from tests.targets import LANGUAGES, estimates

TARGET = "x' = 0|y' = 0|output r = sqrt(x^2 + y^2)|Q = 0.01*eye(2)|P0 = eye(2)|estimate x = -10, y = 0.1"
SHAFT = "a' = w|w' = -0.1*w + 0.3|output y = a|angles a, y|initial a = 0.5, w = 2"
STEPS = "discrete every 0.25|a[k+1] = a + w|w[k+1] = w|output y = a"
NOISE = "Q = 0.01*eye(2)|R = 0.01|P0 = eye(2)"
RING = "c' = -u*s|s' = u*c|inputs u|output y = c|unit c, s|initial c = 0.6, s = 0.8|estimate c = 1|signal u = 1"
DRAIN = "assume h > 0|h' = -0.5*sqrt(h)|output y = h|sample (y) every 1|Q = 0.01|R = 0.01|P0 = 1|estimate h = 1"


def wrapped(angle, period=2 * np.pi):
    return (angle + period / 2) % period - period / 2


@pytest.mark.parametrize(
    ("output", "scale", "offset"),
    [("atan2(y, x)", 1, 0), ("180/pi*atan2(y, x)", 180 / np.pi, 0), ("90 - 180*atan2(y, x)/pi", -180 / np.pi, 90)],
)
def test_a_bearing_crosses_its_cut_unasked(output, scale, offset):
    text = f"{TARGET}|output b = {output}|sample (r, b) every 1|R = diag(0.01, {1e-4 * scale**2})"
    log = {"t": [0, 1, 2], "r": [10] * 3, "b": offset + scale * np.array([3.13, 3.14, -3.14])}
    run = symobs.estimate(symobs.design(model(text), "ekf"), log)
    assert run.estimate[:, -1] == pytest.approx([-10, 0.009], abs=2e-3)


@pytest.mark.parametrize(
    ("method", "added"),
    [
        ("luenberger", "poles -2, -3"),
        ("eigenstructure", "poles -2, -3"),
        ("reduced", "poles -2"),
        ("normal-form", "poles -2, -3"),
        ("high-gain", "poles -2, -3"),
        ("lmi", ""),
        ("state-affine", ""),
        ("kalman", NOISE),
        ("ekf", NOISE),
        ("ekf", f"{NOISE}|sample (y) every 0.05"),
        ("serial", "poles 0.5, 0.6|sample (y) every 0.05"),
    ],
)
def test_each_observer_follows_a_shaft_through_its_turns(method, added):
    observer = symobs.design(model(f"{SHAFT}|{added}"), method, **({} if added else {"rate": 2}))
    t = np.arange(0, 20, 0.05)
    angle, speed = 0.5 + 3 * t - 10 * (1 - np.exp(-0.1 * t)), 3 - np.exp(-0.1 * t)
    run = symobs.estimate(observer, {"t": t, "y": wrapped(angle), "a": angle})
    assert np.abs(run.estimate[1] - speed)[300:].max() < 0.01
    assert np.abs(run.error[0, 300:]).max() < 0.01
    assert np.abs(run.estimate[0]).max() <= np.pi


@pytest.mark.parametrize(
    "text",
    [
        "a' = w|w' = 1.5 - w^2/10 - sin(a)|output y = a|initial a = 0.5, w = 2",
        "a' = w|w' = -sin(a)|b' = -b/100|output y = a|output z = w + b|initial a = 0.5, w = 3, b = 0.1",
    ],
)
def test_an_output_that_is_declared_an_angle_may_be_transformed(text):
    observer = symobs.design(model(f"{text}|angles a, y"), "output-transformation")
    truth = symobs.simulate(symobs.design(model(text), "output-transformation"), 20, np.arange(0, 20, 0.005))
    log = {"t": truth.t, **dict(zip(("y", "z"), truth.y, strict=False)), "y": wrapped(truth.x[0])}
    assert truth.x[0, -1] > 10 * np.pi
    assert symobs.estimate(observer, log).estimate[1:, -1] == pytest.approx(truth.x[1:, -1], abs=1e-3)


def test_a_heading_in_degrees_is_interpolated_and_smoothed_across_north():
    system = model(f"a' = w|w' = 0|output y = a|angles a, y every 360|{NOISE}|estimate a = 340, w = 10")
    t = np.arange(8.0)
    heading = np.where(t == 2, np.nan, (340 + 10 * t) % 360)
    for smooth in (False, True):
        run = symobs.estimate(symobs.design(system, "ekf"), {"t": t, "y": heading}, smooth=smooth)
        assert_allclose(run.estimate, [-20 + 10 * t, 10 + 0 * t], atol=1e-4)


def test_an_undeclared_angle_is_suggested():
    observer = symobs.design(model(f"a' = w|w' = 0|output y = a|sample (y) every 0.1|{NOISE}"), "ekf")
    t = np.arange(0, 5, 0.1)
    assert "add 'angles y'" in " ".join(symobs.estimate(observer, {"t": t, "y": wrapped(t)}).notes)


def test_an_ensemble_has_no_error_of_a_whole_turn():
    observer = symobs.design(model(f"{SHAFT}|{NOISE}|sample (y) every 0.1".replace("P0 = eye", "P0 = 0.1*eye")), "ekf")
    found = symobs.monte_carlo(observer, 200, 6, seed=0, workers=1)
    assert found.agrees
    assert found.covariance[0, 0, found.t > 2].max() < 0.02


@pytest.mark.parametrize("method", ["auto", "ekf"])
def test_a_tank_runs_empty(method):
    log = {"t": range(7), "y": [1, 0.56, 0.25, 0.06, -0.02, 0.01, 0.01]}
    run = symobs.estimate(symobs.design(model(DRAIN), method), log)
    assert (run.status, run.t.size) == ("completed", 7)
    assert (run.estimate >= 0).all() and run.estimate[0, -1] < 0.02


@pytest.mark.parametrize("text", ["x[k+1] = x", "x' = 0|sample (y) every 1", "x' = 0"])
@pytest.mark.parametrize("method", ["kalman", "ekf"])
@pytest.mark.parametrize("smooth", [False, True])
def test_a_filter_keeps_to_its_bounds(text, method, smooth):
    system = model(f"{text}|output y = x|assume 0 <= x <= 1|Q = 0.1|R = 0.1|P0 = 1")
    t = np.arange(40.0)
    run = symobs.estimate(symobs.design(system, method), {"t": t, "y": 0.5 + np.sin(t / 3)}, smooth=smooth)
    assert (run.estimate.min(), run.estimate.max()) == pytest.approx((0, 1), abs=0.01 if smooth else 1e-12)
    assert ((run.estimate >= 0) & (run.estimate <= 1)).all()


def test_bounds_that_meet_at_a_corner():
    system = model(
        "a[k+1] = a|b[k+1] = b|output y = a|output z = b|assume a >= 0, b >= 0, a + b <= 1|Q = eye(2)|R = 0.01*eye(2)"
    )
    y, z = np.random.default_rng(0).normal(0.3, 1, (2, 200))
    a, b = symobs.estimate(symobs.design(system, "ekf"), {"y": y, "z": z}).estimate
    assert min(a.min(), b.min(), (1 - a - b).min()) > -1e-9


def test_an_assumption_that_is_not_kept_is_reported():
    system = model("a[k+1] = a|b[k+1] = b|output y = a|output z = b|assume a^2 + b^2 < 1|Q = eye(2)|R = 0.01*eye(2)")
    run = symobs.estimate(symobs.design(system, "ekf"), {"y": [0, 0.5, 2], "z": [0, 0.5, 2]})
    assert any(note.startswith("Warning") and "a^2 + b^2 < 1" in note for note in run.notes)


@pytest.mark.parametrize("sampling", ["", "|sample (y) every 0.1"])
def test_a_unit_vector_stays_on_its_sphere(sampling):
    run = symobs.simulate(symobs.design(model(f"{RING}|{NOISE}{sampling}"), "ekf"), 10, noise=True, seed=0)
    assert_allclose(np.linalg.norm([run.estimate, run.x], axis=1), 1, atol=1e-6)
    assert np.abs(run.error[:, -1]).max() < 0.4


def test_analysis_knows_the_length():
    text = "c' = 0|s' = 0|output y = c"
    assert not symobs.observability(model(text)).is_observable
    assert symobs.observability(model(f"{text}|unit c, s")).is_observable


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize(
    ("text", "method"),
    [
        (f"{SHAFT}|poles -2, -3", "luenberger"),
        (f"{SHAFT}|poles 0.5, 0.6|sample (y) every 0.25", "serial"),
        (f"{SHAFT}|{NOISE}|sample (y) every 0.25|assume w <= 2.2", "ekf"),
        (f"{RING}|{NOISE}", "ekf"),
        (f"{STEPS}|angles a, y|assume w < 0.6, a + 10*w < 20|Q = eye(2)|R = 0|P0 = eye(2)", "kalman"),
    ],
    ids=["angle", "serial", "bound", "unit", "exact sensor"],
)
def test_generated_code_does_the_same(language, text, method, tmp_path, program):
    observer, t = symobs.design(model(text), method), 0.25 * np.arange(30)
    y, u = [np.cos(t + 1) if "unit" in text else wrapped(2.5 * t)], np.ones((len(observer.plant.inputs), 30))
    step = None if method in ("serial", "kalman") else 0.05
    given = observer, t, np.array(y), u, tmp_path, program, step
    expected = estimates("library", *given)
    if method == "luenberger":
        # The library joins the rows of a log by the shorter way round, and so must the code.
        assert expected[1, -1] == pytest.approx(2.5, abs=0.05)
    found = estimates(language, *given)
    if method == "serial":
        # Its estimate is the state that the feedback uses, so it counts whole turns.
        found[0] = wrapped(found[0])
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("line", "message"),
    [("angles q", "q"), ("angles a every 0", "positive"), ("unit a", "two"), ("unit a, y", "y"), ("unit a, a", "a")],
)
def test_bad_declarations_are_refused(line, message):
    with pytest.raises(symobs.ModelError, match=message) as caught:
        model(f"a' = w|w' = 0|output y = a|{line}")
    assert caught.value.line == 4


def test_the_new_words_are_still_names():
    system = model("params unit = 2|angles' = -unit*angles|output y = angles")
    assert (str(system.states[0]), dict(system.angles), system.unit_vectors) == ("angles", {}, ())


def test_the_declarations_are_written_back():
    for text in (SHAFT, RING, "a' = 1|output y = a|angles a every 360"):
        assert symobs.parse(str(model(text))) == model(text)


def test_a_length_that_holds_an_angle_is_not_wrapped():
    text = "x' = 0|a' = -a|output tip = x + 0.1*a, y = a|angles a|Q = 1e-4*eye(2)|R = 1e-4*eye(2)|P0 = diag(100, 1)"
    t = np.arange(0, 5, 0.1)
    run = symobs.estimate(symobs.design(model(text), "ekf"), {"t": t, "tip": 5 + 0 * t, "y": 0 * t})
    assert run.estimate[0, -1] == pytest.approx(5, abs=1e-3)


def test_white_noise_is_not_wrapped():
    system = model("a' = w|w' = 0|output y = a|angles a|Q = diag(0, 0.1)|R = 0.01|P0 = 0.1*eye(2)")
    assert symobs.monte_carlo(symobs.design(system, "kalman"), 100, 2, seed=0, noise_step=1e-3, workers=1).agrees


def test_a_long_gap_in_an_angle_that_must_be_bridged_gets_a_warning():
    observer, t = symobs.design(model(f"{SHAFT}|poles -3"), "reduced"), np.arange(0, 5, 0.05)
    run = symobs.estimate(observer, {"t": t, "y": np.where(abs(t - 3) < 1, np.nan, wrapped(3 * t))})
    assert "may lose whole turns" in " ".join(run.notes)


@pytest.mark.parametrize(("method", "smooth"), [("kalman", False), ("ekf", False), ("ekf", True)])
@pytest.mark.parametrize("weight", ["2", "c"])
def test_every_filter_reports_within_an_oblique_bound(method, smooth, weight):
    text = f"params c = 2|a[k+1] = 0.99*a|b[k+1] = 0.99*b|output y = a, z = b|assume {weight}*a + b <= 1.5"
    y, z = np.random.default_rng(0).normal(0.5, 0.2, (2, 200))
    observer = symobs.design(model(f"{text}|Q = 0.01*eye(2)|R = 0.04*eye(2)"), method)
    run = symobs.estimate(observer, {"y": y, "z": z}, smooth=smooth)
    assert ([2, 1] @ run.estimate).max() == pytest.approx(1.5)
    assert ("--time-varying" in " ".join(run.notes)) == (method == "kalman")
