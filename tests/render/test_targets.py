"""Each method in each language is really compiled and run on a log, beside the library at the same step."""

import functools
import io
import runpy
import subprocess

import numpy as np
import pytest

import symobs
from tests.support import example, model

STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic"]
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
NAMES = (
    f"θ theta I PI y1 shared0 SIZE J usual isfinite parameters obs derivative NaN __a _ {'q' * 70}a {'q' * 70}b".split()
)
CROWDED = (
    f"system 관측기|params {', '.join(f'{name} = 1.0{k}' for k, name in enumerate(NAMES))}, big = 1e22|"
    f"x' = -x + sin({'*'.join(NAMES)}*x) + big/10^22/3 + 10^-30*x^3 + (x - 9)^(1/5)|output y = x"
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
    "one state": (CROWDED, {"method": "ekf"}),
    "zero matrices": ("system 3d-arm|A = 0|C = 1|Q = 0|R = 1|P0 = 0|estimate x1 = 2", {"method": "kalman"}),
    "time-varying": ("system main|x1' = x2|x2' = -t*x2 - x1|output y = x1|initial x1 = 1", {}),
    "t is a state": ("inputs u|t' = -t + u|output y = t|signal u = 1", {}),
    "awkward names": (AWKWARD, {"method": "normal-form"}),
}
LATE = ("time-varying", "luenberger")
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
    run = symobs.simulate(observer, times=period * np.arange(24))
    y, step = run.y + 0.01 * np.random.default_rng(0).standard_normal(run.y.shape), None if plant.is_discrete else 0.007
    if name in WITH_GAPS:
        y[0, 5::7] = y[-1, 3::4] = np.nan
    t = run.t + 5 * period * (name in LATE)
    log = {plant.time.name: t} | dict(zip(map(str, (*plant.outputs, *plant.inputs)), (*y, *run.u), strict=True))
    found = symobs.estimate(observer, log, step=step)
    assert found.status == "completed"
    return observer, step, t, y, run.u, found.estimate


def _write(folder, name, lang, **options):
    observer, step, t, y, u, expected = _case(name)
    for file, text in symobs.codegen(observer, lang, step=step, **options).items():
        (folder / file).write_text(text, encoding="utf-8")
        assert max(map(len, text.splitlines())) <= 120 or name == "one state"
    header = ",".join(map(str, (observer.plant.time, *observer.plant.outputs, *observer.plant.inputs)))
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
    subprocess.run([program("g++"), "-xc++", *STRICT, "-fsyntax-only", "observer.c"], cwd=tmp_path, check=True)


@pytest.mark.parametrize("name", ["ekf, sampled", "serial, in a loop", "adaptive"])
def test_c_as_cpp_under_the_sanitizers(tmp_path, name, program):
    expected = _write(tmp_path, name, "c")
    flags = "-std=c++20", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
    _assert_close(_run_c(tmp_path, program("g++"), *flags), expected)


@pytest.mark.parametrize("name", ["one state", "adaptive"])
def test_c_has_no_globals_and_calls_only_libm(tmp_path, name, program):
    _write(tmp_path, name, "c")
    subprocess.run([program("gcc"), "-std=gnu17", "-O2", *STRICT, "-c", "observer.c"], cwd=tmp_path, check=True)
    table = subprocess.check_output([program("nm"), "-P", "observer.o"], cwd=tmp_path, text=True)
    others = {line.split()[0] for line in table.splitlines() if line.split()[1] not in "TtRr"}
    from_the_compiler = {"memcpy", "memmove", "memset", "__stack_chk_fail", "__stack_chk_guard"}
    assert others - from_the_compiler <= {"sqrt", "pow", "sin", "cos", "sincos", "ceil", "fmin", "fmax"}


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


def _printed(folder, program, observer, lang, script, head="", **options):
    """The numbers that a user's script prints, with `show` in C and in Python."""
    for file, text in symobs.codegen(observer, lang, **options).items():
        (folder / file).write_text(text, encoding="utf-8")
    if lang == "python":
        shown = []
        exec(script, runpy.run_path(str(folder / "observer.py")) | {"show": shown.append})
        return np.hstack(shown)
    command = [folder / "main"]
    if lang == "c":
        head += '#include "observer.h"\n#include <math.h>\n#include <stdio.h>\n'
        head += '#define show(x) printf("%.17g ", (double)(x))\n'
        script = script.replace("@", "system_observer")
        (folder / "main.c").write_text(f"{head}int main(void) {{ {script} }}\n")
        sources = map(str, folder.rglob("observer.c"))
        subprocess.run(
            [program("gcc"), "-std=c99", *STRICT, *sources, "main.c", "-lm", "-o", "main"], cwd=folder, check=True
        )
    else:
        command = [program("octave-cli"), "-qfH", "--eval", f"show = @(x) printf('%.17g ', x); {script}"]
    return np.array(subprocess.check_output(command, cwd=folder, text=True).split(), dtype=float)


@functools.cache
def _designed(text, **options):
    return symobs.design(model(text), **options)


