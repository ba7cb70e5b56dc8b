import dataclasses
import random

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import symobs
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.normal_form.screening import Screen
from symobs.analysis.output_transformation.single import early_bracket
from symobs.model.functions import real_power
from tests.support import T, assert_is_normal_form, disguised, example, floats, model, random_normal_form, same

PLANT = "a' = b - a|b' = -a - a^2/4"
SENSORS = {
    "exp": sp.exp,
    "log": sp.log,
    "tanh": lambda z: 2 * sp.tanh(z / 50) + 1,
    "atan": sp.atan,
    "sinh": sp.sinh,
    "reciprocal": lambda z: 1 / (1 + z),
    "cube": lambda z: z**3,
    "root": lambda z: real_power(z, sp.Rational(1, 3)),
    "cubic": lambda z: z + z**3,
}


def run_together(observer, start, guess, end):
    """Times, states and estimates, by scipy, with sin(t) on each input."""
    plant, dynamics = observer.plant, observer.dynamics
    known = dict(plant.values) | dict.fromkeys(plant.inputs, sp.sin(T)) | dict(plant.signals)
    readings = dict(zip(plant.outputs, plant.h, strict=True))

    def function(items, states):
        return sp.lambdify([T, states], [item.xreplace(readings).xreplace(known) for item in items], "scipy", cse=True)

    states, times = [*plant.states, *dynamics.states], np.linspace(0, end, 5)
    first = [*start, *function(observer.start, plant.states)(0, guess)]
    run = solve_ivp(function([*plant.f, *dynamics.f], states), (0, end), first, "DOP853", times, rtol=1e-11, atol=1e-12)
    assert run.success
    estimate = function(dynamics.h, states)
    return times, run.y[: len(start)].T, np.array([estimate(t, x) for t, x in zip(times, run.y.T, strict=True)])


def assert_is_transformation(found):
    """The form holds, and it is one of the plant: it has the plant's field, and its outputs are ψ(h)."""
    assert found.verdict == "yes" and found.form is not None, found.reason
    system, form = found.system, found.form
    readings = dict(zip(system.outputs, system.h, strict=True))
    assert_is_normal_form(dataclasses.replace(form, injection=tuple(g.xreplace(readings) for g in form.injection)))
    assert form.system.f[: len(system.f)] == system.f
    gaps = [psi.xreplace(readings) - h for psi, h in zip(found.psi, form.system.h, strict=True)]
    gaps += [
        rate.xreplace(readings) - f
        for rate, f in zip(found.filters.values(), form.system.f[len(system.f) :], strict=True)
    ]
    generator, checked = random.Random(1), 0
    symbols = [*form.system.states, *system.inputs, *system.parameters, T]
    for _ in range(40):
        point = {symbol: sp.Float(generator.uniform(-0.9, 0.9), 40) for symbol in symbols}
        sides = [(item.rel_op, (item.lhs - item.rhs).xreplace(point)) for item in found.region]
        values = [_real(gap, point) for gap in gaps]
        if all(gap.is_real and sp.Rel(gap, 0, op) for op, gap in sides):
            assert max(map(abs, values)) < 1e-20
            if (checked := checked + 1) == 3:
                break
    assert checked


def _real(expression, point):
    """With the real odd roots of the model language."""
    if not expression.args:
        return expression.xreplace(point).evalf(40)
    if expression.is_Pow:
        return real_power(_real(expression.base, point), expression.exp.xreplace(point)).evalf(40)
    return expression.func(*(_real(part, point) for part in expression.args)).evalf(40)


def _through(system, outputs):
    return symobs.System(system.states, system.f, outputs, inputs=system.inputs)


@pytest.mark.parametrize("name", ["lotka-volterra", "rossler"])
def test_the_logarithm_serves(name):
    found = symobs.output_transformation(example(name))
    assert same(found.psi, ["log(y)"]) and same(found.kappa, "-1/y")
    assert_is_transformation(found)


