"""Tables, cases and clips: read, written, analysed, typeset, simulated and generated."""

import subprocess

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d

import symobs
from tests.support import model
from tests.targets import LANGUAGES, estimates

POINTS = np.array([-3, -1, -0.5, 0, 0.25, 1, 2, 3, 7.5])
DAMPED = (
    "params a = 2|inputs u|x' = v|v' = u - x - interp1([0 1 2 3], [0 a 1 5], v) - piecewise(sqrt(x), x > 1, 1)|"
    "output y = interp1([3 0 1], [9 0 1], x)|signal u = piecewise(0, t < 1, 9)|initial x = 0.5"
)


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("interp1([0 1 3], [2 -1 5], x)", interp1d([0, 1, 3], [2, -1, 5], fill_value="extrapolate")),
        (
            "interp1([3; 1; 0], [5, -1, 2], 2*x)",
            lambda x: interp1d([0, 1, 3], [2, -1, 5], fill_value="extrapolate")(2 * x),
        ),
        ("clip(x, -0.5, 2)", lambda x: np.clip(x, -0.5, 2)),
        ("piecewise(5, x < 0, x^2, x <= 2, -1)", lambda x: 5 if x < 0 else x**2 if x <= 2 else -1),
        ("piecewise(log(x), x > 0, sqrt(-x))", lambda x: np.log(x) if x > 0 else np.sqrt(-x)),
        ("piecewise(sin(x)/x, x != 0, 1)", lambda x: np.sinc(x / np.pi)),
        ("piecewise(1, 0 < x <= 2 and x != 1 or x < -2, 0)", lambda x: (0 < x <= 2 and x != 1) or x < -2),
    ],
)
def test_the_values_are_right_at_the_edges_too(formula, truth):
    system = model(f"x' = {formula}")
    assert symobs.parse(str(system)) == system
    wanted = [float(truth(x)) for x in POINTS]
    assert [symobs.Functions(system).f(0, [x])[0] for x in POINTS] == pytest.approx(wanted)
    assert [float(system.f[0].xreplace({system.states[0]: sp.Rational(x)})) for x in POINTS] == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("interp1([0 1], [1 2 3], x)", "2 knots and 3 values"),
        ("interp1([0 1 1], [1 2 3], x)", "knot 1 comes twice"),
        ("interp1([0 x], [1 2], x)", "knots of a table are numbers"),
        ("interp1(1, 2, x)", "Expected a row"),
        ("piecewise(1, x > 0)", "cannot take 2 arguments"),
        ("piecewise(x > 0, 1, 2)", "A condition cannot stand here"),
        ("piecewise(1, x, 2)", "Expected a condition"),
        ("sin(x > 0)", "A condition cannot stand here"),
        ("clip(x, 1, 0)", "low limit is above"),
    ],
)
def test_a_wrong_call_is_refused_at_its_line(formula, words):
    with pytest.raises(symobs.ModelError, match=words) as error:
        model(f"output y = x|x' = {formula}")
    assert error.value.line == 2


def test_the_new_words_may_still_be_names():
    system = model(
        "inputs clip|params unit = 1, piecewise = 2, and, or|angles' = unit*piecewise + clip(t)|"
        "angle(0) = 1|angle' = and*or|output interp1 = angles"
    )
    assert list(map(str, system.f)) == ["clip + piecewise*unit", "and*or"]
    assert (system.angles, system.unit_vectors) == ({}, ())


def test_sympys_piecewise_is_taken():
    x = sp.Symbol("x")
    assert symobs.System([x], [sp.Piecewise((1, x >= 0), (x, True))]) == model("x' = piecewise(1, x >= 0, x)")
    with pytest.raises(symobs.ModelError, match="True as the last"):
        symobs.System([x], [sp.Piecewise((1, x >= 0))])


def test_observability_goes_by_region():
    knots = list(range(20))
    rising = model(f"x' = v|v' = -v|output y = interp1({knots}, {[k * k for k in knots]}, x)")
    assert symobs.observability(rising).is_observable
    flat = "x' = -x|output y = interp1([0 1 2 3], [0 1 1 2], x)"
    with pytest.raises(symobs.UndecidedError, match=r"interp1.*rank 0"):
        symobs.observability(model(flat))
    assert symobs.observability(model(f"{flat}|assume x > 2")).is_observable
    # The side on which the root has no value counts too.
    with pytest.raises(symobs.UndecidedError, match="piecewise"):
        symobs.observability(model("x' = -x|output y = piecewise(sqrt(x), x > 0, 0)"))


@pytest.mark.parametrize(
    ("condition", "method"), [("u > 0", "normal-form"), ("u >= 0", "normal-form"), ("u > 0", "kalman")]
)
def test_an_observer_takes_the_plants_branch_on_the_edge(condition, method):
    text = f"inputs u|a' = b + piecewise(-a, {condition}, -3*a)|b' = 1 - b|output y = a|signal u = 0|Q = eye(2)|R = 1"
    run = symobs.simulate(symobs.design(model(text), method), 30)
    assert run.estimate[:, -1] == pytest.approx([1 if "=" in condition else 1 / 3, 1], abs=1e-6)


def test_a_simulation_agrees_with_scipy():
    damping = interp1d([0, 1, 2, 3], [0, 2, 1, 5], fill_value="extrapolate")

    def rates(t, s):
        return [s[1], 9 * (t >= 1) - s[0] - damping(s[1]) - np.sqrt(max(s[0], 1))]

    truth = solve_ivp(rates, (0, 5), [0.5, 0], rtol=1e-10, atol=1e-12, max_step=0.05).y[:, -1]
    assert symobs.simulate(model(DAMPED), 5).x[:, -1] == pytest.approx(truth, abs=1e-6)


def test_a_table_gets_a_certificate():
    observer = symobs.design(
        model("x' = v|v' = -x - interp1([0 1 2 3], [0 2 1 5], v)|output y = x|initial x = 4"), "lmi"
    )
    (slope,) = observer.certificate.splitting.slopes
    assert (observer.certificate.region, slope.low, slope.high) == ((), -1, 4)


@pytest.mark.parametrize("language", LANGUAGES)
def test_generated_code(language, tmp_path, program):
    observer = symobs.design(model(f"{DAMPED}|Q = eye(2)|R = 1|P0 = eye(2)"), "ekf")
    run = symobs.simulate(observer, times=0.2 * np.arange(20))
    given = observer, run.t, run.y, run.u, tmp_path, program, 0.1
    assert np.ptp(run.x[1]) > 3
    assert estimates(language, *given) == pytest.approx(estimates("library", *given), abs=1e-9)


def test_it_is_typeset_within_the_margins(tmp_path, pdflatex):
    long = f"interp1({list(range(30))}, {[k * k / 8 for k in range(30)]}, v)"
    observer = symobs.design(model(f"{DAMPED}|output z = {long}|Q = eye(2)|R = eye(2)"), "ekf")
    (tmp_path / "a.tex").write_text(latex := symobs.derive(observer), encoding="utf-8")
    done = subprocess.run([pdflatex, "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "Overfull" in done.stdout) == (0, False)
    assert "(29, " in latex and "otherwise" in latex and "<mtext>interp1" in observer._repr_html_()


def test_equality_is_no_condition():
    with pytest.raises(symobs.ModelError, match="cannot test for equality"):
        model("x' = piecewise(1, x == 0, 2)|output y = x")
