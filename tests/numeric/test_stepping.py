"""The Taylor, explicit and implicit steps against known solutions, compiled and not."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from scipy.integrate import solve_ivp

import symobs
from symobs.compile.native import cache, program
from symobs.solvers import integration
from symobs.solvers.kernels import elementary
from tests.support import ROOT, example, model

ROBERTSON = "a' = -0.04a + 1e4*b*c|b' = 0.04a - 1e4*b*c - 3e7*b^2|c' = 3e7*b^2|initial a = 1"


@pytest.fixture
def kernels(monkeypatch):
    """The names of the steppers that ran, with "implicit" for Radau."""
    used = []

    def spy(kernel, *known):
        used.append("implicit" if any(getattr(item, "is_implicit", False) for item in known) else kernel.__name__)
        return program.program(kernel, *known)

    monkeypatch.setattr(integration, "program", spy)
    return used


@pytest.mark.parametrize(
    "rate",
    [
        "sin(x*z) + cos(t)/(2 + z) - x^3",
        "tan(x/3) - x - sqrt(2 + x) + exp(-z*t) + log(3 + z)",
        "atan2(x, 2 + z) - asin(x/9) + acos(z/9) - atan(x) - x",
        "tanh(z) - sinh(x) + cosh(z)/3 + asinh(x) - acosh(3 + z) + atanh(z/3)",
        "erf(z) + (2 + z)^(x/4) + 2^z - cbrt(z - 3) - (3 + x)^pi/50 + 1/(3 + x)^2 - x^5",
    ],
)
def test_the_series_of_each_function(rate, kernels):
    system = model(f"x' = {rate}|z' = cos(2t) - z|initial x = 0.5, z = -0.3")
    run = symobs.simulate(system, t_end=3, rtol=1e-12, atol=1e-12)
    truth = solve_ivp(symobs.Functions(system).f, (0, 3), [0.5, -0.3], "DOP853", run.t, rtol=1e-13, atol=1e-13).y
    assert kernels == ["expand"]
    assert np.abs(run.x - truth).max() < 1e-10


def test_a_series_is_not_followed_past_a_corner():
    run = symobs.simulate(model("x' = sqrt(z^2 + 0*x)|z' = 1|w' = atan2(z, -1)|initial z = -1"), times=[2])
    assert run.x[:, 0] == pytest.approx([1, 1, 0], abs=1e-6)


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-11])
@pytest.mark.parametrize(
    "text", ["x' = v|v' = -4x", "x' = v|v' = -4x + 0*abs(x) + max(x, 9) - 9"], ids=["Taylor", "DOP853"]
)
def test_the_error_follows_the_tolerance(text, rtol):
    run = symobs.simulate(model(f"{text}|initial x = 1"), t_end=200, rtol=rtol, atol=rtol)
    assert np.abs(run.x[0] - np.cos(2 * run.t)).max() < 300 * rtol


def test_robertsons_reactions(kernels):
    run = symobs.simulate(model(ROBERTSON), times=[40, 1e11], rtol=1e-10, atol=1e-20)
    assert "implicit" in kernels
    # Hairer and Wanner's values at 40, and those of the Bari test set at the end.
    assert run.x[:, 0] == pytest.approx([0.7158270687, 9.185534765e-6, 0.2841637457], rel=1e-8)
    assert run.x[:, 1] == pytest.approx([2.083340149701255e-8, 8.333360770334713e-14, 0.999999979166505], rel=1e-7)


def test_a_relaxation_oscillator():
    """The Bari test set's van der Pol problem."""
    run = symobs.simulate(model("x' = v|v' = 1000*(1 - x^2)*v - x|initial x = 2"), times=[2000], rtol=1e-10, atol=1e-12)
    assert run.x[:, 0] == pytest.approx([1.706167732170469, -8.928097010248125e-4], rel=1e-7)


def test_a_stiff_state_is_right_between_the_steps(kernels):
    run = symobs.simulate(model("x' = -1e9*(x - sin(t))|initial x = 0"), t_end=300, rtol=1e-9, atol=1e-9)
    assert "implicit" in kernels
    assert np.abs(run.x[0] - np.sin(run.t)).max() < 3e-8


def test_a_stiff_filter(kernels):
    system = model("A = [-1e6 1e6; 0 -1]|C = [1 0]|Q = eye(2)|R = 1|P0 = eye(2)|initial x1 = 1, x2 = 1")
    run = symobs.simulate(symobs.design(system, "kalman"), t_end=20)
    steady = scipy.linalg.solve_continuous_are(np.array([[-1e6, 0], [1e6, -1]]), [[1], [0]], np.eye(2), 1)
    assert "implicit" in kernels
    assert run.covariance[:, :, -1] == pytest.approx(steady, rel=1e-6)