def test_cubic_damping_has_none():
    found = symobs.output_transformation(example("cubic-damping"))
    # y″ = −y′³ + …, so ψ″/ψ′ would be 3 y′, which grows by 3 along τ = ∂/∂y′.
    assert (found.verdict, found.witness) == ("no", 3)


@pytest.mark.parametrize(
    "text",
    [
        "a' = b|b' = -t*b^2|output y = a",
        "inputs u|a' = b|b' = -b^2 + u*b^2|output y = a",
        "a' = b|b' = c|c' = b^3|output y = a",
        "a' = b|b' = c|c' = b*c|output y = tanh(a)",
    ],
)
def test_a_no_has_a_witness(text):
    found = symobs.output_transformation(model(text))
    assert found.verdict == "no"
    assert any(sp.simplify(entry) != 0 for entry in sp.Matrix([found.witness]))


def test_a_plant_with_large_formulas_is_refuted_at_a_point(published_models):
    result = symobs.check(symobs.load(published_models / "cart-pole.sys"), time_limit=20)
    assert (result.output_transformation.verdict, result.timed_out) == ("no", False)
    assert result.output_transformation.witness.norm() > 0


@pytest.mark.parametrize("size", [2, 3, 4, 5])
def test_the_test_at_a_point_spares_a_plant_that_has_a_form(size):
    plain = random_normal_form(random.Random(size), [size])
    plant = Plant(_through(plain, [plain.h[0] + plain.h[0] ** 5]))
    assert Screen(plant).bracket() is not None
    assert early_bracket(plant) is None


@pytest.mark.parametrize(("name", "filters", "extension"), [("jo-4-1", 0, (1, 0)), ("jo-4-2", 1, (0, 2))])
def test_the_papers_examples_need_fewer_filters(name, filters, extension):
    system = example(name)
    found = symobs.output_transformation(system)
    assert len(found.filters) == filters
    assert_is_transformation(found)
    assert symobs.design(system, method="extension").orders == extension
    observer = symobs.design(system, method="output-transformation")
    size = len(system.states)
    _, states, estimates = run_together(observer, [0.01] * size, [0.1] * size, 6)
    assert np.abs(states[-1] - estimates[-1]).max() < 1e-4


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize(("size", "extras"), [(2, "u t"), (3, "p")])
def test_disguised_forms_are_recovered_through_a_sensor(sensor, size, extras):
    generator, extras = random.Random(f"{sensor}{size}"), sp.symbols(extras, seq=True)
    plain = disguised(generator, random_normal_form(generator, [size], extras), mix=size == 2)
    system = _through(plain, [SENSORS[sensor](plain.h[0]) + sum(plain.inputs)])
    assert_is_transformation(symobs.output_transformation(system))


