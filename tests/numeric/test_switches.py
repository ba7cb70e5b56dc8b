"""Runs with abs, sign, min, max, cases and tables, against closed forms and against solvers written here."""

import math

import numpy as np
import pytest
import scipy.special
from scipy.integrate import solve_ivp

import symobs
from symobs.compile.native import program
from symobs.solvers.kernels import watching
from tests.support import model

BUMP = "x' = v|v' = -100*max(0, 0.1 - abs(x - 3.3))|initial v = 2"
MOTOR = (
    "params J = 0.01, b = 0.001, Tc = 0.02|inputs u|th' = w|w' = (u - b*w - Tc*sign(w))/J|output y = th"
    "|signal u = 0.05*sin(t)|initial th = 0, w = 0"
)
BLOCKS = "a' = sin(t) - 0.5*sign(a) - 0.4*sign(a - b)|b' = 0.4*sign(a - b) - 0.2*sign(b)|initial a = 0"
TABLE = "x' = 1|z' = interp1([0 1 2 3 3.01 3.02 5 6], [0 1 0 0 100 0 0 0], x)|initial x = 0"


def _codes(run):
    return {getattr(note, "code", None) for note in run.notes} & {"sliding", "chattering", "unresolved"}


@pytest.mark.parametrize("end", [5, 60, 1e6])
def test_no_branch_is_stepped_over(end):
    """The bump takes the energy 1."""
    assert symobs.simulate(model(BUMP), end).x[1, -1] == pytest.approx(math.sqrt(2), rel=1e-7)


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("max(0, 1e-4 - (x - 5.3)^2)", 4e-6 / 3),
        ("piecewise(1, (x - 1)*(x - 1.001)*(x + 5) < 0, 0)", 1e-3),
        ("max(0, sin(2*pi*x) - 0.999)", 1000 / math.pi * (math.sqrt(1 - 0.999**2) - 0.999 * math.acos(0.999))),
        ("piecewise(1, exp(-400*(x - 5)^2) > 0.5, 0)", math.sqrt(math.log(2)) / 10),
        ("1/(1 + (1000*(x - 5))^8)", math.pi / 4000 / math.sin(math.pi / 8)),
        ("exp(-400*(x - 5.3)^2) + min(x, -1) + 1", math.sqrt(math.pi) / 20),
        ("atan(1e9*(x - 5)) - atan(1e9*(x - 5.01))", 0.01 * math.pi),
        ("sin(pi*x/1000)^100", 1000 / math.pi * scipy.special.beta(0.5, 50.5)),
    ],
)
def test_nor_is_a_pulse_that_a_state_sets_off(rate, area):
    run = symobs.simulate(model(f"x' = 1|z' = {rate}|initial x = 0"), 1000, atol=1e-13)
    assert (run.x[1, -1], _codes(run)) == (pytest.approx(area, rel=1e-5), set())


def test_nor_is_a_knot_of_a_long_table():
    generator = np.random.default_rng(0)
    knots, values = np.cumsum(generator.integers(1, 500, 37)) / 100, generator.integers(-9, 9, 37)
    table = f"interp1([{' '.join(map(str, knots))}], [{' '.join(map(str, values))}], x)"
    run = symobs.simulate(model(f"x' = 1|z' = {table}|initial x = {knots[0]}"), knots[-1] - knots[0])
    assert run.x[1, -1] == pytest.approx(np.diff(knots) @ (values[1:] + values[:-1]) / 2, abs=1e-9)


def test_a_pulse_that_may_have_been_missed_is_noted(monkeypatch):
    monkeypatch.setenv("SYMOBS_COMPILE", "never")
    monkeypatch.setattr(watching, "_MOST_WINDOWS", 1)
    program.program.cache_clear()
    run = symobs.simulate(model("x' = 1|z' = max(0, 1e-4 - (x - 5.3)^2)|initial x = 0"), 100)
    assert any(note.startswith("Warning") and "pulse may have been missed" in note for note in run.notes)


