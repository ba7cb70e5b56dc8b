"""The observer form in discrete time: plain, with ψ, and with past outputs."""

import pickle
import random

import numpy as np
import pytest
import sympy as sp

import symobs
from tests.support import model

HENON = "params a = 1.4, b = 0.3|x1[k+1] = 1 - a*x1^2 + x2|x2[k+1] = b*x1|output y = x1|initial x1 = 0.1, x2 = 0.2"
RICKER = "assume p > 0, q > 0|p[k+1] = p*exp(0.9 - q)|q[k+1] = p|output y = p|initial p = 0.5, q = 1"
COUPLED = "a[k+1] = b|b[k+1] = c|c[k+1] = 0.1 + 0.3*a*b + 0.2*b*c - 0.5*a|output y = a|initial a = 0.5, b = 1, c = -1"
DRIVEN = "inputs u|a[k+1] = u*b|b[k+1] = 0.5*a + 1|output y = a|signal u = 0.8 + 0.1*sin(t)|initial a = 1, b = 2"


def _verdicts(check):
    return [check.forms[name].verdict for name in ("normal-form", "output-transformation", "extension")]


def _is_exact_after(observer, steps):
    run = symobs.simulate(observer, steps + 6)
    return abs(run.error[:, 0]).max() > 1e-3 and abs(run.error[:, steps:]).max() < 1e-10


def test_the_henon_map_has_the_form_without_past_outputs():
    check = symobs.check(model(HENON))
    assert _verdicts(check) == ["yes"] * 3 and check.dynamic_extension.orders == (0,)
    for method in ("normal-form", "output-transformation", "extension", "auto"):
        assert _is_exact_after(symobs.design(model(HENON), method, poles=[0, 0]), 2)
    assert abs(symobs.simulate(symobs.design(model(HENON)), 60).error[:, -1]).max() < 1e-10


def test_a_product_takes_the_logarithm():
    check = symobs.check(model(RICKER))
    assert _verdicts(check) == ["no", "yes", "yes"] and str(check.output_transformation.psi) == "(log(y),)"
    assert _is_exact_after(symobs.design(model(RICKER), "output-transformation", poles=[0, 0]), 2)


def test_the_fewest_past_outputs_are_found():
    check = pickle.loads(pickle.dumps(symobs.check(model(COUPLED))))
    assert _verdicts(check) == ["no", "no", "yes"] and check.dynamic_extension.orders == (1,)
    assert check.normal_form.witness == sp.Rational(3, 10)
    assert _is_exact_after(symobs.design(model(COUPLED), "extension", poles=[0, 0, 0]), 4)
    assert _is_exact_after(symobs.design(model(COUPLED), "extension", orders=[2], poles=[0, 0, 0]), 5)
    assert symobs.dynamic_extension(model(COUPLED.replace("b*c", "a*c")), [1]).verdict == "no"


def test_an_input_that_multiplies_a_hidden_state_needs_its_past():
    assert _verdicts(symobs.check(model(DRIVEN)))[::2] == ["no", "yes"]
    assert _is_exact_after(symobs.design(model(DRIVEN), "extension", poles=[0, 0]), 3)
    form = symobs.normal_form(model("inputs u|a[k+1] = u*b|b[k+1] = 0|output y = a"))
    assert (form.verdict, form.conditions[-1].name, str(form.witness)) == ("no", "inputs", "b")


def test_an_unobservable_map_has_a_witness():
    form = symobs.normal_form(model("a[k+1] = a^2|b[k+1] = a*b|output y = a"))
    assert (form.verdict, list(form.witness)) == ("no", [0, 1])


def test_time_and_a_feedthrough_are_carried():
    text = "inputs u|a[k+1] = b + sin(t)*a|b[k+1] = u*cos(a)|output y = a + 2*u|signal u = cos(t)|initial a = 1, b = 2"
    assert _is_exact_after(symobs.design(model(text), "normal-form", poles=[0, 0]), 2)


def test_a_no_needs_no_inverse():
    form = symobs.normal_form(model("a[k+1] = b|b[k+1] = a*b + a|output y = a + a^5"))
    assert form.verdict == "no" and form.witness != 0


def test_several_outputs_with_equal_chains():
    text = "a[k+1] = b|b[k+1] = 0.3*a*c + 0.2|c[k+1] = d + sin(a)|d[k+1] = 0.5*c"
    text += "|output y1 = a, y2 = c|initial a = 1, d = 1"
    assert _is_exact_after(symobs.design(model(text), "normal-form", poles=[0] * 4), 2)
    assert symobs.normal_form(model(text.replace("a*c", "a*d"))).verdict == "no"


@pytest.mark.parametrize("seed", range(16))
def test_a_disguised_form_is_recovered(seed):
    draw, size, u = random.Random(seed), 2 + seed % 2, sp.Symbol("u")
    x = sp.symbols(f"x1:{size + 1}")
    bends = [draw.choice([1, -1]) * draw.choice(x[i + 1 :]) ** 2 if x[i + 1 :] else 0 for i in range(size)]
    z = [own + bend for own, bend in zip(x, bends, strict=True)]
    f = [(z[i - 1] if i else 0) + draw.choice([z[-1] ** 2 / 4, u * z[-1], z[-1] / 2 + u]) for i in range(size)]
    for i in reversed(range(size)):
        f[i] = f[i] - sp.S(bends[i]).xreplace(dict(zip(x[i + 1 :], f[i + 1 :], strict=True)))
    sensor = [z[-1], sp.exp(z[-1]), 1 / (2 + z[-1]), 3 * z[-1] + 1][seed // 4]
    start = dict(zip(x, np.linspace(0.1, 0.3, size), strict=True))
    system = symobs.System(x, f, [sensor], inputs=[u], sample_time=1, initial=start, signals={u: 0.1})
    assert _is_exact_after(symobs.design(system, "output-transformation", poles=[0] * size), size)


def test_a_spare_sensor_with_an_input_does_not_hide_the_form():
    assert symobs.normal_form(model("inputs u|a[k+1] = b|b[k+1] = sin(a)|output y1 = a, y2 = u*b")).chains == (2, 0)


def test_a_geometric_mean_takes_the_logarithm():
    text = "assume a > 0, b > 0|a[k+1] = b|b[k+1] = sqrt(a*b)|output y = a|initial a = 2, b = 3|estimate a = 1, b = 1"
    assert _is_exact_after(symobs.design(model(text), "output-transformation", poles=[0, 0]), 2)
