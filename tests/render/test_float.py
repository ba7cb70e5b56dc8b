"""Generated C in single precision: over long runs, and on a Cortex-M4F."""

import re
import runpy
import subprocess

import numpy as np
import pytest

import symobs
from tests.support import ROOT, model
from tests.targets import printed_by_c

MAINS = "a' = 0|b' = 0|output y = a*sin(2*pi*50*t) + b*cos(2*pi*50*t)|sample (y) every 0.0001"
MAINS += "|Q = diag(0.01, 0.01)|R = 0.0001|P0 = eye(2)"
RAMP = "p' = v|v' = 0|output y = p|sample (y) every 0.1|Q = diag(0, 0)|R = 1e-6|P0 = 1e6*eye(2)"
# Uniform noise with the deviation 1.
NOISE = "unsigned seed = 1;\n#define NOISE (((seed = seed * 1664525u + 1013904223u) / 4294967296.0 - 0.5) * 3.4641)\n"


@pytest.fixture
def in_float(tmp_path, program):
    def run(system, body, method="ekf", precision="float", **options):
        observer = symobs.design(model(system) if isinstance(system, str) else system, method)
        return printed_by_c(observer, body, tmp_path, program, "-O2", precision=precision, **options)

    return run


@pytest.mark.parametrize("kind", ["sampled", "discrete"])
def test_a_motor_keeps_its_lock(kind, benchmark_data, in_float):
    """The voltages cancel the back EMF, so the currents stay zero. It makes 1.1 million radians."""
    angle = "0.1*k + 0.1" if kind == "sampled" else "0.1*k"
    call = "1e-4f, y, last, u" if kind == "sampled" else "y, u"
    body = f"""it_init(&o, 0, 0, 0); real y[2] = {{0}}, u[2] = {{0, 10}};
    for (int k = 0; k < 11000000; k++) {{
        const real last[2] = {{u[0], u[1]}}; (void)last;
        u[0] = (real)(-10*sin({angle})), u[1] = (real)(10*cos({angle}));
        if (it_step(&o, {call})) return 1;
        if (k == 1000000 || k == 10999999) {{ put(o.estimate[2]); put(o.estimate[3] / ({angle})); }}
    }}"""
    found = in_float(symobs.load(benchmark_data / "filters" / f"pmsm-{kind}.sys"), body)
    assert found[::2] == pytest.approx(1000, abs=1)
    assert found[1::2] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("update", ["factored", "plain"])
def test_a_battery_counts_its_charge(update, benchmark_data, in_float):
    body = """real x[3] = {0.8f}, y = NAN, u = 0.5f; it_init(&o, x, 0, 0);
    for (int k = 0; k < 3600000; k++) it_step(&o, 0.001f, &y, &u, 0);
    put(o.estimate[0]); put(o.estimate[2]);"""
    found = in_float(symobs.load(benchmark_data / "filters" / "battery-sampled.sys"), body, update=update)
    assert found == pytest.approx([0.6, 0.01 * (1 - np.exp(-6))], rel=1e-6)


@pytest.mark.parametrize(
    ("text", "method", "call"),
    [
        ("x[k+1] = x + 1e-8*u|Q = 0|R = 1|P0 = 1", "ekf", "&none, &u"),
        ("x[k+1] = (1 - 1e-8)*x + 2e-8*u|Q = 0|R = 1|P0 = 1", "ekf", "&none, &u"),
        ("x[k+1] = x + 1e-8*u|poles 1 - 1e-12", "luenberger", "&u, &u"),
        ("x' = 1e-5*u|poles 1 - 1e-12|sample (y) every 0.001", "serial", "&none, &u"),
        ("x' = 1e-5*u|poles -1e-9", "luenberger", "0.001f, &u, &u, 0, 0"),
        ("x' = 1e-5*u*cos(x - 1)|Q = 0|R = 1|P0 = 1|sample (y) every 0.001", "ekf", "0.001f, &none, &u, 0"),
    ],
)
def test_no_increment_is_lost(text, method, call, in_float):
    body = f"""real u = 1, none = NAN; (void)none; it_init(&o, &u, 0, 0);
    for (int k = 0; k < 100000; k++) it_step(&o, {call});
    put(o.estimate[0]);"""
    assert in_float(f"inputs u|output y = x|{text}", body, method) == pytest.approx([1.001], abs=1e-6)


@pytest.mark.parametrize("start", [86400, 31536000])
def test_mains_at_a_late_time(start, in_float):
    body = f"""it_init(&o, 0, {start}, 0);
    for (int k = 1; k <= 3000000; k++) {{
        const real y = (real)sin(0.031415926535897934*(k % 200));
        if (it_step(&o, 1e-4f, &y, 0, 0)) return 1;
    }}
    put(o.estimate[0]); put(o.estimate[1]);"""
    assert in_float(MAINS, body) == pytest.approx([1, 0], abs=2e-5)