def _motor(times):
    """Sticking and slipping in turn, with SciPy's events."""
    t, state, pieces = 0.0, [0.0, 0.0], []
    while t < times[-1]:
        if abs(math.sin(t)) < 0.4:
            start, t = t, math.asin(0.4) + math.pi * round(t / math.pi)
            pieces.append((start, lambda _, held=state: held))

        def stops(now, x, since=t):
            return x[1] if now > since + 1e-3 else math.sin(since)

        stops.terminal, side = True, np.sign(math.sin(t))
        rates = lambda now, x, side=side: [x[1], 5 * math.sin(now) - 0.1 * x[1] - 2 * side]  # noqa: E731
        found = solve_ivp(rates, (t, t + 9), state, "DOP853", events=stops, dense_output=True, rtol=1e-12, atol=1e-13)
        pieces.append((t, found.sol))
        t, state = found.t[-1], [found.y[0, -1], 0.0]
    return np.array([next(piece for start, piece in reversed(pieces) if start <= now)(now) for now in times]).T


@pytest.mark.parametrize("method", [None, "ekf", "lmi"])
def test_a_motor_sticks_and_slips(method):
    system = model(MOTOR + "|estimate w = 1|Q = eye(2)|R = 0.01|P0 = eye(2)")
    run = symobs.simulate(symobs.design(system, method) if method else system, 30)
    truth = _motor(run.t)
    assert (run.status, _codes(run)) == ("completed", {"sliding"})
    assert np.abs(run.x - truth).max() < 1e-6
    assert (truth[1] == 0).sum() > 10 and not run.x[1, truth[1] == 0].any()
    assert method is None or np.abs(run.error[:, -1]).max() < 0.01


def test_a_filter_sticks_over_a_log():
    t = np.linspace(0, 30, 3001)
    observer, truth = symobs.design(model(MOTOR + "|Q = eye(2)|R = 0.01|P0 = eye(2)"), "ekf"), _motor(t)
    run = symobs.estimate(observer, {"t": t, "u": 0.05 * np.sin(t), "y": truth[0]}, time_limit=20)
    assert run.status == "completed" and np.abs(run.estimate - truth)[:, 500:].max() < 1e-3


def test_a_sliding_mode():
    """x1 + x2 = 1 − 2t − t² reaches zero, and then x1' = −x1."""
    run, reached = symobs.simulate(model("x1' = x2|x2' = -2*sign(x1 + x2)|initial x1 = 1")), math.sqrt(2) - 1
    truth = np.where(run.t < reached, 1 - run.t**2, (1 - reached**2) * np.exp(reached - run.t))
    assert np.abs(run.x[0] - truth).max() < 1e-8


@pytest.mark.parametrize(
    ("text", "end", "truth"),
    [
        # Filippov's mean is that of the two fields, and not the field at the mean of the sign.
        ("x' = 0.5 - sign(x)|z' = sign(x)^2|w' = max(0, sign(x))|initial x = 1", 4, [0, 4, 3.5]),
        ("x' = piecewise(-1, x > 0, 2)|z' = piecewise(3, x <= 0, 0)|initial x = 1", 4, [0, 3]),
        ("x' = -y - x*sign(x^2 + y^2 - 1)|y' = x - y*sign(x^2 + y^2 - 1)|initial x = 2", 9, [np.cos(9), np.sin(9)]),
        # It slides on a moving switch, and leaves when that outruns it.
        ("x' = -2*sign(x - t^2/2)|initial x = 0", 3, [4]),
        # Two at once, whose product drives a third state: the shares are 3/4 and 1/4.
        ("x' = 0.5 - sign(x)|y' = -0.5 - sign(y)|z' = sign(x)*sign(y)|initial x = 0", 4, [0, 0, -1]),
        ("x' = 2*sign(y) - sign(x)|y' = -2*sign(x) - sign(y)|initial x = 1", 5, [0, 0]),
        # A gap that is zero throughout has the value that the function has at zero.
        ("z' = 0|x' = sign(z) + piecewise(5, z > 0, 1) + piecewise(2, z >= 0, 7)|initial x = 0", 2, [0, 6]),
        ("h' = -0.5*sqrt(max(h, 0))|z' = h|initial h = 1", 10, [0, 4 / 3]),
        ("x' = -sign(x)*sqrt(abs(x))|z' = x|initial x = 1", 10, [0, 2 / 3]),
    ],
)
def test_closed_forms(text, end, truth):
    run = symobs.simulate(model(text), end)
    assert (run.status, run.x[:, -1]) == ("completed", pytest.approx(truth, abs=1e-7))
    assert "unresolved" not in _codes(run)


