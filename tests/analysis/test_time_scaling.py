"""The normal form in a time that a function of the output scales."""

import random

import numpy as np
import pytest
import sympy as sp

import symobs
from tests.support import example, model

SCALED = "let s = 1 + x1^2|x1' = s*x2|x2' = s*x3|x3' = -s*(x1 + x2 + x3)|output y = x1|initial x1 = 1, x2 = 0.5"


def test_the_scale_is_found_where_no_other_form_exists():
    check = symobs.check(model(SCALED))
    assert [check.forms[name].verdict for name in ("normal-form", "output-transformation")] == ["no", "no"]
    assert check.time_scaling.scale == 1 + check.system.outputs[0] ** 2 and check.time_scaling.form.region == ()
    assert "time-scaling" in check.methods and symobs.design(model(SCALED)).method == "time-scaling"


def test_the_error_is_linear_in_the_scaled_time():
    run = symobs.simulate(symobs.design(model(SCALED), "time-scaling"), times=np.linspace(0, 2, 4001), rtol=1e-11)
    speed = 1 + run.x[0] ** 2
    clock = np.concatenate([[0], np.cumsum(np.diff(run.t) * (speed[1:] + speed[:-1]) / 2)])
    modes = np.exp(np.outer(clock, [-2, -3, -4]))
    assert abs(modes @ np.linalg.lstsq(modes, run.error[0])[0] - run.error[0]).max() < 1e-5 < abs(run.error[0]).max()


@pytest.mark.parametrize("seed", range(12))
def test_a_scaled_and_disguised_form_is_recovered(seed):
    draw, size, u = random.Random(seed), 2 + seed % 3, sp.Symbol("u")
    x = sp.symbols(f"x1:{size + 1}")
    z = [x[i] + (draw.choice([1, -1]) * draw.choice(x[i + 1 :]) ** 2 if x[i + 1 :] else 0) for i in range(size)]
    scale = [1 + x[-1] ** 2, sp.exp(x[-1]), 2 + sp.sin(x[-1]), 1 / (3 + x[-1] ** 2)][seed % 4]
    rates = sp.Matrix([(z[i - 1] if i else 0) + draw.choice([z[-1] ** 2, u * z[-1], u]) for i in range(size)])
    system = symobs.System(x, list(scale * sp.Matrix(z).jacobian(x).inv() * rates), [x[-1]], inputs=[u])
    found = symobs.time_scaling(system)
    assert found.verdict == "yes" and sp.simplify(found.scale.subs(system.outputs[0], x[-1]) / scale).is_positive


def test_a_no_has_a_witness_and_a_refusal():
    for system in (example("cubic-damping"), model("a' = b|b' = c|c' = b*c + b^3|output y = a")):
        found = symobs.time_scaling(system)
        assert found.verdict == "no" and found.witness is not None
        with pytest.raises(symobs.DesignError, match="No scaling of time"):
            symobs.design(system, "time-scaling")


def test_a_spare_sensor_does_not_hide_it():
    assert symobs.time_scaling(model(f"{SCALED}|output w = x2^3 + x3*x1")).verdict == "yes"
    assert symobs.time_scaling(model(SCALED.replace("output y", "output w = x2^3 + x3*x1, y"))).verdict == "yes"