def test_a_precise_sensor_has_the_covariance_of_double(in_float):
    body = """it_init(&o, 0, 0, 0);
    for (int k = 0; k < 300; k++) { const real y = (real)(0.1*k); it_step(&o, k ? (real)0.1 : 0, &y, 0, 0); }
    put(sqrt(o.covariance[3])); put(o.estimate[1]);"""
    line_fit = 1e-3 / np.sqrt(np.sum((0.1 * np.arange(300) - 14.95) ** 2))
    assert in_float(RAMP, body) == pytest.approx([line_fit, 1], rel=1e-5)


def test_ten_million_steps_with_a_precise_sensor_stay_near_double(in_float):
    """Both get the same readings. The manual states this share of the deviation."""
    text = "p' = v|v' = -0.01*v|output y = p|sample (y) every 0.01|Q = diag(0, 1e-4)|R = 1e-8|P0 = 1e4*eye(2)"
    body = f"""{NOISE} it_init(&o, 0, 0, 0);
    for (int k = 0; k < 10000000; k++) {{
        const real y = (float)(sin(0.0005*k) + 1e-4*NOISE);
        if (it_step(&o, (real)0.01, &y, 0, 0)) return 1;
        if (k % 9973 == 0) {{ put(o.estimate[0]); put(o.estimate[1]); put(o.covariance[0]); put(o.covariance[3]); }}
    }}"""
    single, double = (in_float(text, body, precision=kind).reshape(-1, 2, 2) for kind in ("float", "double"))
    assert np.abs((single[:, 0] - double[:, 0]) / np.sqrt(double[:, 1])).max() < 0.002
    assert single[:, 1] == pytest.approx(double[:, 1], rel=1e-5)


@pytest.mark.parametrize(
    ("text", "method", "share"),
    [
        ("params n = 3|output c = cos(n*a), s = sin(2*n*a)|Q = eye(2)|R = eye(2)|P0 = 1e-6*eye(2)", "ekf", 3),
        ("output c = cos(a/2), s = sin(a)|Q = eye(2)|R = eye(2)|P0 = 1e-6*eye(2)", "ekf", 0.5),
    ],
)
def test_what_is_reported_of_a_periodic_state_does_not_change(text, method, share, in_float):
    body = f"""real x[2] = {{100, 50}}; it_init(&o, x, 0, 0); put(o.estimate[0]);
    for (int k = 1; k <= 20000; k++) {{
        const double angle = {share}*(100 + 0.05*k);
        const real y[2] = {{(real)cos(angle), (real)sin(2*angle)}};
        it_step(&o, 0.001f, y, 0, 0);
    }}
    put(o.estimate[0]); put(o.estimate[1]); put(o.state[0]);"""
    found = in_float(f"a' = w|w' = 0|sample (c, s) every 0.001|{text}", body, method)
    assert found == pytest.approx([100, 1100, 50, 1100], rel=2e-6)


@pytest.mark.parametrize(
    ("text", "change"),
    [
        ("x' = v|v' = 0|output y = sin(x)", "o.state[0] = 0"),
        ("x' = v|v' = 0|output y = sin(x)", "o.state[0] += 1"),
        ("x' = v|v' = 0|output y = sin(k*x)", "o.parameters.k = 2.5"),
        ("x' = v - x + sin(k*t)|v' = 0|output y = x", "o.parameters.k = 2.5"),
        ("x' = v - x + sin(k*t)|v' = 0|output y = x", "o.t = 3"),
    ],
)
def test_a_field_that_is_written_acts_as_in_double(text, change, in_float):
    text = f"params k = 2|{text}|estimate x = 0, v = 1|sample (y) every 0.01|Q = eye(2)|R = 1|P0 = eye(2)"
    body = f"""real y = NAN; it_init(&o, 0, 0, 0);
    for (int k = 0; k < 2000; k++) {{
        if (k == 1000) {change};
        it_step(&o, (real)0.01, &y, 0, 0);
    }}
    put(o.estimate[0]); put(o.state[0]);"""
    assert in_float(text, body) == pytest.approx(in_float(text, body, precision="double"), abs=2e-5)


def test_a_zero_pivot_with_small_variances(in_float):
    text = "params r = 0|a[k+1] = 0.5*a + b|b[k+1] = r*b|output y = 1e7*a|Q = 1e-14*eye(2)|R = 1|P0 = 1e-14*eye(2)"
    body = "real y = 1; it_init(&o, 0, 0, 0); for (int k = 0; k < 20; k++) it_step(&o, &y, 0); put(1e8*o.estimate[0]);"
    assert in_float(text, body) == pytest.approx([8.128], abs=1e-3)