HALVED_STEPS = {
    "python": "for h in (1/32, 1/64): show(Observer(max_step=h).step(1, 0, (), 1))",
    "c": """@ o; const double y = 0, y_next = 1;
        for (int k = 32; k <= 64; k *= 2) {
            @_init(&o, NULL, 0, NULL); o.max_step = 1.0 / k; @_step(&o, 1, &y, NULL, &y_next, NULL);
            show(o.estimate[0]);
        }""",
    "matlab": "for h = [1/32, 1/64], o = observer(); o.max_step = h; [~, x] = o.step(o, 1, 0, [], 1); show(x); end",
}


@pytest.mark.parametrize("lang", [*HALVED_STEPS, "library"])
@pytest.mark.parametrize(
    ("text", "method", "truth"),
    [
        # With y = t, the estimate follows x' = -2 x + 2 t + cos(t), or x' = (t - x) tanh(t).
        ("x' = cos(t)|output y = x|poles -2", "luenberger", 0.5 + 0.1 * np.exp(-2) + (2 * np.cos(1) + np.sin(1)) / 5),
        ("x' = 0|output y = x|Q = 1|R = 1|P0 = 0", "kalman", 1 - np.tanh(1)),
    ],
    ids=["fixed gain", "riccati"],
)
def test_the_steps_have_order_four(tmp_path, program, lang, text, method, truth):
    observer = _designed(f"{text}|estimate x = 0", method=method)
    if lang == "library":
        found = [
            symobs.estimate(observer, {"t": [0, 1], "y": [0, 1]}, step=h).estimate[0, -1] for h in (1 / 32, 1 / 64)
        ]
    else:
        found = _printed(tmp_path, program, observer, lang, HALVED_STEPS[lang])
    coarse, fine = np.abs(np.array(found) - truth)
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.1)


FASTER = {
    "python": "o = Observer(parameters={'a': 400}); show(o.step(0.1, 1)); show(o.max_step)",
    "c": """@ o; @_parameters p = @_defaults(); const @_real y = 1; p.a = 400;
        @_init(&o, NULL, 0, &p); @_step(&o, (@_real)0.1, &y, NULL, NULL, NULL);
        show(o.estimate[0]); show(o.max_step);""",
    "matlab": "o = observer([], [], struct('a', int32(400))); [o, x] = o.step(o, 0.1, 1); show([x; o.max_step]);",
}


@pytest.mark.parametrize(("lang", "precision"), [*((lang, "double") for lang in FASTER), ("c", "float")])
def test_the_step_follows_parameters_that_make_the_poles_faster(tmp_path, program, lang, precision):
    observer = _designed("params a = 1|x1' = x2|x2' = 0|output y = x1|poles -a, -2*a")
    found = _printed(tmp_path, program, observer, lang, FASTER[lang], precision=precision)
    assert found[0] == pytest.approx(1, abs=1e-5)
    assert found[-1] == pytest.approx(0.1 / 800, rel=0.05)


def test_c_statuses(tmp_path, program):
    script = """@ o; @_parameters p = @_defaults(); const double y = 1, bad = NAN, huge = 1e308;
        show(@_init(&o, NULL, 0, NULL)); p.a = 1;
        show(@_init(NULL, NULL, 0, &p)); show(@_init(&o, &bad, 0, &p)); show(@_init(&o, NULL, bad, &p));
        show(@_init(&o, &y, 0, &p));
        show(@_step(&o, 1, &bad, &y, NULL, NULL)); show(@_step(&o, 1, &y, NULL, NULL, NULL));
        show(@_step(&o, 1, &y, &y, &bad, NULL)); show(@_step(&o, -1, &y, &y, NULL, NULL));
        show(@_step(&o, bad, &y, &y, NULL, NULL)); show(@_step(&o, huge, &y, &y, NULL, NULL));
        show(o.t); show(o.estimate[0]); show(@_step(&o, 1, &y, &huge, NULL, NULL));"""
    found = _printed(tmp_path, program, _designed("params a|inputs u|x' = -a*x + u^2|output y = x"), "c", script)
    assert found.tolist() == [*[1] * 4, 0, *[1] * 6, 0, 1, 2]


OUT_AND_BACK = {
    "c": """@ o; const double below = -1, above = 4; @_init(&o, NULL, 0, NULL);
        show(@_step(&o, 20, &below, NULL, NULL, NULL) == SYSTEM_OBSERVER_NO_ESTIMATE);
        if (@_step(&o, 20, &above, NULL, NULL, NULL) == SYSTEM_OBSERVER_OK) show(o.estimate[0]);""",
    "matlab": "o = observer(); [o, x] = o.step(o, 20, -1); show(isnan(x)); [o, x] = o.step(o, 20, 4); show(x);",
}


@pytest.mark.parametrize("lang", OUT_AND_BACK)
def test_an_estimate_comes_back_from_outside_its_domain(tmp_path, program, lang):
    observer = _designed("x' = 0|output y = exp(x)|poles -1", method="normal-form")
    assert _printed(tmp_path, program, observer, lang, OUT_AND_BACK[lang]) == pytest.approx([1, np.log(4)])


