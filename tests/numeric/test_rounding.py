"""Formulas that floats would spoil: a 0/0 with a finite limit, a power of zero, and sums that cancel."""

import math

import mpmath
import numpy as np
import pytest
import scipy.special
import sympy as sp
from scipy.integrate import quad, solve_ivp

import symobs
from tests.support import model
from tests.targets import LANGUAGES, estimates, printed_by_c

E5 = (
    "let f2 = 7.89e-10*y1 - 1.13e9*y2*y3|let f4 = 1.1e7*y1*y3 - 1.13e3*y4|y1' = -7.89e-10*y1 - 1.1e7*y1*y3"
    "|y2' = f2|y3' = f2 - f4|y4' = f4|initial y1 = 1.76e-3"
)


@pytest.mark.parametrize(
    ("text", "zero"),
    [
        ("x/(1 - exp(-x))", 0),
        ("sin(x)/x", 0),
        ("(1 - cos(a*x))/x^2", 0),
        ("(sin(x) - x*cos(x))/x^3", 0),
        ("1/tanh(x) - 1/x + x", 0),
        ("0.1*(x + 40)/(1 - exp(-(x + 40)/10))*(1 - z) - exp(-x/18)*z", -40),
        ("(x + 40)/(exp(4)*exp(x/10) - 1)", -40),
        ("x*(2 - z*exp(-a*x))/(1 - exp(-a*x))", 0),
        ("(x - z)/log(x/z)", 0.75),
        ("(x - 1)/(x^2 - 1)", 1),
        ("x/(sqrt(1 + 1000*x) - 1)", 0),
        ("(1 - (1 - x)^(4*a))/x", 0),
        ("(1 - (1 + x)^(-360))/x", 0),
        ("((1 + x)^19 - 1)/x", 0),
        ("(sin(x) + (20*x)^30)/x", 0),
        ("(exp(x + x^2 - 1e6*x^4) - 1)/x", 0),
        ("(x - 2)/log((x - z)/(2 - z))", 2),
        ("(x - z)/log((x + a)/(z + a))", 0.75),
        ("exp(900*x)/(1 + exp(900*x))", 0),
    ],
)
def test_a_quotient_and_its_slope_are_right_at_and_near_its_zero(text, zero):
    system = model(f"params a = 30|x' = {text}|z' = 0")
    found, x = symobs.Functions(system), system.states[0]
    exact = system.f[0].xreplace({system.states[1]: sp.Rational(3, 4), **system.values})
    truth = sp.lambdify(x, [exact, exact.diff(x)], "mpmath")
    points = zero + np.array(
        [0, *(sign * 10.0**-k for k in (3.1, 4, 6, 9, 13) for sign in (1, -1)), 0.004, 0.1, 0.13, 2]
    )
    with mpmath.workdps(200):
        expected = np.array([truth(mpmath.mpf(point) + mpmath.mpf("1e-30")) for point in points], dtype=float).T
    for function, values in zip((found.f, found.A), expected, strict=True):
        assert [function(0, [point, 0.75]).flat[0] for point in points] == pytest.approx(values, rel=1e-8, abs=1e-12)
        assert function(0, [points, 0.75]).reshape(-1, points.size)[0] == pytest.approx(values, rel=1e-8, abs=1e-12)


@pytest.mark.parametrize(
    ("text", "slopes"),
    [
        ("p*abs(p)", [0, 0]),
        ("p*abs(p)^0.3 + q", [0, 1]),
        ("p*abs(p)^(n - 1)", [0, 0]),
        ("p*sqrt(p^2 + q^2)", [0, 0]),
        ("p^n/(1 + p^n) - q", [0, -1]),
        ("q*sin(sqrt(p^2 + q^2))/sqrt(p^2 + q^2)", [0, 1]),
    ],
)
def test_a_jacobian_at_rest(text, slopes):
    assert symobs.Functions(model(f"params n = 2.5|p' = {text}|q' = 0")).A(0, [0.0, 0.0])[0].tolist() == slopes


@pytest.mark.parametrize("text", ["sin(x)/x^2", "x*z/(x^2 + z^2)", "log(x)*z/x", "(1 + sin(x))/x"])
def test_a_true_pole_stays(text):
    assert not np.isfinite(symobs.Functions(model(f"x' = {text}|z' = 0")).f(0, [0.0, 0.0])[0])