def test_the_exact_step_does_not_depend_on_the_units(in_float):
    text = "a' = 1e18*b|b' = -b|output y = 1e-9*a|sample (y) every 0.5|Q = diag(0, 1e-18)|R = 1|P0 = diag(1e18, 1e-18)"
    body = "it_init(&o, 0, 0, 0); it_predict(&o, 0.5, 0, 0); put(1e18*o.covariance[3]); put(o.covariance[1]);"
    assert in_float(text, body) == pytest.approx(in_float(text, body, precision="double"), rel=1e-5)


def test_a_declared_angle_lasts_in_any_observer(in_float):
    body = """it_init(&o, 0, 0, 0); real y[2] = {0};
    for (int k = 1; k <= 2000000; k++) {
        y[0] = y[1], y[1] = (real)fmod(2.0*k, 360);
        it_step(&o, 0.001f, y, 0, y + 1, 0);
    }
    put(o.estimate[0]); put(o.estimate[1]);"""
    text = "a' = w|w' = 0|output y = a|angles a, y every 360|poles -50, -60"
    assert in_float(text, body, "luenberger") == pytest.approx([4e6 % 360, 2000], abs=2e-3)


def test_the_sine_and_cosine_are_as_exact_as_they_claim(in_float):
    text = "inputs u|a[k+1] = sin(u)|b[k+1] = cos(u)|output y = a, z = b|Q = eye(2)|R = eye(2)"
    body = """double worst = 0; it_init(&o, 0, 0, 0);
    for (int k = -1000000; k < 1000000; k++) {
        const real u = 0.0003f*(real)k;
        it_predict(&o, &u);
        worst = fmax(worst, fmax(fabs(o.estimate[0] - sin(u)), fabs(o.estimate[1] - cos(u))));
    }
    put(worst);"""
    assert in_float(text, body)[0] < 3e-7


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (MAINS.replace("2*pi*50*t) +", "314*t) +"), {}, "no period"),
        (MAINS.replace("a*sin", "a*t*sin"), {}, "no period"),
        (f"{RAMP}|estimate p = 6.4e6, v = 0", {}, "too coarse for y"),
        (f"{RAMP}|angles p|assume p > -7", {}, "angle p"),
        (RAMP.replace("1e-6", "1e-24"), {}, "variance below"),
        (RAMP, {"update": "plain"}, "loses the covariance"),
    ],
)
def test_codegen_says_where_float_cannot_serve(text, options, words):
    observer = symobs.design(model(text), "ekf")
    with pytest.warns(UserWarning, match=words):
        header = symobs.codegen(observer, "c", precision="float", **options)["observer.h"]
    assert "Warning" in header and "Warning" not in symobs.codegen(observer, "c", **options)["observer.h"]


@pytest.mark.parametrize(
    ("name", "options"), [("vehicle", {}), ("tracker", {"update": "plain", "gate": 9}), ("attitude", {}), ("mains", {})]
)
def test_on_a_cortex_m4f(name, options, tmp_path, program):
    """It has the library's estimate there, keeps to the stack that its banner states, and links no double."""
    board = runpy.run_path(str(ROOT / "benchmarks" / "firmware" / "board.py"))
    program("arm-none-eabi-gcc"), program("qemu-system-arm")
    text = MAINS.replace("|", "\n") if name == "mains" else (board["HERE"] / f"{name}.sys").read_text()
    observer = symobs.design(symobs.parse(f"{text}\n{'unit q0, q1, q2, q3' * (name == 'attitude')}"), "ekf")
    period = float(observer.plant.sampling.frame)
    made = symobs.simulate(observer, times=period * np.arange(101), noise="measurement", seed=0)
    y, u = made.y[:, 1:], made.u[:, :-1]
    files = board["generated"](observer, **options)
    found = board["measured"](files, len(made.x), y, u, tmp_path, on_board=True)
    signals = [*np.c_[np.full(len(y), np.nan), y], *made.u]
    log = {"t": made.t} | dict(zip(map(str, (*observer.plant.outputs, *observer.plant.inputs)), signals, strict=True))
    run = symobs.estimate(observer, log, hold=True)
    assert np.abs(found.estimate - run.estimate[:, -1]).max() < 1e-4 * np.abs(run.estimate[:, -1]).max()
    assert 0 < found.stack < int(re.search(r"about (\d+) bytes", files["it.h"])[1])
    symbols = subprocess.check_output([program("arm-none-eabi-nm"), "program"], cwd=tmp_path, text=True)
    assert re.findall(r"__aeabi_(?:d\w+|\w+2d)|\w+df[23]", symbols) == []
