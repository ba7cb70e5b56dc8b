"""Output transformations for several outputs, spare sensors, and the table of forms."""

import random

import numpy as np
import pytest
import sympy as sp

import symobs
from symobs.analysis.flag import Flag
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.output_transformation.connection import Connection
from symobs.render.records import check_record
from symobs.render.terminal import check_lines
from tests.support import example, model

RADAR = (
    "assume px > 0|px' = vx|vx' = 0|py' = vy|vy' = 0|output r = sqrt(px^2 + py^2), b = atan(py/px)"
    "|initial px = 100, vx = 5, py = 50, vy = -3|estimate px = 90, vx = 0, py = 60, vy = 0"
)
TORA = (
    "params e = 0.5|assume 0 < e < 1|inputs u|let D = 1 - e^2*cos(th)^2|x' = v"
    "|v' = (-x + e*w^2*sin(th) - e*cos(th)*u)/D|th' = w"
    "|w' = (e*cos(th)*(x - e*w^2*sin(th)) + u)/D|output y1 = x, y2 = th|signal u = sin(t)"
    "|initial x = 1, v = 0, th = 0.5, w = 0.3|estimate x = 0, v = 1, th = 0, w = 0"
)
BALL = "params B, g|inputs u|r' = v|v' = B*(r*w^2 - g*sin(th))|th' = w|w' = u|output y1 = r, y2 = th"
MAGLEV = (
    "params R, L, k, m, g|assume x > 0|inputs u|x' = v|v' = g - k/m*(i/x)^2|i' = (-R*i + 2*k*v*i/x^2 + u)/L"
    "|output y1 = x, y2 = i"
)
PERSPECTIVE = (
    "assume c > 0|a' = -0.2*a + 0.4*b - 0.6*c + 0.5|b' = 0.1*a - 0.2*b + 0.3*c + 0.25|c' = 0.3*a - 0.4*b + 0.4*c + 0.3"
    "|output y1 = a/c, y2 = b/c"
)
MOTOR = "inputs u|a' = -a + w*sin(th) + u|b' = -b - w*cos(th)|w' = b*cos(th) - a*sin(th)|th' = w|output y1 = a, y2 = b"
FOUR_SENSORS = (
    "px' = vx|py' = vy|vx' = 0|vy' = 0|output lx = px, ly = py, rho = sqrt(px^2 + py^2)"
    "|output rd = (px*vx + py*vy)/sqrt(px^2 + py^2)"
)
RESOLVER = "th' = w|w' = -sin(th)|output y1 = sin(th), y2 = cos(th)|initial th = 0.5, w = 3"


def alone(system):
    return symobs.output_transformation(system, max_filters=0)


def _is_affine_in(found, expected, outputs):
    change = sp.Matrix(found).jacobian(outputs) * sp.Matrix(expected).jacobian(outputs).inv()
    return sp.simplify(change.diff(outputs[0])).is_zero_matrix and sp.simplify(change.diff(outputs[1])).is_zero_matrix


def _connection(text):
    plant = Plant(model(text))
    formulas = Connection(plant, Flag(plant.h, plant.flow)).formulas
    return {key: str(plant.field.expression(value)) for key, value in formulas.items() if value}


def test_the_connections_of_the_radar_and_the_ball():
    assert _connection(RADAR) == {(0, 1, 1): "-r", (1, 0, 1): "1/r", (1, 1, 0): "1/r"}
    assert _connection(BALL) == {(0, 1, 1): "-B*y1"}


def test_the_radar_gets_its_cartesian_outputs():
    system = model(RADAR)
    r, b = system.outputs
    assert _is_affine_in(alone(system).psi, [r * sp.cos(b), r * sp.sin(b)], system.outputs)
    assert abs(symobs.simulate(symobs.design(system, "output-transformation"), 15).error[:, -1]).max() < 1e-6


def test_the_error_of_an_observer_in_quadratures_is_linear():
    """The first chain's end is x + e sin θ, whose error has the poles −2 and −3 alone."""
    observer = symobs.design(model(TORA), "output-transformation")
    run = symobs.simulate(observer, times=np.linspace(0, 3, 13), rtol=1e-11)
    error = run.estimate[0] + np.sin(run.estimate[2]) / 2 - run.x[0] - np.sin(run.x[2]) / 2
    modes = np.exp(np.outer(run.t, [-2, -3]))
    assert abs(modes @ np.linalg.lstsq(modes, error)[0] - error).max() < 1e-7 < abs(error[0])
    assert abs(symobs.simulate(observer, 15).error[:, -1]).max() < 1e-6


