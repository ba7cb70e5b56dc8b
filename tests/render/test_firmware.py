"""The calls that firmware needs, in each language."""

import runpy
import subprocess

import numpy as np
import pytest

import symobs
from symobs.cli.main import main
from tests.support import ROOT, model
from tests.targets import LANGUAGES, estimates, printed_by_c

REST = "params k = 2, q = 0.5, r = 0.1|assume k > 0|inputs u|output y = a|Q = diag(0, q)|R = r|P0 = eye(2)"
REST += "|estimate a = 0.3, b = -0.2"
MODELS = {
    "discrete": f"a[k+1] = a + b/10|b[k+1] = b - k*sin(a)/10 + u|{REST}",
    "sampled": f"a' = b|b' = -k*sin(a) + u|sample (y) every 0.1|{REST}",
    "exact": f"a' = b|b' = -k*a + u|sample (y) every 0.1|{REST}",
}
SANITIZED = "-fsanitize=address,undefined", "-fno-sanitize-recover=all"


def observer_of(kind, **values):
    return symobs.design(model(MODELS[kind]).with_values(values), "ekf")


def shown(language, kind, calls, folder, program):
    """After the calls: whether each was refused, the estimate, the covariance, the innovation and its variance."""
    observer, dt = observer_of(kind), [] if kind == "discrete" else ["0.1"]
    if language == "c":
        tail = ", NULL" * len(dt)
        spelt = {
            "step": lambda y: f"it_step(&o, {', '.join([*dt, f'(real[]){{{y}}}', 'u'])}{tail})",
            "update": lambda y: f"it_update(&o, (real[]){{{y}}}, u)",
            "predict": lambda _: f"it_predict(&o, {', '.join([*dt, 'u'])}{tail})",
            "covariance": lambda p: f"it_set_covariance(&o, (real[]){{{str(p)[1:-1]}}})",
            "parameters": lambda p: f"(p = o.parameters, p.{p[0]} = {p[1]}, it_set_parameters(&o, &p))",
            "write": lambda p: f"(o.parameters.{p[0]} = {p[1]}, 0)",
        }
        body = "real u[] = {0.2}; it_parameters p = it_defaults(); it_init(&o, NULL, 0, &p); (void)u;"
        body += "".join(f"put({spelt[name](given)} != IT_OK);" for name, given in calls)
        body += "put(o.estimate[0]); put(o.estimate[1]); for (int i = 0; i < 4; i++) put(o.covariance[i]);"
        return printed_by_c(
            observer, f"{body} put(o.innovation[0]); put(o.innovation_variance[0]);", folder, program, *SANITIZED
        )
    ((file, source),) = symobs.codegen(observer, language, name="it").items()
    (folder / file).write_text(source, encoding="utf-8")
    if language == "python":
        made, refused, dt = runpy.run_path(str(folder / "it.py"))["Observer"](), [], list(map(float, dt))
        methods = {
            "step": lambda y: made.step(*dt, y, 0.2),
            "update": lambda y: made.update(y, 0.2),
            "predict": lambda _: made.predict(*dt, 0.2),
            "covariance": lambda p: made.set_covariance(np.reshape(p, (2, 2))),
            "parameters": lambda p: made.set_parameters(dict([p])),
            "write": lambda p: made.parameters.update([p]),
        }
        for name, given in calls:
            try:
                methods[name](given)
                refused.append(0)
            except ValueError:
                refused.append(1)
        return np.hstack([refused, made.estimate, made.covariance.ravel(), made.innovation, made.innovation_variance])
    spelt = {
        "step": lambda y: f"o = o.step(o, {', '.join([*dt, str(y)])}, 0.2)",
        "update": lambda y: f"o = o.update(o, {y}, 0.2)",
        "predict": lambda _: f"o = o.predict(o, {', '.join([*dt, '0.2'])})",
        "covariance": lambda p: f"o = o.set_covariance(o, {p})",
        "parameters": lambda p: f"o = o.set_parameters(o, struct('{p[0]}', {p[1]}))",
        "write": lambda p: f"o.parameters.{p[0]} = {p[1]}",
    }
    tries = (
        f"try {spelt[name](given)}; disp(0); catch e; disp(strcmp(e.identifier, 'observer:argument') * 2 - 1); end;"
        for name, given in calls
    )
    script = (
        f"o = it(); {' '.join(tries)} printf('%.17g ', o.estimate, o.covariance, o.innovation, o.innovation_variance)"
    )
    printed = subprocess.check_output([program("octave-cli"), "-qfH", "--eval", script], cwd=folder, text=True)
    return np.array(printed.split(), dtype=float)


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("kind", MODELS)
def test_the_halves_the_covariance_and_the_parameters(language, kind, tmp_path, program):
    """The library has the new values from the start. A call that is refused changes nothing."""
    bad = [
        ("covariance", [1, 2, 2, 1]),
        ("covariance", [1, 0.5, 0, 1]),
        ("parameters", ("k", 0)),
        ("parameters", ("q", -1)),
    ]
    calls = [*bad, ("covariance", [2, 1, 1, 3]), ("parameters", ("k", 3)), ("write", ("q", 0.25)), ("update", 1)]
    calls += [("predict", 0), ("predict", 0), ("update", 0.5), *[("predict", 0)] * (kind == "discrete"), ("step", 0.7)]
    system = symobs.with_noise(observer_of(kind, k=3, q=0.25).plant, P0=[[2, 1], [1, 3]])
    log = {"t": np.arange(4) * (1 if kind == "discrete" else 0.1), "y": [1, np.nan, 0.5, 0.7], "u": [0.2] * 4}
    run = symobs.estimate(symobs.design(system, "ekf"), log)
    last = (
        table[..., -1].ravel() for table in (run.estimate, run.covariance, run.innovation, run.innovation_covariance)
    )
    expected = np.hstack([np.arange(len(calls)) < len(bad), *last])
    assert shown(language, kind, calls, tmp_path, program) == pytest.approx(
        expected, rel=1e-5 if kind == "sampled" else 1e-8
    )


