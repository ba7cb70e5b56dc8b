import sys

import control
import numpy as np
import pytest

import symobs
from tests.support import example, model

LINEAR = "x1' = x2|x2' = -2*x1 - 0.3*x2 + u|output y = x1 + u/2|inputs u|"
PENDULUM = "x1' = x2|x2' = -a*sin(x1) + u|output y = x1|inputs u|params a = 2|"
STEPS = "x1[k+1] = 0.9*x1 + 0.1*x2|x2[k+1] = -0.2*{} + 0.8*x2 + u|output y = {}|inputs u|discrete every 0.1|"
NOISE = "Q = [1 0; 0 2]|R = 0.5|N = [0.1; 0.2]|P0 = [2 1; 1 3]|"
START = "initial x1 = 0.5, x2 = -0.3|estimate x1 = 0.1, x2 = 0.2|signal u = t/2"


def _wired(plant, block, start, times):
    inputs, outputs = plant.input_labels, block.output_labels
    whole = control.interconnect([plant, block], inplist=inputs, outlist=outputs)
    accuracy = {} if whole.isdtime(strict=True) else {"solve_ivp_kwargs": {"rtol": 1e-9, "atol": 1e-11}}
    return control.input_output_response(whole, times, times / 2, [start, block.initial_state], **accuracy)


@pytest.mark.parametrize(
    ("text", "method", "options", "is_linear"),
    [
        (LINEAR, "luenberger", {"poles": [-3, -4]}, True),
        (LINEAR, "reduced", {"poles": [-3]}, True),
        (LINEAR + NOISE, "kalman", {"steady_state": True}, True),
        (LINEAR + NOISE, "kalman", {}, False),
        (LINEAR.replace("- 0.3", "+ 1 - 0.3"), "normal-form", {"poles": [-3, -4]}, False),
        (PENDULUM, "normal-form", {"poles": [-3, -4]}, False),
        (PENDULUM, "high-gain", {"theta": 3}, False),
        (PENDULUM.replace("+ u", "+ u*cos(t)") + NOISE, "ekf", {}, False),
        (STEPS.format("x1", "x1"), "luenberger", {"poles": [0.1, 0.2]}, True),
        (STEPS.format("x1", "x1") + NOISE, "kalman", {"steady_state": True}, True),
        (STEPS.format("x1", "x1 + u") + NOISE, "kalman", {}, False),
        (STEPS.format("sin(x1 + t)", "x1 + x1^3") + NOISE, "ekf", {}, False),
    ],
)
def test_an_observer_in_interconnect_agrees_with_simulate(text, method, options, is_linear):
    system, times = model(text + START), np.linspace(0, 1, 11)
    observer = symobs.design(system, method, **options)
    plant, block = symobs.to_control(system), symobs.to_control(observer)
    assert isinstance(block, control.StateSpace) == is_linear
    response, run = _wired(plant, block, plant.initial_state, times), symobs.simulate(observer, times=times)
    assert response.outputs == pytest.approx(run.estimate, abs=1e-6)
    if observer.recursion and not system.is_discrete:
        assert block.state_labels[2:] == ["P[0,0]", "P[0,1]", "P[1,1]"]
        assert response.states[4:] == pytest.approx(run.covariance[np.triu_indices(2)], abs=1e-6)


@pytest.mark.parametrize("labels", [{}, {"inputs": "force", "outputs": "x", "states": ["x", "v"]}])
@pytest.mark.parametrize(("dt", "poles"), [(0, [-20, -21]), (None, [-20, -21]), (True, [0, 0])])
def test_an_observer_wires_itself_to_the_users_own_plant(labels, dt, poles):
    plant = control.ss([[0, 1], [-0.5, -0.3]], [[0], [1]], [[1, 0]], 0, dt, **labels)
    block = symobs.to_control(symobs.design(plant, poles=poles))
    response = _wired(plant, block, [1, -1], np.arange(3.0))
    assert response.outputs[:, -1] == pytest.approx(response.states[:2, -1], abs=1e-6)
    assert response.outputs[:, 0] != pytest.approx([1, -1])


@pytest.mark.parametrize("rate", ["-x1 + sign(x1)", "-x1 + 1", "-t*x1", "-abs(x1)", "-x1"])
def test_a_system_without_inputs_keeps_its_equations(rate):
    system = model(f"x1' = {rate}|output y = x1")
    assert symobs.to_control(system).dynamics(2, [-3], []) == pytest.approx(symobs.Functions(system).f(2, [-3]))


def test_values_and_the_estimate_can_be_given():
    observer = symobs.design(model(PENDULUM.replace(" = 2", "")), "normal-form", [-3, -4])
    with pytest.raises(symobs.InputError, match="value for a"):
        symobs.to_control(observer)
    block = symobs.to_control(observer, values={"a": 0}, estimate={"x1": 1, "x2": 2})
    assert sorted(block.poles().real) == pytest.approx([-4, -3])
    assert block.C @ block.initial_state == pytest.approx([1, 2])


def test_what_cannot_be_converted_is_named():
    with pytest.raises(symobs.InputError, match="adaptive observer"):
        symobs.to_control(symobs.design(model(STEPS.format("x1", "x1")), "adaptive"))
    with pytest.raises(symobs.InputError, match="'sample'"):
        symobs.to_control(example("choe-1"))
    with pytest.raises(symobs.InputError, match="EKF's discretise="):
        symobs.to_control(symobs.design(model(PENDULUM + NOISE.replace("N = [0.1; 0.2]|", "")), "ekf", discretise=0.1))


def test_a_missing_library_gets_the_pip_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(symobs.InputError, match=r'pip install "symobs\[control\]"'):
        symobs.to_control(model(LINEAR))


def test_a_discrete_filter_can_be_linearised_at_a_singular_covariance():
    """x⁺ = A (x + P Cᵀ (y − C x)/(C P Cᵀ + R)), so at P = 0 its slope in P[0,1] is A (0, 1)ᵀ (y − x₁)/R."""
    system = model("discrete|A = [0.5 1; 0 0.25]|C = [1 0]|Q = eye(2)|R = 2|P0 = diag(0, 0)")
    converted = symobs.to_control(symobs.design(system, "kalman"))
    slopes = control.linearize(converted, [1, 0, 0, 0, 0], [7]).A
    assert slopes[:2, converted.state_labels.index("P[0,1]")] == pytest.approx([3, 0.75], rel=1e-4)