@pytest.mark.parametrize(
    ("text", "words", "witness"),
    [
        (BALL, "not flat", "B"),
        (MOTOR, "changes where y does not", None),
        ("a' = b|b' = c|c' = b*w|p' = q|q' = w|w' = 0|output y1 = a, y2 = p", "is not Γ", None),
        ("a' = v|v' = v^3|c' = 1|output y1 = a, y2 = c", "no ψ can take off", "6"),
        ("a' = v|v' = 0|b' = c*v|c' = v|d' = b*v|output y1 = a, y2 = b, y3 = c", "adds no information", None),
        ("inputs u|a' = v|v' = u*v|c' = 1|output y1 = a, y2 = c", "leave at most", None),
    ],
)
def test_a_no_for_several_outputs_has_its_reason_and_witness(text, words, witness):
    found = alone(model(text))
    assert found.verdict == "no" and words in found.reason and found.witness is not None
    assert witness is None or str(found.witness).lstrip("-") == witness


def test_unequal_indices_have_their_equations_solved():
    system = model(MAGLEV)
    (y1, y2), (_, inductance, k, *_) = system.outputs, system.parameters
    assert _is_affine_in(alone(system).psi, [y1, y2 * sp.exp(2 * k / (inductance * y1))], system.outputs)
    expected = [entry / (y1 - sp.Rational(5, 3)) for entry in (1, y2 - sp.Rational(5, 6))]
    assert _is_affine_in(alone(model(PERSPECTIVE)).psi, expected, system.outputs)


def disguised(draw, chains):
    """A normal form in a state that a triangular map hides, and the ends of its chains."""
    x = sp.symbols(f"x1:{sum(chains) + 1}")
    z = [x[i] + (draw.choice([0, 1, -1]) * draw.choice(x[i + 1 :]) ** 2 if x[i + 1 :] else 0) for i in range(len(x))]
    places = np.cumsum(chains) - 1
    ends, u = [z[place] for place in places], sp.Symbol("u")
    terms = [0, 0, u, ends[0] * ends[1], ends[0], ends[1] ** 2, u * ends[0]]
    rates = [(0 if i == 0 or i - 1 in places else z[i - 1]) + draw.choice(terms) for i in range(len(x))]
    f = (sp.Matrix(z).jacobian(x).inv() * sp.Matrix(rates)).expand()
    return x, list(f), ends, u


CHANGES = [
    lambda a, b: (a * sp.exp(b), b),
    lambda a, b: (a, b * sp.exp(a)),
    lambda a, b: (a * b, b),
    lambda a, b: (a + b**2, b),
    lambda a, b: (sp.exp(a) + b, 2 * b),
    lambda a, b: (a / (1 + b**2), b + 1),
]