@pytest.mark.parametrize(
    ("lines", "change", "is_refused"),
    [
        ("Q = [p 1; 1 2]", "p = 0.5", False),
        ("Q = [p 1; 1 2]", "p = 0.4", True),
        ("Q = p*[0.09 0.21; 0.21 0.49]", "p = 0.3", False),
        ("params c = 0, s = 1|Q = [p c; c s]", "p = 0.0006002500, p.c = 0.0171500, p.s = 0.49", False),
        ("params c = 0, s = 1|Q = [p c; c s]", "p = 0, p.s = -1", True),
        ("params c = 0, s = 1|Q = [p c; c s]", "p = 0, p.c = 1", True),
        ("Q = eye(2)*p|assume 1 <= p < 3", "p = 3", True),
        ("Q = eye(2)*p|assume 1 <= p < 3", "p = 1", False),
        ("Q = eye(2)*p^2|assume p != 1", "p = 1", True),
    ],
)
def test_init_tests_the_parameters(lines, change, is_refused, tmp_path, program):
    observer = symobs.design(model(f"params p = 2|a[k+1] = a + b|b[k+1] = b|output y = a|R = 1|{lines}"), "ekf")
    body = f"it_parameters p = it_defaults(); p.{change}; put(it_init(&o, 0, 0, 0)); put(it_init(&o, 0, 0, &p));"
    found = printed_by_c(observer, body, tmp_path, program, precision="float")
    assert found.tolist() == [0, is_refused]


def test_a_program_that_writes_to_a_sampled_filters_covariance_still_works(tmp_path, program):
    body = "real u = 0, y = 1.3; it_init(&o, 0, 0, 0);"
    body += "o.covariance[0] = 0.3; it_step(&o, 0, &y, &u, 0); put(o.estimate[0]);"
    assert printed_by_c(observer_of("sampled"), body, tmp_path, program) == pytest.approx([0.3 + 0.75])


@pytest.mark.parametrize("call", ["it_step(&o, &y, &u)", "it_update(&o, &y, &u)"])
def test_a_program_that_writes_to_a_discrete_filters_root_still_works(call, tmp_path, program):
    body = "real u = 0, y = 1.3; it_init(&o, 0, 0, 0); o.factor[0] = 3; o.factor[2] = 1;"
    body += f"{call}; put(o.estimate[0]); put(o.estimate[1]); it_step(&o, &y, &u);"
    body += (
        "put(o.factor[0]*o.factor[0] + o.factor[1]*o.factor[1]); y = NAN; it_step(&o, &y, &u); put(o.covariance[0]);"
    )
    *estimate, by_root, predicted = printed_by_c(observer_of("discrete"), body, tmp_path, program)
    assert (*estimate, by_root) == pytest.approx((0.3 + 9 / 9.1, -0.2 + 3 / 9.1, predicted))