def test_three_contacts_of_two_blocks():
    """The truth is from implicit Euler steps, whose friction forces are found by projection."""
    forces, step, state, truth = np.zeros(3), 1e-3, np.zeros(2), []
    normals, limits = np.array([[1, 0], [1, -1], [0, 1]]), (0.5, 0.4, 0.2)
    for k in range(10_000):
        state = state + step * (np.array([math.sin((k + 0.5) * step), 0]) - forces @ normals)
        for j in (0, 1, 2) * 4:
            change = (
                min(max(forces[j] + normals[j] @ state / (step * (1 + (j == 1))), -limits[j]), limits[j]) - forces[j]
            )
            state, forces[j] = state - step * change * normals[j], forces[j] + change
        truth.append(state)
    run = symobs.simulate(model(BLOCKS), times=np.arange(1, 101) / 10)
    assert np.abs(run.x - np.array(truth)[99::100].T).max() < 1e-3 < 0.1 < np.abs(run.x[1]).max()


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("x' = v|v' = -2*sign(x) - sign(v) + 0.5*sin(t)", [0, 0]),
        ("x' = z + sin(t) - 1.5*sqrt(abs(x))*sign(x)|z' = -2*sign(x)", [0, -math.sin(60)]),
        ("x' = v|v' = -sign(x) - v", [0, 0]),
    ],
    ids=["twisting", "super-twisting", "relay"],
)
def test_a_switch_that_chatters_ever_faster_is_held(text, truth):
    run = symobs.simulate(model(text + "|initial x = 1"), 60)
    assert (run.status, _codes(run)) == ("completed", {"sliding", "chattering"})
    assert run.x[:, -1] == pytest.approx(truth, abs=1e-7)


def test_a_relay_that_is_held_lets_go():
    """From t = 50 on, x'' = t/50 − 1 − x'."""
    run = symobs.simulate(model("x' = v|v' = t/50 - sign(x) - v|initial x = 0.001"), 60)
    assert run.x[1, -1] == pytest.approx((9 + math.exp(-10)) / 50, abs=1e-6)


def test_a_stiff_plant_sticks_too():
    stiff, plain = (
        symobs.simulate(model(f"w' = f - 0.5*sign(w)|{force}"), 30)
        for force in ("f' = 1e8*(sin(t) - f)|initial f = 0", "let f = sin(t)|initial w = 0")
    )
    assert np.abs(stiff.x[0] - plain.x[0]).max() < 1e-6 and (stiff.x[0] == 0).sum() > 10


def test_three_switches_that_multiply_are_noted():
    text = "x' = 0.5 - sign(x)|y' = 0.2 - sign(y)|z' = -0.5 - sign(z)|w' = sign(x)*sign(y)*sign(z)|initial x = 0"
    assert "unresolved" in _codes(symobs.simulate(model(text), 1))


@pytest.mark.parametrize("text", [BUMP, MOTOR, BLOCKS, TABLE], ids=["bump", "motor", "blocks", "table"])
def test_a_run_does_not_depend_on_its_end_or_its_samples(text):
    generator, system = np.random.default_rng(1), model(text)
    shared = np.sort(generator.uniform(0, 8, 9))
    first = symobs.simulate(system, times=shared).x
    for _ in range(6):
        times = np.union1d(shared, generator.uniform(0, 10 ** generator.uniform(0, 3), generator.integers(1, 300)))
        assert np.abs(symobs.simulate(system, times=times).x[:, np.isin(times, shared)] - first).max() < 1e-6


def test_compiled_code_gives_the_same_bits(monkeypatch):
    found = []
    for wish in ("never", "always"):
        program.program.cache_clear()
        monkeypatch.setenv("SYMOBS_COMPILE", wish)
        found.append(symobs.simulate(model(BLOCKS), 5).x)
    assert np.array_equal(*found)