def test_the_clock_in_float_keeps_short_steps_at_a_late_time(tmp_path, program):
    script = """@ o; const float y = 1; @_init(&o, NULL, 1e5f, NULL);
        for (int k = 0; k < 10000; k++) @_step(&o, 1e-3f, &y, NULL, NULL, NULL);
        show(o.t);"""
    assert _printed(tmp_path, program, _designed("x' = -x|output y = x"), "c", script, precision="float") == [100010]


def test_two_observers_in_one_program(tmp_path, program):
    (tmp_path / "other").mkdir()
    for file, text in symobs.codegen(_designed("system other|x' = 0|output y = 2*x"), "c", precision="float").items():
        (tmp_path / "other" / file).write_text(text)
    observer = _designed("x' = 0|output y = x")
    script = """@ a; other_observer b; const double y = 3; const float z = 3;
        @_init(&a, NULL, 0, NULL); other_observer_init(&b, NULL, 0, NULL);
        @_step(&a, 30, &y, NULL, NULL, NULL); other_observer_step(&b, 30, &z, NULL, NULL, NULL);
        show(a.estimate[0]); show(b.estimate[0]);"""
    found = _printed(tmp_path, program, observer, "c", script, head='#include "other/observer.h"\n')
    assert found == pytest.approx([3, 1.5], rel=1e-5)


def _loop(lang, observer, steps):
    """A script that closes the loop around the sampled plant, whose matrices it gets as numbers."""
    model, x = observer.sampled, [float(observer.plant.initial.get(state, 0)) for state in observer.plant.states]
    a, b = (np.array(matrices[0], dtype=float) for matrices in (model.A, model.B))
    c, d = (np.vstack([np.array(item, dtype=float) for item in matrices]) for matrices in (model.c, model.d))
    table = np.block([[a, b], [c, d]]).tolist()
    if lang == "python":
        return f"""o, x = Observer(), {x}
for k in range({steps}):
    show(u := o.control()); x, y = np.split(np.array({table}) @ [*x, *u], [8]); o.step(y, u)"""
    if lang == "matlab":
        return f"""o = observer(); x = {x}'; table = {str(table).replace("], [", "]; [")};
            for k = 1:{steps}, u = o.control(o); show(u);
            v = table*[x; u]; x = v(1:8); o = o.step(o, v(9:12), u); end"""
    table, x = (str(item).replace("[", "{").replace("]", "}") for item in (table, x))
    return f"""choe_2_observer o; double table[12][10] = {table}, x[10] = {x}; choe_2_observer_init(&o, NULL, 0, NULL);
        for (int k = 0; k < {steps}; k++) {{
            double v[12] = {{0}}; choe_2_observer_control(&o, x + 8); show(x[8]); show(x[9]);
            for (int i = 0; i < 120; i++) v[i / 10] += table[i / 10][i % 10] * x[i % 10];
            choe_2_observer_step(&o, v + 8, x + 8);
            for (int i = 0; i < 8; i++) x[i] = v[i];
        }}"""


@pytest.mark.parametrize("lang", ["python", "c", "matlab"])
def test_the_feedback_closes_the_loop_as_the_library_does(tmp_path, program, lang):
    observer, _, t, _, u, _ = _case("serial, in a loop")
    assert np.abs(u).max() > 1
    _assert_close(_printed(tmp_path, program, observer, lang, _loop(lang, observer, t.size)), u.T.ravel())


FIRST_READING_MISSING = {
    "python": "o = Observer()\nfor k in range(4): show(o.step([1 if k else math.nan, 2, 3, 4], [1, 2]))",
    "c": """choe_2_observer o; double y[] = {NAN, 2, 3, 4}, u[] = {1, 2}; choe_2_observer_init(&o, NULL, 0, NULL);
        for (int k = 0; k < 4; k++, y[0] = 1) {
            choe_2_observer_step(&o, y, u);
            for (int i = 0; i < 8; i++) show(o.estimate[i]);
        }""",
    "matlab": "o = observer(); for y = [NaN, 1, 1, 1], [o, x] = o.step(o, [y, 2, 3, 4], [1, 2]); show(x); end",
}


@pytest.mark.parametrize("lang", FIRST_READING_MISSING)
def test_a_missing_reading_ends_the_start_up_rule(tmp_path, program, lang):
    observer, z, expected = _case("serial, in a loop")[0], np.zeros(8), []
    found = observer.sampled
    for k, y in enumerate([[np.nan, 2], [3, 4], [1, 2], [3, 4]]):
        a, b, c, d, h = (
            np.array(item[k % 2], dtype=float) for item in (found.A, found.B, found.c, found.d, observer.gains)
        )
        z = a @ z + b @ [1, 2] + h @ np.nan_to_num(c @ z + d @ [1, 2] - y)
        expected += list(z)
    _assert_close(_printed(tmp_path, program, observer, lang, FIRST_READING_MISSING[lang]), np.array(expected))