def test_a_guard_ends_a_stiff_run():
    run = symobs.simulate(model("x' = -1e7*(x - cos(t))|z' = sqrt(x + 1/2)|initial x = 1"))
    assert (run.status, run.t[-1]) == ("singular", pytest.approx(2 * math.pi / 3, rel=1e-5))


def test_a_run_that_is_not_stiff_stays_explicit(kernels):
    symobs.simulate(model("x' = v|v' = -x|initial x = 1"), t_end=1e5)
    symobs.simulate(model("x' = v|v' = -x - abs(x)/9|initial x = 1"), t_end=3000)
    assert "implicit" not in kernels


RUNS = {
    "Taylor": lambda: symobs.simulate(symobs.design(example("rossler")), t_end=2),
    "explicit": lambda: symobs.simulate(
        model("x' = -abs(x)*x + sin(t)|Q = 0.1|initial x = 1"), times=[0.1], seed=1, noise_step=0.01
    ),
    "implicit": lambda: symobs.simulate(model(ROBERTSON), times=[1, 100], rtol=1e-6),
    "discrete": lambda: symobs.simulate(
        symobs.design(model("discrete|A = [1 0.1; 0 1]|C = [1 0]|Q = eye(2)|R = 1|P0 = eye(2)")), 30, seed=1
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_compiled_code_gives_the_same_bits(name, monkeypatch):
    found = []
    for wish in ("never", "always"):
        program.program.cache_clear()
        monkeypatch.setenv("SYMOBS_COMPILE", wish)
        run = RUNS[name]()
        found.append(run.x if run.estimate is None else run.estimate)
    assert np.array_equal(*found)


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    made, compiled = [], program._compiled
    monkeypatch.setattr(program, "_compiled", lambda *given: made.append(given) or compiled(*given))
    monkeypatch.setenv("SYMOBS_COMPILE", "always")
    monkeypatch.setenv("SYMOBS_CACHE", str(tmp_path / "cache"))
    program.program.cache_clear()
    return made


def _decay_in_a_new_process():
    program.program.cache_clear()
    assert symobs.simulate(model("x' = -x|initial x = 1"), times=[1]).x[0, 0] == pytest.approx(math.exp(-1))


@pytest.mark.parametrize("noise", [False, True])
def test_new_numbers_need_no_compilation(compilations, noise):
    system = model("params a = 2|x1' = x2|x2' = -a*sin(x1) - 4x2|output y = x1|initial x1 = 1|R = 0.01")
    for poles, a, start in (("-4, -3", 2, 1), ("-5, -7", 3, 0.5), ("-3+1j, -3-1j", 1, 2), ("-0.1, -30", 0, 0)):
        changes = {"values": {"a": a}, "initial": {"x1": start}, "noise_step": 0.01 if noise else None}
        symobs.simulate(symobs.design(system, poles=poles), **changes)
    assert len(compilations) == 1


def test_a_short_run_does_not_wait_for_the_compiler(compilations, monkeypatch):
    monkeypatch.delenv("SYMOBS_COMPILE")
    monkeypatch.setattr(program, "_SECONDS_IN_PYTHON", 30)
    _decay_in_a_new_process()
    assert not compilations


def test_the_cache_survives_corruption_and_upgrades(compilations, monkeypatch):
    _decay_in_a_new_process()
    _decay_in_a_new_process()
    assert len(compilations) == 1
    (path,) = cache.folder().iterdir()
    for damaged in (b"", path.read_bytes()[:-9], path.read_bytes()[:200] + b"\xff" + path.read_bytes()[201:]):
        path.write_bytes(damaged)
        _decay_in_a_new_process()
    assert len(compilations) == 4
    monkeypatch.setattr(cache, "_own_code", lambda: b"a later release")
    _decay_in_a_new_process()
    assert len(compilations) == 5


def test_a_home_that_cannot_be_written(compilations, monkeypatch, tmp_path):
    (tmp_path / "home").write_text("")
    monkeypatch.delenv("SYMOBS_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home" / ".cache"))
    _decay_in_a_new_process()
    assert len(compilations) == 1


def test_processes_share_the_cache(tmp_path):
    code = "import symobs; print(symobs.simulate(symobs.parse('xdot = -x\\ninitial x = 1'), times=[1]).x[0, 0])"
    setting = os.environ | {"SYMOBS_CACHE": str(tmp_path), "SYMOBS_COMPILE": "always"}
    racing = [
        subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, env=setting, stdout=subprocess.PIPE) for _ in "123"
    ]
    assert [float(process.communicate()[0]) for process in racing] == pytest.approx([math.exp(-1)] * 3)
    (path,) = tmp_path.iterdir()
    assert path.suffix == ".code"