@pytest.mark.parametrize("start", [-1, 0])
def test_a_run_goes_through_such_a_zero(start):
    run = symobs.simulate(model(f"x' = 1|z' = x/(1 - exp(-x)) - z|initial x = {start}"), 3)
    truth = quad(lambda t: math.exp(t - 3) / scipy.special.exprel(-t - start), 0, 3)[0]
    assert (run.status, run.x[1, -1]) == ("completed", pytest.approx(truth, rel=1e-8))
    assert not start or truth == pytest.approx(1.639751, abs=1e-6)


def test_but_ends_at_the_divisors_other_zeros():
    run = symobs.simulate(model("x' = 1|z' = x/sin(x)|initial x = -1"))
    assert (run.status, run.t[-1]) == ("singular", pytest.approx(1 + math.pi, rel=1e-6))


@pytest.mark.parametrize("rate", ["sin(w*t)/w", "(1 - exp(-w))/w", "w*t^2/(1 - exp(-w*t))"])
def test_a_parameter_may_be_at_such_a_zero(rate):
    assert symobs.simulate(model(f"params w = 0|x' = {rate}|initial x = 0"), 2).x[0, -1] == pytest.approx(2)


def test_hodgkin_and_huxleys_neuron_spikes(benchmark_data):
    def rates(_, state):
        v, m, h, n = state
        return [
            10 - 120 * m**3 * h * (v - 50) - 36 * n**4 * (v + 77) - 0.3 * (v + 54.4),
            (1 - m) / scipy.special.exprel(-(v + 40) / 10) - 4 * math.exp(-(v + 65) / 18) * m,
            0.07 * math.exp(-(v + 65) / 20) * (1 - h) - h / (1 + math.exp(-(v + 35) / 10)),
            0.1 * (1 - n) / scipy.special.exprel(-(v + 55) / 10) - 0.125 * math.exp(-(v + 65) / 80) * n,
        ]

    run = symobs.simulate(symobs.load(benchmark_data / "plants" / "hodgkin-huxley.sys"), 30)
    truth = solve_ivp(rates, (0, 30), run.x[:, 0], "DOP853", run.t, rtol=1e-11, atol=1e-11).y
    assert run.x[0].max() > 30 and np.abs(run.x - truth).max() < 1e-4


@pytest.mark.parametrize("n", [8, 2.5])
def test_a_power_of_zero_whose_exponent_is_a_parameter(n):
    run = symobs.simulate(model(f"params n = {n}|x' = 1 - x*z^n|z' = x^n - z|initial x = 0, z = 0"), 1)
    truth = solve_ivp(
        lambda _, s: [1 - s[0] * abs(s[1]) ** n, s[0] ** n - s[1]], (0, 1), [0, 0], rtol=1e-11, atol=1e-13
    )
    assert (run.status, run.x[:, -1]) == ("completed", pytest.approx(truth.y[:, -1], rel=1e-7))


@pytest.mark.parametrize(("n", "status", "end"), [(3, "completed", 2), (2.5, "singular", 1), (0.5, "singular", 1)])
def test_only_a_whole_power_goes_on_below_zero(n, status, end):
    run = symobs.simulate(model(f"params n = {n}|x' = -1|z' = x^n|initial x = 1"), 2)
    assert (run.status, run.t[-1]) == (status, pytest.approx(end, rel=1e-5))


def test_an_empty_tank_is_told_its_remedy():
    run = symobs.simulate(model("h' = -0.5*sqrt(h)|initial h = 1"))
    assert run.status == "singular" and "write sqrt(max(h, 0))" in run.message


@pytest.mark.parametrize("target", ["library", *LANGUAGES])
@pytest.mark.parametrize("timing", ["", "|sample (y) every 0.1"], ids=["continuous", "sampled"])
def test_generated_code_has_the_limits_too(target, timing, tmp_path, program):
    """The estimate rests where f and A are 0/0 as they are typed."""
    text = (
        "params n = 2.5|x' = x/(1 - exp(-x)) - 1 - x|v' = -v*abs(v)^0.3 - v*abs(v)^(n - 1)|z' = sin(x)/x - z + z^n*0"
        "|output y = x + v|Q = eye(3)|R = 1|P0 = eye(3)|estimate x = 0, v = 0, z = 0"
    )
    t = np.arange(11) / 10
    found = estimates(
        target,
        symobs.design(model(text + timing), "ekf"),
        t,
        np.zeros((1, 11)),
        np.zeros((0, 11)),
        tmp_path,
        program,
        0.02,
    )
    assert found == pytest.approx(np.array([0 * t, 0 * t, 1 - np.exp(-t)]), abs=1e-6)


