import numpy as np
import pytest
import sympy as sp

import symobs
from symobs.analysis.triangular import observability_map
from symobs.errors import DesignError, InputError, UndecidedError
from tests.analysis.test_output_transformation import run_together
from tests.support import example, model, same

PENDULUM = "a' = b|b' = -sin(a)|output y = a"


def _final_error(observer, start, guess, end=6):
    _, states, estimates = run_together(observer, start, guess, end)
    return np.abs(states[-1] - estimates[-1]).max()


def test_a_plant_without_any_normal_form_gets_a_converging_observer():
    observer = symobs.design(example("cubic-damping"), method="high-gain", theta=6)
    assert _final_error(observer, [1, 0.5], [0, 0]) < 1e-6


def test_the_correction_is_the_gain_through_the_inverse_jacobian():
    system = model("params k|a' = a*b|b' = -a|output y = a")
    observer = symobs.design(system, method="high-gain", theta="k")
    (a, b), (y,), (k,) = observer.dynamics.states, system.outputs, system.parameters
    push = sp.Matrix([a, a * b]).jacobian([a, b]).inv() * sp.Matrix([2 * k, k**2]) * (y - a)
    assert same(observer.dynamics.f, [a * b + push[0], -a + push[1]])
    assert same(observer.transformation, ["a*b", "a"])
    assert same(observer.singular_set, ["a"])
    assert observer.region == (sp.Ne(system.states[0], 0),)


def test_theta_scales_the_poles():
    observer = symobs.design(model(PENDULUM), method="high-gain", poles=[-1 + sp.I, -1 - sp.I], theta=3)
    assert set(observer.poles) == {-3 + 3 * sp.I, -3 - 3 * sp.I}
    assert list(observer.gain) == [18, 6]


@pytest.mark.parametrize("options", [{"theta": 0}, {"theta": -2}, {"poles": [-1]}])
def test_bad_tuning_is_refused(options):
    with pytest.raises(InputError):
        symobs.design(model(PENDULUM), method="high-gain", **options)


@pytest.mark.parametrize(
    ("text", "chains"),
    [
        ("a' = b + u*sin(a)|b' = -a - b^3 + u*b/4|output y = a + u", (2,)),
        ("a' = b + t*a/9|b' = -a - b*abs(b) + u|output y = a", (2,)),
        ("a' = b|b' = -a + c*d|c' = d|d' = -sin(c) + u*b|output y1 = a, y2 = c", (2, 2)),
        # The first chain sees the end of the second, which does not look back: unequal weights.
        ("a' = b + u*d|b' = -a - b|c' = d|d' = -sin(c) + u|output y1 = a, y2 = c", (2, 2)),
        ("a' = b + u*b|b' = c|c' = -a - 3*b - 3*c|output y1 = a, y2 = b", (1, 2)),
    ],
)
def test_triangular_plants_converge_under_an_input(text, chains):
    observer = symobs.design(model(f"inputs u|{text}"), method="high-gain", theta=8)
    size = sum(chains)
    assert observer.chains == chains
    assert _final_error(observer, [0.4] * size, [0.1] * size, end=4) < 1e-6


def test_a_second_sensor_does_not_lose_the_observer():
    alone = "inputs u|a' = b|b' = c + u*b|c' = d|d' = -a + u*d|output y1 = a"
    assert observability_map(model(alone)).obstacle is None
    assert observability_map(model(f"{alone}, y2 = d + c^2")).obstacle is None


@pytest.mark.parametrize(
    ("text", "witness"),
    [
        ("a' = b + u*b|b' = -a|output y = a", "u"),
        ("a' = b|b' = c + u*c^2|c' = -a|output y = a", "2*u*c"),
        ("a' = b + u*max(b, 0)|b' = -a|output y = a", "u*(1 + sign(b))/2"),
        # At u = 1 the outputs move alike, and b − d is hidden.
        ("a' = b + u*d|b' = 0|c' = d + u*b|d' = 0|output y1 = a, y2 = c", "u"),
    ],
)
def test_an_input_that_breaks_the_structure_has_a_witness(text, witness):
    system = model(f"inputs u|{text}")
    assert same(observability_map(system).witness, witness)
    with pytest.raises(DesignError, match="breaks the triangular structure"):
        symobs.design(system, method="high-gain", theta=2)


@pytest.mark.parametrize("force", ["sign(b)", "sign(2*b - 1)", "sign(a)/(1 + b^2)", "sign(sin(b))"])
def test_a_step_in_the_state_is_refused(force):
    with pytest.raises(UndecidedError, match="not continuous"):
        observability_map(model(f"a' = b|b' = -a - {force}|output y = a"))


@pytest.mark.parametrize("force", ["abs(b)/(1 + b^2)", "max(2*b, 1)", "abs(sin(b))", "sign(u)*b", "u^(1/3)"])
def test_a_kink_or_a_rough_input_is_allowed(force):
    found = observability_map(model(f"inputs u|a' = b|b' = -a - {force}|output y = a"))
    assert (found.obstacle, found.region) == (None, ())


def test_the_region_leaves_out_where_the_plant_is_not_lipschitz():
    system = model("a' = b|b' = -a - b^(1/3)|output y = a")
    assert observability_map(system).region == (sp.Ne(system.states[1], 0),)


def test_an_unobservable_plant_is_refused():
    with pytest.raises(DesignError, match="rank 1 of 2"):
        symobs.design(model("a' = -a|b' = a|output y = a"), method="high-gain", theta=2)