@pytest.mark.parametrize("seed", range(4))
def test_a_sensor_that_is_hidden_in_the_state_is_recovered(seed):
    """The measured state is itself exp(z) or 1/z, so ψ must come from κ."""
    generator = random.Random(seed)
    plain = random_normal_form(generator, [2 + seed % 2], sp.symbols("u", seq=True))
    last = plain.states[-1]
    inverse = [sp.log(last), 1 / last][seed // 2]
    f = [rate.xreplace({last: inverse}) for rate in plain.f]
    f[-1] /= inverse.diff(last)
    found = symobs.output_transformation(symobs.System(plain.states, f, [last], inputs=plain.inputs))
    assert same(found.kappa.xreplace({found.system.outputs[0]: last}), inverse.diff(last, 2) / inverse.diff(last))
    assert_is_transformation(found)


@pytest.mark.parametrize("flip", [1, -1])
@pytest.mark.parametrize(
    ("chains", "outputs"),
    [
        ((2, 1), lambda p, q: [p + q, p - 2 * q]),
        ((3, 1), lambda p, q: [p, q + p**2]),
        ((2, 2), lambda p, q: [p + q**2, q]),
        ((2, 2), lambda p, q: [sp.exp(p), sp.atan(q)]),
        ((2, 1), lambda p, q: [sp.sinh(p), sp.exp(q - p**3)]),
        ((2, 1, 1), lambda p, q, r: [p, q + p**2, r + p * q]),
    ],
)
def test_several_outputs_are_recovered_in_any_order(chains, outputs, flip):
    generator = random.Random(str(chains))
    plain = disguised(generator, random_normal_form(generator, chains, sp.symbols("u", seq=True)), mix=False)
    found = symobs.output_transformation(_through(plain, outputs(*plain.h)[::flip]))
    assert not found.filters
    assert_is_transformation(found)


def test_each_output_gets_its_own_function():
    system = model("a' = b|b' = -a*c + b^2|c' = d|d' = -c^2 + d^2/c|output y1 = a, y2 = c")
    assert same(symobs.output_transformation(system).psi, ["exp(-y1)", "log(y2)"])


def test_a_curve_combines_with_a_filter():
    plain = example("jo-4-2")
    found = symobs.output_transformation(dataclasses.replace(plain, h=(sp.sinh(plain.h[0]), sp.exp(plain.h[1]))))
    assert found.orders == (0, 1)
    assert_is_transformation(found)


def test_a_fruitless_search_ends_by_itself():
    found = symobs.output_transformation(example("gallery/cart-pole"), time_limit=600)
    assert found.verdict == "undecided" and "found none" in found.reason


@pytest.mark.parametrize(
    ("text", "psi", "region"),
    [
        (f"{PLANT}|output y = log(a)", "exp(y)", ["a > 0"]),
        (f"{PLANT}|output y = a/(1 + a)", "y/(1 - y)", ["Ne(a + 1, 0)"]),
        (f"{PLANT}|output y = a^2|initial a = -1", "-sqrt(y)", ["-a > 0"]),
        (f"{PLANT}|output y = sin(a)", "asin(y)", ["a > -pi/2", "a < pi/2"]),
        (f"{PLANT}|output y = sin(a)|at a = 3, b = 0", "pi - asin(y)", ["a > pi/2", "a < 3*pi/2"]),
        (f"{PLANT}|output y = cos(a)|at a = -1, b = 0", "acos(-y) - pi", ["a > -pi", "a < 0"]),
        (f"{PLANT}|output y = (a + 1)/(2*a + 2) + exp(a)", "log(y - 1/2)", ["Ne(a + 1, 0)"]),
        (f"inputs u|{PLANT}|output y = exp(a + u)", "log(y) - u", []),
        (f"params k|assume a > 0|{PLANT}|output y = a^k", "y**(1/k)", ["a > 0", "Ne(k, 0)"]),
        ("a' = b - a*abs(a)|b' = -sign(a)|output y = exp(a)", "log(y)", []),
        ("a' = b|b' = -a - b*abs(b)|output y = a|at a = 0, b = -1", "exp(-y)", ["b < 0"]),
        ("a' = b|b' = -a + b^2/a|output y = a|at a = -1, b = 0", "log(-y)", ["-a > 0"]),
    ],
)
def test_the_branch_and_its_region(text, psi, region):
    found = symobs.output_transformation(model(text))
    assert same(found.psi, [psi])
    assert set(map(str, found.region)) == set(region)


def test_a_switch_in_a_hidden_state_is_undecided():
    assert symobs.output_transformation(model("a' = b|b' = -a - b*abs(b)|output y = a")).verdict == "undecided"


def test_a_sensor_that_is_flat_at_the_point_has_none():
    assert symobs.output_transformation(model(f"{PLANT}|output y = a^3|at a = 0, b = 0")).verdict == "no"


def test_given_values_get_their_own_answer():
    found = symobs.output_transformation(model("params k = -1|a' = b|b' = -a - k*b^2/a|output y = a"))
    assert same(found.psi, ["y**(k + 1)"]) and same(found.at_given_values.psi, ["log(y)"])


def test_a_curve_without_an_inverse_gives_no_observer():
    result = symobs.check(model(f"{PLANT}|output y = a + a^5"))
    assert result.output_transformation.verdict == "yes" and "output-transformation" not in result.methods


@pytest.mark.parametrize(
    "text",
    [
        f"{PLANT}|output y = a + a^3",
        f"{PLANT}|output y = exp(a) + exp(3*a)",
        f"inputs u|{PLANT} + u*a|output y = tanh(a) + u",
        "a' = b|b' = -a + b^2*tan(a)|output y = a",
        "a' = b|b' = -a + a*b^2|output y = a",
    ],
)
def test_closed_forms_give_an_exactly_linear_error(text):
    observer = symobs.design(model(text), method="output-transformation")
    times, states, estimates = run_together(observer, [0.3, 0.2], [0.1, 0], 2)
    z = sp.lambdify([observer.plant.states], list(observer.form.transformation))
    _assert_is_linear(observer, times, [np.subtract(z(a), z(b)) for a, b in zip(estimates, states, strict=True)])


def _assert_is_linear(observer, times, errors):
    expected = [expm(floats(observer.error_matrix) * t) @ errors[0] for t in times]
    assert np.abs(np.subtract(errors, expected)).max() < 1e-7 * np.abs(errors[0]).max()


def _integral(function, start, end):
    return quad(function, start, end, epsabs=1e-13, epsrel=1e-12)[0]


@pytest.mark.parametrize(
    ("system", "start", "guess"),
    [
        ("gallery/reactor", [0.8, 325], [0.5, 320]),
        ("gallery/falling-body", [30, 1], [28, 0.5]),
        ("a' = b|b' = -a - b - exp(sin(a))*b^2|output y = a", [0.3, 0.2], [0, 0]),
        ("inputs u|a' = b|b' = -a - a*b^2 + sign(u + 2)*a|output y = tanh(a) + u", [0.3, 0.2], [0, 0]),
    ],
)
def test_quadratures_give_a_linear_error(system, start, guess):
    """For y″ = −κ y′² + c y′ + d, the form has z2 = ψ and z1 = ψ′ y′ − ∫ c ψ′, at a constant input."""
    system = model(system) if "|" in system else example(system)
    observer = symobs.design(system, method="output-transformation", poles=[-2, -3])
    assert type(observer).__name__ == "QuadratureObserver"
    place = next(place for place, state in enumerate(system.states) if system.h[0].has(state))
    y, hidden, speed = system.states[place], system.states[1 - place], sp.Symbol("speed_of_y")
    f = sp.Matrix(system.f).xreplace(dict(system.values) | dict.fromkeys(system.inputs, 0))
    second = (f[place, :].jacobian(system.states) * f)[0].subs(hidden, sp.solve(f[place] - speed, hidden)[0])
    kappa, c = (sp.lambdify(y, item.subs(speed, 0)) for item in (-second.diff(speed, 2) / 2, second.diff(speed)))
    rate = sp.lambdify([system.states], f[place])

    def slope(value):
        return np.exp(_integral(kappa, start[place], value))

    def z(x):
        shift = _integral(lambda value: c(value) * slope(value), start[place], x[place])
        return np.array([slope(x[place]) * rate(x) - shift, _integral(slope, start[place], x[place])])

    times, states, estimates = run_together(observer, start, guess, 1)
    _assert_is_linear(observer, times, [z(a) - z(b) for a, b in zip(estimates, states, strict=True)])


def test_spare_sensors_do_not_stop_the_check():
    system = model(
        "px' = vx|py' = vy|vx' = 0|vy' = 0|output lx = px, ly = py, rho = sqrt(px^2 + py^2)"
        "|output rd = (px*vx + py*vy)/sqrt(px^2 + py^2)"
    )
    found = symobs.check(system)
    assert found.observability.is_observable and "ekf" in found.methods