def test_a_repeated_run_is_its_own():
    observer, start = symobs.design(example("van-der-pol")), {"x1": 1}
    first = symobs.simulate(observer, initial=start)
    expected, first.x[:], start["x1"] = first.x.copy(), 0, 2
    assert symobs.simulate(observer, initial=start).x[0, 0] == 2
    again = symobs.simulate(observer, initial={"x1": 1})
    assert np.array_equal(again.x, expected)
    assert again.notes == first.notes


CLIPPED = 2 * math.sqrt(1 - 0.99**2) - 1.98 * math.acos(0.99)


@pytest.mark.parametrize(
    ("rate", "end", "area"),
    [
        ("exp(-400*(t - 5.3)^2)", 1e5, math.sqrt(math.pi) / 20),
        ("tanh(1000*(t - 5.03)) - tanh(1000*(t - 5.08))", 10, 0.1),
        ("sign(t - 5.03) - sign(t - 5.0301)", 1000, 2e-4),
        ("max(0, sin(t) - 0.99)", 400 * math.pi, 200 * CLIPPED),
        ("sin(t)^100", 300 * math.pi, 300 * math.pi * math.comb(100, 50) / 2**100),
        ("sign(sin(50t))", 200 * math.pi + 0.01, 0.01),
    ],
)
def test_no_step_jumps_over_a_pulse(rate, end, area):
    run = symobs.simulate(model(f"x' = {rate}|initial x = 0"), t_end=end, rtol=1e-10, atol=1e-12)
    assert (run.status, run.x[0, -1]) == ("completed", pytest.approx(area, rel=1e-6))


def test_a_stiff_state_follows_a_square_wave():
    run = symobs.simulate(model("x' = -1e7*(x - sign(sin(t + 0.1)))|initial x = 1"), t_end=50)
    assert run.status == "completed"
    assert run.x[0] == pytest.approx(np.sign(np.sin(run.t + 0.1)), abs=1e-7)


def test_a_pulse_between_readings_is_no_reading():
    text = "x' = u|inputs u|output y = x|Q = 1|R = 1|P0 = 1|initial x = 0|sample (y) every 1"
    observer = symobs.design(model(text), "ekf")
    calm, struck = (symobs.simulate(observer, times=[3.5], signals={"u": u}) for u in (0, "exp(-1e8*(t - 1.23)^2)"))
    assert struck.x[0, 0] == pytest.approx(1e-4 * math.sqrt(math.pi), rel=1e-5)
    assert struck.covariance == pytest.approx(calm.covariance)


@pytest.mark.parametrize(
    ("text", "area"),
    [
        ("x' = exp(-400*(z - 5.3)^2)|z' = 1|initial z = 0", math.sqrt(math.pi) / 20),
        ("x' = tanh(1000*(z - 5.03)) - tanh(1000*(z - 5.08))|z' = 1|initial z = 0", 0.1),
        ("x' = exp(200*(z - 1))|z' = v|v' = -z|initial z = -1", 300 * math.pi * scipy.special.i0e(200)),
    ],
)
def test_no_series_jumps_over_a_pulse_that_a_state_sets_off(text, area):
    assert symobs.simulate(model(text), t_end=300 * math.pi).x[0, -1] == pytest.approx(area, rel=1e-5)


def test_a_long_train_of_pulses():
    run = symobs.simulate(model("x' = exp(200*(cos(t) - 1))|initial x = 0"), t_end=1000 * math.pi)
    assert run.x[0, -1] == pytest.approx(1000 * math.pi * scipy.special.i0e(200), rel=1e-5)


def test_a_root_of_time_ends_at_its_zero():
    run = symobs.simulate(model("x' = sqrt(5 - t)|initial x = 0"))
    assert (run.status, run.t[-1], run.x[0, -1]) == ("singular", pytest.approx(5), pytest.approx(5**1.5 / 1.5))


def test_the_taylor_methods_own_functions():
    points = [0.0, 1e-300, *np.random.default_rng(0).uniform(-1, 1, 3000) * np.repeat([2, 100, 1e7], 1000)]
    assert max(abs(elementary.sine(x) - math.sin(x)) + abs(elementary.cosine(x) - math.cos(x)) for x in points) < 1e-15
    assert elementary.sine(1e-300) == 1e-300
    for x in np.geomspace(1e-300, 1e300, 500):
        assert elementary.rough_power(x, -1 / 8) == pytest.approx(x ** (-1 / 8), rel=0.01, abs=0)
