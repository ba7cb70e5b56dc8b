"""Each method in each language is really compiled and run on a log, beside the library at the same step."""

import functools
import io
import runpy
import subprocess

import numpy as np
import pytest

import symobs
from tests.support import example, model

STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-O1"]
LINEAR = (
    "A = [0 1; -2 -0.5]|B = [0; 1]|C = [1 0; 1 1]|D = [1; 0]|G = [0.5; 1]|Q = 2|R = [1 0.2; 0.2 0.5]|N = [0.6 0]|"
    "signal u1 = sin(t)|initial x1 = 1"
)
SWING = (
    "params k = 2|inputs u|x1' = x2|x2' = -k*sin(x1) - x2^3 + u|output y = x1, "
    "z = x1*x2|signal u = cos(t)|initial x1 = 1"
)
AWKWARD = (
    "params double = 2, lambda = 1, y0 = 3, gamma = 1, NAN = 1, M_PI = 1, _x = 1, N = 1, M = 2, real = 1, zeros = 1|"
    "inputs end|θ' = 속도|속도' = -lambda*gamma*cbrt(θ) - double/y0*속도*NAN*M_PI*_x*N*real*zeros/M + end + 1/3"
    " + max(θ, -2)*abs(θ)/10 + min(θ, 1) + θ^(2/3)/5 + sin(10^22*0 + θ)*10^22/(10^22*(1 + θ^2) + 1) + erf(θ)/pi|"
    "output out = θ|signal end = -t|initial θ = -2|estimate θ = -1"
)
CASES = {
    "normal-form": (str(example("van-der-pol")) + "signal u = sin(t)", {}),
    "extension": (str(example("jo-4-1")), {"method": "extension"}),
    "output-transformation": (str(example("jo-4-2")), {}),
    "quadrature": (str(example("gallery/falling-body")), {}),
    "high-gain": (str(example("cubic-damping")), {"theta": 3}),
    "ekf": (SWING, {"unknown": "k = 1.5"}),
    "ekf, sampled": (SWING + "|sample (y), (z) every 0.02|R = eye(2)/100", {"method": "ekf"}),
    "ekf, discrete": (
        "x1[k+1] = x2|x2[k+1] = 1 - 1.4*x2^2 + 0.3*x1|output y = x1*(1 + x2^2)|initial x1 = 0.1",
        {"method": "ekf"},
    ),
    "luenberger": (LINEAR, {"method": "luenberger", "discretise": 0.02}),
    "reduced": (str(example("spindle")), {"method": "reduced"}),
    "eigenstructure": (LINEAR, {"method": "eigenstructure"}),
    "kalman": (LINEAR, {"method": "kalman"}),
    "kalman, varying": (LINEAR + "|P0 = diag(100, 1)", {"method": "kalman"}),
    "kalman, discrete": (LINEAR + "|P0 = diag(100, 1)", {"method": "kalman", "discretise": 0.02}),
    "serial": (str(example("choe-1")), {}),
    "serial, in a loop": (str(example("choe-2")), {"start_up": True}),
    "adaptive": (str(example("choi-nam")), {"taps": 16, "forgetting": 0.99}),
    "adaptive, one stage": (str(example("choi-nam")), {"taps": 0}),
    "awkward names": (AWKWARD, {"method": "normal-form"}),
}
WITH_GAPS = ("ekf, sampled", "ekf, discrete", "kalman, discrete", "adaptive", "adaptive, one stage")


@functools.cache
def _case(name):
    """The observer, its step, the log's t, y and u, and the library's estimates."""
    text, options = CASES[name]
    observer = symobs.design(model(text), **options)
    plant = observer.plant
    if observer.method == "serial":
        starts = np.cumsum([0.0, *map(float, observer.sampled.lengths * 10)])[:-1]
        readings = starts + list(map(float, observer.sampled.delays * 10))
        run = symobs.simulate(observer, times=np.union1d(starts, readings), rtol=1e-12, atol=1e-14)
        at_start, at_reading = (np.searchsorted(run.t, times) for times in (starts, readings))
        return observer, None, starts, run.y[:, at_reading], run.u[:, at_start], run.estimate[:, at_start]
    period = float(plant.sample_time or 0.02)
    run = symobs.simulate(observer, times=period * np.arange(40))
    y, step = run.y + 0.01 * np.random.default_rng(0).standard_normal(run.y.shape), None if plant.is_discrete else 0.007
    if name in WITH_GAPS:
        y[0, 5::7] = y[-1, 3::4] = np.nan
    log = {"t": run.t} | dict(zip(map(str, (*plant.outputs, *plant.inputs)), (*y, *run.u), strict=True))
    found = symobs.estimate(observer, log, step=step)
    assert found.status == "completed"
    return observer, step, run.t, y, run.u, found.estimate


def _write(folder, name, lang, **options):
    observer, step, t, y, u, expected = _case(name)
    for file, text in symobs.codegen(observer, lang, step=step, **options).items():
        (folder / file).write_text(text, encoding="utf-8")
    header = ",".join(map(str, ("t", *observer.plant.outputs, *observer.plant.inputs)))
    np.savetxt(folder / "log.csv", np.vstack([t, y, u]).T, "%.17g", ",", header=header, comments="", encoding="utf-8")
    return expected


def _assert_close(found, expected, tolerance=1e-9):
    assert found.shape == expected.shape
    assert np.abs(found - expected).max() <= tolerance * max(1, np.abs(expected).max())


def _run_c(folder, compiler, *flags):
    subprocess.run([compiler, *flags, *STRICT, "observer.c", "main.c", "-lm", "-o", "main"], cwd=folder, check=True)
    table = subprocess.check_output([folder / "main", "log.csv"], cwd=folder, encoding="utf-8")
    return np.loadtxt(io.StringIO(table), delimiter=",", skiprows=1).T[1:]


@pytest.mark.parametrize("name", CASES)
def test_python(tmp_path, name):
    expected, (observer, _, t, y, u, _) = _write(tmp_path, name, "python"), _case(name)
    made = runpy.run_path(str(tmp_path / "observer.py"))["Observer"]()
    if observer.method == "serial":
        t = t + list(map(float, observer.sampled.delays * 10))
    _assert_close(made.run(t, y, u), expected)


@pytest.mark.parametrize("name", CASES)
def test_c(tmp_path, name, program):
    expected = _write(tmp_path, name, "c")
    _assert_close(_run_c(tmp_path, program("gcc"), "-std=c99"), expected)
    subprocess.run(
        [program("g++"), "-xc++", *STRICT, "-fsyntax-only", "observer.c", "main.c"], cwd=tmp_path, check=True
    )


@pytest.mark.parametrize("name", CASES)
def test_c_in_float(tmp_path, name, program):
    expected = _write(tmp_path, name, "c", precision="float")
    _assert_close(_run_c(tmp_path, program("gcc"), "-std=c99", "-Wdouble-promotion"), expected, 1e-4)


@pytest.mark.parametrize("name", CASES)
def test_matlab(tmp_path, name, program):
    expected = _write(tmp_path, name, "matlab")
    m = len(_case(name)[0].plant.outputs)
    script = (
        "warning('error', 'Octave:language-extension'); o = observer(); warning('off', 'Octave:language-extension');"
        f"d = dlmread('log.csv', ',', 1, 0)'; printf('%.17g ', o.run(o, d(1, :), d(2:{m + 1}, :), d({m + 2}:end, :)))"
    )
    printed = subprocess.check_output([program("octave-cli"), "-qfH", "--eval", script], cwd=tmp_path, text=True)
    _assert_close(np.array(printed.split(), dtype=float).reshape(-1, len(expected)).T, expected)
