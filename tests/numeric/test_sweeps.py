"""New numbers reuse a prepared simulation, and give what a new one would."""

import numpy as np
import pytest

import symobs
from symobs.run.simulation import preparation
from tests.support import example, model

SWING = (
    "params g = 9.81, l = 0.5, w = sqrt(g/l), r = 0.01, a = 1|assume l > 0|inputs u|x1' = x2|x2' = -w^2*sin(x1) + u"
    "|output y = x1|signal u = a*cos(w*t)|initial x1 = a/2|Q = eye(2)|R = r|P0 = eye(2)"
)
STEPPED = (
    "params a = 0.5, r = 1|x1[k+1] = x1 + x2/9|x2[k+1] = a*x2 - sin(x1)/9|output y = x1|Q = eye(2)|R = r|P0 = eye(2)"
)
SLIPPING = "params c = 0.5, k = 1e5|v' = f - c*sign(v)|f' = k*(sin(t) - f)|output y = v|initial v = 1"


def _forget():
    for store in (preparation._SUBJECTS, preparation._TEMPLATES, preparation._SWEEPS):
        store.clear()


@pytest.fixture
def preparations(monkeypatch):
    made, original = [], preparation._simulator
    monkeypatch.setattr(preparation, "_simulator", lambda *given: made.append(given) or original(*given))
    _forget()
    return made


def _assert_same(run, other):
    assert (run.status, run.notes, run.seed, run.system) == (other.status, other.notes, other.seed, other.system)
    assert run.observer is None or (run.observer.plant, run.observer.gain) == (run.system, other.observer.gain)
    for name in ("t", "x", "u", "y", "estimate", "covariance", "innovation_covariance"):
        assert np.array_equal(getattr(run, name), getattr(other, name)), name


@pytest.mark.parametrize(
    ("text", "method", "calls"),
    [
        (SWING, None, [{"values": {"l": l, "a": a}} for l, a in ((0.5, 1), (0.7, 0.0), (3, -2.5))]),  # noqa: E741
        (SWING, "normal-form", [{"initial": {"x2": x}, "signals": {"u": "sin(t)"}} for x in (0.1, 1 / 3, -2)]),
        (SWING, "normal-form", [{"estimate": {"x1": x}, "values": {"g": 9 + x}} for x in (0.1, 0.7, 0.0)]),
        (SWING, "ekf", [{"values": {"r": r}, "estimate": {"x1": r, "x2": 0}} for r in (0.01, 0.3, 2)]),
        (SWING, "ekf", [{"values": {"r": r}, "seed": seed} for r, seed in ((0.1, 1), (0.1, 2), (0.5, 2))]),
        (SWING + "|sample (y) every 0.1", "ekf", [{"values": {"l": x}} for x in (0.4, 0.6)]),
        (STEPPED, "ekf", [{"values": {"a": a, "r": a}, "seed": 3} for a in (0.3, 0.6, 0.9)]),
        (STEPPED, "ekf", [{"seed": seed} for seed in (3, 4, 5)]),
        (STEPPED, "ekf", [{"initial": {"x1": x}} for x in (1, 2.5, -1)]),
        (SLIPPING, None, [{"values": {"c": c, "k": 1e6 * c}} for c in (0.5, 0.2, 0.9)]),
        ("params a = 1|x' = -1e7*a*(x - cos(t))|initial x = 0", None, [{"values": {"a": a}} for a in (2, 3)]),
        (
            "params a = 1|x' = (1 - exp(-a))/a*(1 - x)|initial x = 0",
            None,
            [{"values": {"a": a}} for a in (1, 1e-30, 3)],
        ),
    ],
)
def test_a_sweep_is_prepared_once_and_gives_the_bits_of_a_new_run(text, method, calls, preparations):
    subject = symobs.design(model(text), method) if method else model(text)
    preparations.clear()
    runs = [symobs.simulate(subject, 2, **call) for call in calls]
    assert len(preparations) == 1
    for call, run in zip(calls[1:], runs[1:], strict=True):
        _forget()
        _assert_same(run, symobs.simulate(subject, 2, **call))
        assert not np.array_equal(*((item.x if method is None else item.estimate)[:, -1] for item in (run, runs[0])))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pendulum", [{"poles": [-3, -4]}, {"poles": [-30, -0.2]}, {"poles": "-2+3j, -2-3j"}]),
        ("gallery/flexible-joint", [{"theta": theta} for theta in (20, 35, 17.5)]),
        ("van-der-pol", [{"poles": [-3, -pole]} for pole in (4, 7)]),
    ],
)
def test_so_is_a_sweep_of_the_gains(name, options, preparations):
    observers = [symobs.design(example(name), **own) for own in options]
    _forget()
    preparations.clear()
    runs = [symobs.simulate(observer, 1) for observer in observers]
    assert len(preparations) == 1
    for observer, run in zip(observers, runs, strict=True):
        _forget()
        _assert_same(run, symobs.simulate(observer, 1))
        assert run.observer.dynamics == observer.dynamics


def test_a_reduced_observer_has_gains_in_its_start():
    system = model("A = [0 1; -2 -3]|C = [1 0]|initial x1 = 1|estimate x1 = 1, x2 = 4")
    for pole in (-5, -8, -13):
        run = symobs.simulate(symobs.design(system, "reduced", poles=[pole]), 1)
        assert run.error[1] == pytest.approx(4 * np.exp(pole * run.t), abs=1e-7)


@pytest.mark.parametrize(
    ("text", "method", "field", "name", "good", "bad", "words"),
    [
        (SWING, None, "values", "l", 1, -1, "not a finite real number|assumption l > 0"),
        (SWING, "ekf", "values", "r", 1, -1, "R "),
        (SWING, None, "values", "a", 1, float("nan"), "no finite real value"),
        ("assume x > 0|x' = 1", None, "initial", "x", 1, -1, "breaks the assumption"),
        ("x' = 1/x", None, "initial", "x", 1, 0, "needs x != 0"),
        ("x' = piecewise(log(x), x < 5, 1)", None, "initial", "x", 1, -1, "no value at t = 0"),
        ("params a = 1|x' = x/a", None, "values", "a", 1, 0, "needs a != 0"),
    ],
)
def test_new_numbers_are_checked_as_the_first_were(text, method, field, name, good, bad, words):
    subject = symobs.design(model(text), method) if method else model(text)
    symobs.simulate(subject, 1, **{field: {name: good}})
    with pytest.raises(symobs.InputError, match=words):
        symobs.simulate(subject, 1, **{field: {name: bad}})


def test_a_guard_keeps_the_side_of_each_start():
    system = model("x' = -1/x")
    assert [symobs.simulate(system, initial={"x": x}).t[-1] for x in (2, -2, 1)] == pytest.approx([2, 2, 0.5], rel=1e-4)


def test_the_first_estimate_is_chosen_anew_where_it_would_be_the_state():
    observer = symobs.design(model("x1' = x2|x2' = 1|output y = x1"))
    assert [symobs.simulate(observer, initial={"x1": x}).estimate[:, 0].any() for x in (1, 0, 2)] == [
        False,
        True,
        False,
    ]


def test_noise_that_a_run_does_not_use_cannot_spoil_the_later_ones():
    plant = model("params q = 1|x' = -q*x|output y = x|initial x = 1|Q = q|R = 1")
    ends = [symobs.simulate(plant, 1, values={"q": q}).x[0, -1] for q in (-1, 1, 2)]
    assert ends == pytest.approx(np.exp([1, -1, -2]))
    with pytest.raises(symobs.InputError, match="no covariance"):
        symobs.simulate(plant, 1, values={"q": -1}, seed=1)