@pytest.mark.parametrize("seed", range(18))
def test_a_form_under_a_change_of_state_and_outputs_is_recovered(seed):
    x, f, ends, u = disguised(random.Random(seed), [(2, 2), (2, 1), (3, 2)][seed // 6])
    found = alone(symobs.System(x, f, CHANGES[seed % 6](*ends), inputs=[u]))
    assert found.verdict == "yes" and found.region is not None


@pytest.mark.parametrize("change", CHANGES)
def test_a_curved_system_keeps_its_no(change):
    ball = model(BALL)
    assert alone(symobs.System(ball.states, ball.f, change(*ball.h), inputs=ball.inputs)).verdict == "no"


@pytest.mark.parametrize("seed", range(10))
def test_no_yes_is_lost_by_adding_an_output(seed):
    draw = random.Random(seed)
    x, f, ends, u = disguised(draw, [(2, 1), (2, 2)][seed % 2])
    h = list(CHANGES[seed % 6](*ends) if seed > 3 else ends)
    spare = draw.choice([h[0], h[0] * h[1], x[0] ** 3 + x[1], sp.sin(x[0]) * x[-1], x[0] * u])
    before = symobs.check(symobs.System(x, f, h, inputs=[u]), max_filters=0)
    h.insert(draw.randrange(3), spare)
    after = symobs.check(symobs.System(x, f, h, inputs=[u]), max_filters=0)
    assert before.output_transformation.verdict == after.output_transformation.verdict == "yes"
    assert before.normal_form.verdict != "yes" or after.normal_form.verdict == "yes"
    assert len(after.output_transformation.region) <= len(before.output_transformation.region)
    fewer = symobs.check(symobs.System(x, f, h[1:], inputs=[u]), max_filters=0, time_limit=10)
    assert fewer.output_transformation.verdict != "no" or fewer.output_transformation.witness is not None


def test_two_of_four_sensors_suffice():
    form = symobs.check(model(FOUR_SENSORS)).normal_form
    assert (form.verdict, form.chains, form.region) == ("yes", (2, 2, 0, 0), ())


def test_an_observer_from_some_of_the_outputs_converges():
    text = "assume p > 0, q > 0|p' = p*(1 - q)|q' = q*(p - 1)|output s = q^3 + p*q, y = p|initial p = 2, q = 1"
    observer = symobs.design(model(text), "output-transformation")
    assert abs(symobs.simulate(observer, 15).error[:, -1]).max() < 1e-6


def test_a_resolver_serves_on_the_whole_circle():
    observer = symobs.design(model(RESOLVER), "output-transformation")
    run = symobs.simulate(observer, 20)
    assert observer.region == () and run.status == "completed"
    assert run.x[0, -1] > 10 * np.pi and abs(run.error[:, -1]).max() < 1e-6


def test_an_offset_in_time_is_taken_off():
    system = model("assume p > 0, q > 0|p' = p*(1 - q)|q' = q*(p - 1)|output y = p + sin(t)|initial p = 2, q = 1")
    assert symobs.output_transformation(system).psi == (sp.log(system.outputs[0] - sp.sin(system.time)),)
    assert abs(symobs.simulate(symobs.design(system), 15).error[:, -1]).max() < 1e-6


def test_the_table_of_forms_comes_first_and_each_no_names_its_class():
    check = symobs.check(example("cubic-damping"))
    forms, lines = check_record(check)["forms"], check_lines(check)
    assert list(forms) == ["normal-form", "output-transformation", "extension", "time-scaling", "state-affine"]
    assert [row["verdict"] for row in forms.values()][:4] == ["no"] * 4
    assert all(row["witness"] is not None for row in forms.values() if row["verdict"] == "no")
    assert "Jo's filters" in forms["extension"]["reason"] and "not ruled out" in forms["extension"]["reason"]
    assert lines[2] == "Forms" and "cannot help" not in " ".join(lines)


def test_the_table_has_psi_alone():
    check = symobs.check(example("jo-4-2"))
    assert check.output_transformation.verdict == "yes" and check.output_transformation.filters
    assert check.forms["output-transformation"].verdict == "no"


def test_a_form_with_all_outputs_is_preferred_where_it_holds_everywhere():
    found = alone(model("v' = b*sin(t)|a' = (v - a)*exp(-a)|b' = -2*(v - a)*exp(-a)|output y1 = a, y2 = b"))
    assert all(found.form.chains) and not any(item.has(found.system.time) for item in found.region)


def test_a_no_leaves_open_a_mix_with_fewer_chains():
    """y1 − y2 has the form."""
    found = alone(model("a' = b|b' = c|c' = -sin(a)|output y1 = a + b^2*c, y2 = b^2*c"))
    assert "with a chain for each" in found.reason and "fewer chains is not ruled out" in found.reason


def test_the_cart_poles_connection_is_flat_and_its_friction_decides():
    found = alone(example("gallery/cart-pole"))
    assert found.verdict != "undecided" and "curvature" not in found.reason and "changes" not in found.reason


def test_the_no_on_filters_leaves_other_auxiliary_dynamics_open():
    for text in ("x1'=x2; x2'=x3-x1*x2; x3'=-x1*x3|output y=x1", "inputs u|x1' = x2|x2' = -u*x2|output y = x1"):
        row = symobs.check(model(text)).forms["extension"]
        assert row.verdict == "no" and "Jo's filters" in row.reason and "not ruled out" in row.reason


def test_a_no_at_the_given_values_has_its_witness():
    forms = symobs.check(model("params a = 0|x1' = a*x2|x2' = -x1|output y = x1")).forms
    special = [forms[name].at_given_values for name in ("normal-form", "output-transformation", "extension")]
    assert all(row.verdict == "no" and row.witness is not None for row in special)