@pytest.mark.parametrize("precision", ["double", "float"])
def test_singular_covariances_are_taken_as_they_are(precision, tmp_path, program):
    observer = symobs.design(model("discrete|A = eye(6)|C = eye(6)|Q = zeros(6)|R = eye(6)|P0 = eye(6)"), "kalman")
    roots = np.random.default_rng(0).integers(-4, 5, (100, 6, 3))
    given = roots @ roots.transpose(0, 2, 1)
    body = f"""static const real all[] = {{{str(given.ravel().tolist())[1:-1]}}}; it_init(&o, 0, 0, 0);
    for (int k = 0; k < 100; k++) {{
        if (it_set_covariance(&o, all + 36*k) || it_predict(&o, 0)) return 1;
        for (int i = 0; i < 36; i++) put(o.covariance[i]);
    }}"""
    found = printed_by_c(observer, body, tmp_path, program, precision=precision)
    assert found == pytest.approx(given.ravel(), abs=1e-3 if precision == "float" else 1e-10)


def test_an_update_for_each_sensor_with_a_cross_term(tmp_path, program):
    observer = symobs.design(model("discrete|A = 0.9|C = [1; 1]|Q = 1|N = [0.5 0.4]|R = eye(2)|P0 = 1"), "kalman")
    body = "real y[] = {1, NAN, 2}; it_init(&o, 0, 0, 0); it_update(&o, y, 0); it_update(&o, y + 1, 0);"
    found = printed_by_c(
        observer, f"{body} it_predict(&o, 0); put(o.estimate[0]); put(o.covariance[0]);", tmp_path, program
    )
    assert found == pytest.approx([1.3, 0.59])


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize(("kind", "update"), [("discrete", "factored"), ("exact", "plain")])
def test_the_gate_is_the_librarys(language, kind, update, tmp_path, program):
    k = np.arange(30.0)
    y = np.array([0.2 * np.sin(k) + 50 * (k == 7) + 80 * (k >= 15)])
    given = observer_of(kind), k * (1 if kind == "discrete" else 0.1), y, 0 * y, tmp_path, program
    expected = estimates("library", *given, gate=4)
    assert np.abs(expected[0, :20]).max() < 1 < expected[0, 20]
    assert estimates(language, *given, gate=4, update=update) == pytest.approx(expected, rel=1e-6, abs=1e-7)


def test_a_plain_filter_that_loses_its_covariance_says_so(tmp_path, program):
    body = "real u = 0, y = 1; it_init(&o, 0, 0, 0); o.triangle[0] = -1; put(it_step(&o, &y, &u) == IT_NOT_FINITE);"
    assert printed_by_c(observer_of("discrete"), body, tmp_path, program, update="plain").tolist() == [1]


def test_a_continuous_filter_does_not_retry_on_nan():
    module = {}
    observer = symobs.design(model("x' = -x|output y = sqrt(x)|Q = 1|R = 1|P0 = 1|estimate x = 1|initial x = 1"), "ekf")
    exec(symobs.codegen(observer)["observer.py"], module)
    calls, matrices = [], module["filter_matrices"]
    module["filter_matrices"] = lambda *given: calls.append(1) or matrices(*given)
    with pytest.raises(FloatingPointError):
        module["Observer"](estimate=-1).step(0.01, 1)
    assert len(calls) == 4


def test_two_observers_of_one_model_link(tmp_path, program):
    path = str(ROOT / "examples" / "van-der-pol.sys")
    for name, poles in (("slow", "-1,-2"), ("fast", "-10,-20")):
        assert main(["codegen", path, "--lang", "c", "-o", str(tmp_path), "--name", name, f"--poles={poles}"]) == 0
    (tmp_path / "use.c").write_text(
        '#include "slow.h"\n#include "fast.h"\nint main(void) { slow a; fast b; double y = 1, u = 0, x[2] = {0};'
        "slow_init(&a, x, 0, 0); fast_init(&b, x, 0, 0); slow_step(&a, 0.01, &y, &u, 0, 0);"
        "return fast_step(&b, 0.01, &y, &u, 0, 0) != FAST_OK || a.estimate[0] >= b.estimate[0]; }"
    )
    subprocess.run([program("gcc"), "use.c", "slow.c", "fast.c", "-lm", "-o", "use"], cwd=tmp_path, check=True)
    assert subprocess.call([tmp_path / "use"]) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "3d"}, "begin with a letter"),
        ({"name": "../a"}, "begin with a letter"),
        ({"name": "predict"}, "Take another"),
        ({"name": "main"}, "Take another"),
        ({"name": "int"}, "Take another"),
        ({"update": "fast"}, "factored or plain"),
        ({"gate": -1}, "positive"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(symobs.InputError, match=message):
        symobs.codegen(observer_of("discrete"), "c", **options)


@pytest.mark.parametrize("options", [{"update": "plain"}, {"gate": 3}])
def test_a_continuous_filter_has_no_plain_update_and_no_gate(options):
    with pytest.raises(symobs.InputError, match=r"'sample' line\. Add that line"):
        symobs.codegen(symobs.design(model("x' = -x|output y = x|Q = 1|R = 1|P0 = 1")), **options)