def test_a_reading_at_a_step_of_the_input_takes_the_value_there():
    text = "inputs u|x' = u|output y = x + u|Q = 0|R = 1e-12|P0 = 1e-30|initial x = 0|estimate x = 0|sample (y) every 1"
    observer = symobs.design(model(text + "|signal u = piecewise(1, t >= 2, 0)"), "ekf")
    run = symobs.simulate(observer, times=[1, 2, 3])
    assert (run.y[0], run.estimate[0]) == (pytest.approx([0, 1, 2]), pytest.approx([0, 0, 1], abs=1e-9))


@pytest.mark.parametrize(
    ("text", "end", "expected"),
    [
        ("params N = 2|a' = 0.5 - sign(a - N*b)|b' = sign(a/N - b)|initial a = 2.5", 4, [3, 1.5]),
        ("params S = 20|T' = -1 + piecewise(2, T < S, 0)|E' = piecewise(2, T < 20, 0)|initial T = 19", 5, [20, 6]),
        ("v' = t - sign(v) - sign(exp(v) - 1)|initial v = 0.5", 3, [0.5]),
        ("v' = t - sign(v) + sign(1 - exp(v))|initial v = 0", 3, [0.5]),
    ],
)
def test_one_surface_may_be_written_in_two_ways(text, end, expected):
    assert symobs.simulate(model(text), end).x[:, -1] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("output", ["r*v + b", "exp(v)"])
def test_an_observer_slides_with_a_plant_whose_switch_it_reads_from_the_output(output):
    plant = model(f"params r = 2, b = 1|v' = w - sign(v)|w' = -0.1*w|output y = {output}|initial v = 1, w = 0.5")
    run = symobs.simulate(symobs.design(plant, poles=[-2, -3]), 30)
    assert run.status == "completed" and abs(run.error[:, -1]).max() < 1e-7


@pytest.mark.parametrize(
    ("text", "end", "expected"),
    [
        ("x' = v|v' = -x - piecewise(0.5*sign(v), abs(v) > 0, clip(-x, -1, 1))|initial x = 1.8", 20, [-0.8, 0]),
        ("v' = F - piecewise(0.5, v > 0, -0.5, v < 0, clip(F, -1, 1))|let F = max(0, t - 3)|initial v = 1", 3.9, [0]),
        ("v' = F - piecewise(0.5, v > 0, -0.5, v < 0, clip(F, -1, 1))|let F = max(0, t - 3)|initial v = 1", 5, [1]),
        ("v' = 1 - 3*sign(v)*piecewise(1, abs(v) > 0, 0)|initial v = 1", 2, [0]),
    ],
)
def test_static_friction_holds_until_it_is_overcome(text, end, expected):
    assert symobs.simulate(model(text), end).x[:, -1] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("sign", ["v/abs(v)", "abs(v)/v", "v/sqrt(v^2)"])
def test_a_sign_may_be_written_as_a_quotient(sign):
    run = symobs.simulate(model(f"v' = sin(t) - 0.5*{sign}|initial v = 0.1"), 1)
    assert run.x[0, -1] == pytest.approx(math.cos(math.pi / 6) - math.cos(1) - (1 - math.pi / 6) / 2)


@pytest.mark.parametrize("weight", [0.2, 0.5, 0.7])
def test_a_bang_bang_control_holds_its_target_until_the_load_is_too_great(weight):
    plant = model(f"params k = {weight}|x' = v|v' = max(0, t - 20) - sign(x + k*v*abs(v))|initial x = 1")
    run = symobs.simulate(plant, times=[19, 20.9, 22], time_limit=60)
    assert run.x.T.ravel() == pytest.approx([0, 0, 0, 0, 1 / 6, 1 / 2], abs=1e-6)


def test_the_pulses_of_a_high_power_of_a_state_are_seen():
    run = symobs.simulate(model("a' = -b|b' = a|x' = a^1000|initial a = 1"), 100 * math.pi)
    assert run.x[2, -1] == pytest.approx(100 * math.pi * math.comb(1000, 500) / 2**1000, rel=1e-4)
