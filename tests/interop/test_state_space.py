import inspect
import subprocess
import sys

import control
import numpy as np
import pytest
import sympy as sp
from scipy import signal

import symobs
from tests.support import ROOT, model

MATRICES = [[0, 1], [-2, -0.3]], [[0], [1]], [[1, 0]], [[0]]
TYPED = "A = [0 1; -2 -0.3]|B = [0; 1]|C = [1 0]"
POLES = [-3, -4]


def _refusal(system):
    with pytest.raises(symobs.InputError, match="sample") as caught:
        symobs.sampled_model(system)
    return str(caught.value)


def _with_true_plant(system):
    observer = symobs.design(model(TYPED.replace("-2", "-1")), "luenberger", POLES)
    return symobs.robustness(observer, true_plant=system, inputs=1).error.tolist()


CALLS = {
    "Functions": lambda system, _: symobs.Functions(system).A(0, [1, 2]).tolist(),
    "check": lambda system, _: symobs.check(system),
    "design": lambda system, _: symobs.design(system, poles=POLES),
    "discretise": lambda system, _: symobs.discretise(system, 0.1).system,
    "dynamic_extension": lambda system, _: symobs.dynamic_extension(system),
    "eigenvector_subspace": lambda system, _: symobs.eigenvector_subspace(system, -3),
    "fit": lambda system, _: dict(symobs.fit(system, {"t": range(9), "u1": [1] * 9, "y1": range(9)}).initial),
    "gain_family": lambda system, _: symobs.gain_family(system, POLES),
    "linearise": lambda system, _: symobs.linearise(system),
    "lambdify": lambda system, _: symobs.lambdify(system).A(0, [1, 2]).tolist(),
    "normal_form": lambda system, _: symobs.normal_form(system),
    "observability": lambda system, _: symobs.observability(system, biases="y1"),
    "output_transformation": lambda system, _: symobs.output_transformation(system),
    "time_scaling": lambda system, _: symobs.time_scaling(system),
    "report": lambda system, folder: symobs.report(system, folder, poles=POLES, t_end=1).observer,
    "robustness": lambda system, _: _with_true_plant(system),
    "sampled_model": lambda system, _: _refusal(system),
    "sensors": lambda system, _: symobs.sensors(system, from_scratch=True),
    "simulate": lambda system, _: symobs.simulate(system, 1, signals={"u1": 1}).y.tolist(),
    "to_control": lambda system, _: symobs.to_control(system).A.tolist(),
    "with_noise": lambda system, _: symobs.with_noise(system, Q=np.eye(2), R=0.1),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_state_space_gives_what_the_typed_model_gives(name, tmp_path):
    expected = CALLS[name](model(TYPED), tmp_path)
    for make in (control.ss, signal.StateSpace):
        assert CALLS[name](make(*MATRICES), tmp_path) == expected


def test_every_function_that_takes_a_system_is_among_those():
    things = {name: getattr(symobs, name) for name in symobs.__all__}
    functions = {name: thing for name, thing in things.items() if inspect.isfunction(thing)}
    taking = {
        name
        for name, function in functions.items()
        if any("System" in str(item.annotation) for item in inspect.signature(function).parameters.values())
    }
    assert {"check", "simulate"} <= taking <= CALLS.keys()


@pytest.mark.parametrize(
    ("given", "sample_time"),
    [
        (control.ss(*MATRICES, None), None),
        (control.ss(*MATRICES, True), 1),
        (control.ss(*MATRICES, 0.1), sp.Rational(1, 10)),
        (signal.StateSpace(*MATRICES, dt=True), 1),
        (signal.dlti(*MATRICES, dt=np.float64(0.25)), sp.Rational(1, 4)),
    ],
)
def test_the_timebase_is_kept(given, sample_time):
    assert symobs.linearise(given).sample_time == sample_time


def test_a_discrete_run_with_feedthrough_agrees_with_scipy():
    plant = signal.StateSpace([[0.5, 0.1], [0, 0.8]], [[0], [1]], [[1, 0]], [[2]], dt=0.5)
    run = symobs.simulate(plant, 5, initial={"x1": 1}, signals={"u1": "sin(t)"})
    assert run.y[0] == pytest.approx(signal.dlsim(plant, np.sin(run.t), x0=[1, 0])[1][:, 0])


def test_labels_are_kept_where_they_can_be_names():
    plant = control.ss(*MATRICES, states=["angle rate", "x1"], inputs="τ", outputs="x1", name="arm")
    system = symobs.linearise(plant)
    assert [str(name) for name in (*system.states, *system.inputs, *system.outputs)] == ["x1_2", "x1", "τ", "y1"]
    assert symobs.parse(str(system)) == system
    block = symobs.to_control(plant)
    assert (block.name, block.state_labels, block.output_labels) == ("arm", ["angle rate", "x1"], ["x1"])


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (control.tf(1, [1, 1]), r"control\.ss\(system\)"),
        (signal.lti([1], [1, 1]), r"to_ss\(\)"),
        (signal.ZerosPolesGain([], [0.5], 1, dt=1), r"to_ss\(\)"),
        (control.nlsys(lambda t, x, u, params: -x, states=1, inputs=1), "linearize"),
        (control.ss([], [], [], 2), "static gain"),
        (signal.StateSpace(np.nan, 1, 1, 0), "matrix A"),
        (signal.StateSpace(1, 1j, 1, 0), "matrix B"),
    ],
)
def test_other_systems_get_a_remedy(given, words):
    with pytest.raises(symobs.InputError, match=words):
        symobs.check(given)


def test_neither_library_is_imported():
    code = (
        "import sys, symobs\ntry: symobs.check(3)\n"
        "except symobs.InputError: print({'control', 'scipy.signal'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "set()"


def test_a_state_space_with_noise_gets_the_kalman_gain_of_python_control():
    plant, Q = control.ss(*MATRICES), np.diag([0.5, 2])
    observer = symobs.design(symobs.with_noise(plant, Q=Q, R=0.1), "kalman")
    assert np.allclose(observer.gain_values, control.lqe(plant.A, np.eye(2), plant.C, Q, 0.1)[0])
    assert symobs.to_control(observer).input_labels == [*plant.input_labels, *plant.output_labels]


def test_added_noise_keeps_the_rest_and_may_bring_a_parameter():
    system = model("params a|x' = -a*x|output y = x|Q = 2|R = 1")
    assert symobs.with_noise(system, R=sp.Symbol("r")) == model("params a, r|x' = -a*x|output y = x|Q = 2|R = r")


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda plant: symobs.design(plant, "kalman"), "with_noise"),
        (lambda plant: symobs.design(plant, "kalman", Q=1, R=1), "with_noise"),
        (lambda plant: symobs.design(plant, POLES), "poles="),
        (lambda plant: symobs.with_noise(plant, Q=1), "must be 2×2"),
    ],
)
def test_a_slip_names_its_remedy(slip, words):
    with pytest.raises(symobs.InputError, match=words):
        slip(control.ss(*MATRICES))