def test_single_precision_keeps_its_digits_near_the_zero(tmp_path, program):
    text = "x[k+1] = x|z[k+1] = (1 - cos(x))/x^2|output y1 = x, y2 = z|Q = 0*eye(2)|R = eye(2)|P0 = 1e-12*eye(2)"
    observer = symobs.design(model(text + "|estimate x = 1e-4, z = 0"), "ekf")
    body = "real y[2] = {NAN, NAN}; it_init(&o, NULL, 0, NULL); it_step(&o, y, NULL); put(o.state[1]);"
    assert printed_by_c(observer, body, tmp_path, program, precision="float") == pytest.approx([0.5], rel=1e-6)


def test_a_let_keeps_its_sum_together():
    """The values are those of Mazzia and Magherini's test set."""
    run = symobs.simulate(model(E5), 1e13, atol=1.1e-24)
    assert run.x[1:3, -1] == pytest.approx([8.8677e-23, 8.8548e-23], rel=5e-3, abs=0)
    found = symobs.lambdify(model(E5))
    solved = solve_ivp(found.f, (0, 1e13), found.initial_state, "Radau", jac=found.A, rtol=1e-6, atol=1.1e-24)
    assert solved.y[1:3, -1] == pytest.approx([8.8677e-23, 8.8548e-23], rel=0.05, abs=0)


@pytest.mark.parametrize("target", ["library", *LANGUAGES])
def test_so_does_an_observer_and_its_code(target, tmp_path, program):
    text = "let d = a - b|a[k+1] = a|b[k+1] = b|z[k+1] = 3*d + z + 1/8|output y = z|Q = 0*eye(3)|R = 1|P0 = 0*eye(3)"
    observer = symobs.design(model(text + "|estimate a = 1e17, b = 1e17, z = 0"), "ekf")
    found = estimates(target, observer, np.arange(4.0), np.zeros((1, 4)), np.zeros((0, 4)), tmp_path, program)
    assert found[2].tolist() == [0, 1 / 8, 2 / 8, 3 / 8]


@pytest.mark.parametrize("gap", ["x + a*v", "x*w + a*v", "x*v + w*w"])
def test_a_quotient_has_its_limit_where_a_slope_of_its_argument_vanishes_too(gap):
    rate = symobs.Functions(model(f"params a = 2|x' = ({gap})/(1 - exp(-({gap})))|v' = 0|w' = 0")).f
    assert rate(0, [0, 0, 0])[0] == rate(0, [0, 1e-30, 0])[0] == 1


def test_two_quotients_in_a_product_each_have_their_limit():
    slope = symobs.Functions(model("a' = sin(a)/a*sin(b)/b|b' = 0")).A
    assert slope(0, [1, 0])[0] == pytest.approx([math.cos(1) - math.sin(1), 0])
    assert slope(0, [0, 0])[0] == pytest.approx([0, 0])


@pytest.mark.parametrize("start", [0, 1e-9])
@pytest.mark.parametrize("scale", [1, 0.01])
def test_the_coefficient_of_a_small_rotation(start, scale):
    text = f"let th = {scale}*sqrt(a^2 + b^2)|a' = 0|b' = 0|x' = (1 - cos(th))/th^2|initial a = {start}"
    assert symobs.simulate(model(text), 1).x[2, -1] == pytest.approx(0.5)


def test_a_named_sum_may_hold_a_switch():
    text = "p' = 0|q' = 0|w' = 0|let d = abs(p) - q|z' = d + w|initial p = 1e12, q = 1e12, w = 1e-9"
    assert symobs.simulate(model(text), 1).x[3, -1] == pytest.approx(1e-9, rel=1e-6, abs=0)


def test_a_filter_runs_far_from_a_steep_sigmoid():
    text = "x' = -x + 1/(1 + exp(-1000*(x - 1)))|output y = x|initial x = 0.5|estimate x = 0.4|Q = 1|R = 1"
    run = symobs.simulate(symobs.design(model(text), "ekf"), 10)
    assert run.status == "completed" and abs(run.error[0, -1]) < 1e-6


def test_the_tangent_at_a_removable_point_is_exact():
    tangent = symobs.linearise(model("params a = 2|x' = v|v' = 1 - (x + a*v)/(1 - exp(-x - a*v))|at x = 0, v = 0"))
    (x, v), (a,) = tangent.states, tangent.parameters
    assert sp.expand(tangent.f[1] + (x + a * v) / 2) == 0
    with pytest.raises(symobs.InputError, match="no single finite value"):
        symobs.linearise(model("x' = v|v' = sin(x)/x + x*v/(x^2 + v^2)|at x = 0, v = 0"))
