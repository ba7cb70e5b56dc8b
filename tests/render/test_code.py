import ast
import io
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest

import symobs
from tests.support import example, model

AWKWARD = (
    "params lambda = 2, np = 1, state = 3, shared0 = 1, µ = 1, μ = 2|inputs def|θ' = t|"
    "t' = -lambda*np*cbrt(θ) - state*shared0*µ/μ*t*erf(θ)^0 + def + 1/3|output math = θ|signal def = 1|initial θ = 2"
)


def _module(observer, folder):
    (folder / "observer.py").write_text(symobs.codegen(observer)["observer.py"], encoding="utf-8")
    return runpy.run_path(str(folder / "observer.py"))


@pytest.mark.parametrize(
    "text",
    [
        "x1' = x2 + x2^3|x2' = -x1/(1 + 3x2^2)|output y = x1|initial x1 = 1",
        "x1' = x2|x2' = -t*x2 - x1|output y = x1",
        AWKWARD,
    ],
    ids=["original coordinates", "time", "awkward names"],
)
def test_generated_code_follows_the_library(tmp_path, text):
    observer = symobs.design(model(text))
    run = symobs.simulate(observer, times=np.linspace(0, 1, 1001))
    estimates = _module(observer, tmp_path)["Observer"]().run(run.t, run.y, run.u)
    assert np.abs(estimates - run.estimate).max() < 1e-5


def test_it_runs_as_a_script_without_symobs(tmp_path):
    found = symobs.report(example("jo-4-1"), tmp_path)
    assert 'the method "output-transformation"' in (tmp_path / "observer.py").read_text(encoding="utf-8")
    blocked = "import sys, runpy; sys.modules.update(dict.fromkeys(['symobs', 'sympy', 'scipy', 'llvmlite']))"
    code = f"{blocked}; runpy.run_path('observer.py', run_name='__main__')"
    table = subprocess.check_output([sys.executable, "-c", code, "simulation.csv"], cwd=tmp_path, text=True)
    assert table.startswith("t,x1_hat,x2_hat,x3_hat\n")
    assert np.abs(np.loadtxt(io.StringIO(table), delimiter=",", skiprows=1).T[1:] - found.run.estimate).max() < 1e-4


def test_parameters_without_values_are_asked_for(tmp_path):
    make = _module(symobs.design(model("params a|x' = -a*x|output y = x")), tmp_path)["Observer"]
    with pytest.raises(ValueError, match=r"\['a'\]"):
        make()
    assert make(parameters={"a": 1}).step(30, y=2) == pytest.approx([1])
    with pytest.raises(ValueError, match="finite number"):
        make(parameters={"a": 1}).step(0.1, y=np.nan)


def test_the_script_skips_empty_rows_and_names_a_bad_one(tmp_path, capsys):
    main, log = _module(symobs.design(model("x' = -x|output y = x")), tmp_path)["main"], tmp_path / "log.csv"
    log.write_text("t,y\n0,1\n ,\n1,0.5\n")
    assert main([str(log)]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 3
    log.write_text("t,y\n0,1\n1,nan\n")
    assert "log.csv:3: expected 2 finite numbers" in main([str(log)])


NOISY = "A = [0 1; -2 -0.5]|B = [0; 1]|C = [1 0; 1 1]|D = [1; 0]|G = [0.5; 1]|Q = 2|R = [1 0.2; 0.2 0.5]|N = [0.6 0]"


@pytest.mark.parametrize("sampled", [{}, {"discretise": 0.001}], ids=["continuous", "discrete"])
@pytest.mark.parametrize(
    "options",
    [{"method": "luenberger"}, {"error_matrix": 0.5}, {"steady_state": True}, {"steady_state": False}],
    ids=str,
)
def test_generated_linear_observers_follow_the_library(tmp_path, options, sampled):
    observer = symobs.design(model(f"{NOISY}|P0 = diag(100, 1)|signal u1 = sin(t)"), **options, **sampled)
    run = symobs.simulate(observer, times=np.linspace(0, 1, 1001), noise=bool(sampled))
    made = _module(observer, tmp_path)["Observer"]()
    assert made.run(run.t, run.y, run.u) == pytest.approx(run.estimate, rel=1e-9, abs=1e-9 if sampled else 1e-5)
    if observer.recursion:
        assert made.covariance == pytest.approx(run.covariance[:, :, -1], rel=1e-6)


def test_a_formula_that_cancels_in_floats_is_built_in(tmp_path):
    system = model("params a = 1e-12|inputs u|x' = -a*x + u|output y = x")
    observer = symobs.design(system, gain=0, discretise=1)
    made = _module(observer, tmp_path)["Observer"]()
    made.step(0, 1)
    assert made.step(0, 1) == pytest.approx([1 - 5e-13], rel=1e-15)


@pytest.mark.parametrize(
    ("text", "parameters", "truth"),
    [("Q = 1|R = 1e-4*(1 + t)|P0 = 0", None, 0.99988), ("params q = 1e-4|Q = q|R = 1", {"q": 1e4}, 0.99995)],
)
def test_the_step_follows_a_filter_that_is_faster_than_at_first(tmp_path, text, parameters, truth):
    make = _module(symobs.design(model(f"A = 0|C = 1|{text}"), "kalman"), tmp_path)["Observer"]
    assert make(parameters=parameters).step(0.1, 1) == pytest.approx([truth], abs=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"max_step": -1}, "max_step"), ({"t": np.nan}, "finite"), ({"parameters": {"a": np.inf}}, "finite")],
)
def test_bad_settings_are_refused(tmp_path, options, cause):
    make = _module(symobs.design(model("params a = 1|x' = -a*x|output y = x")), tmp_path)["Observer"]
    with pytest.raises(ValueError, match=cause):
        make(**options)


def _operations(source, *names):
    functions = [node for node in ast.parse(source).body if getattr(node, "name", "") in names]
    return sum(isinstance(node, ast.BinOp | ast.Call | ast.UnaryOp) for item in functions for node in ast.walk(item))


def test_the_operation_count_is_that_of_the_code():
    text = "x1[k+1] = x2|x2[k+1] = sin(x1)^3/3 + 0.4*x1*sin(x1)|output y = x1*x2|Q = eye(2)|R = 1"
    source = symobs.codegen(symobs.design(model(text), "ekf"))["observer.py"]
    predicting, correcting = (
        _operations(source, "_advance", "_show_root"),
        _operations(source, "_compare_root", "_measure", "_report"),
    )
    assert f"about {predicting + correcting} operations: {predicting} to predict, and {correcting} for" in source
    assert source.split("def _advance")[1].split("def ")[0].count("np.sin") == 1


def test_the_operation_count_has_all_four_stages():
    source = symobs.codegen(symobs.design(model("x' = -sin(x)^3/3 - 0.4*x*sin(x)|output y = x")))["observer.py"]
    derivative = _operations(source, "derivative") - 1  # np.array is none
    assert 4 * derivative < int(source.split("operations: ")[1].split()[0]) < 4 * derivative + 80


@pytest.mark.parametrize(("step", "effect"), [(0.02, "is inaccurate"), (0.1, "may diverge")])
def test_a_step_too_long_for_the_poles_warns(step, effect):
    observer = symobs.design(model("x' = -x|output y = x|poles -100"))
    with pytest.warns(UserWarning, match=f"pole of size 100, and the observer {effect}. Take at most 0.01,"):
        assert "too long" in symobs.codegen(observer, "c", step=step)["observer.h"]
    assert effect in " ".join(symobs.estimate(observer, {"t": [0, 0.1], "y": [1, 1]}, step=step).notes)
    assert "too long" not in symobs.codegen(observer, "c", step=0.01)["observer.h"]


@pytest.mark.parametrize("step", [0, -1, np.nan, np.inf, "0.1", True])
def test_a_step_is_a_positive_number(step):
    with pytest.raises(symobs.InputError, match="positive number"):
        symobs.codegen(symobs.design(model("x' = -x|output y = x")), step=step)


def test_the_step_of_a_filter_follows_a_stiff_plant(tmp_path):
    observer = symobs.design(model("x1' = -500*x1|x2' = -sin(x2) + x1|output y = x2"), "ekf")
    assert _module(observer, tmp_path)["MAX_STEP"] == pytest.approx(0.1 / 1000)
    with pytest.warns(UserWarning, match="may diverge"):
        symobs.codegen(observer, step=0.01)


def test_float_tells_of_numbers_beyond_its_range():
    huge, tiny = (symobs.design(model(f"inputs u|x' = -x + {size}*u|output y = x")) for size in ("1e50", "1e-50"))
    with pytest.raises(symobs.InputError, match="too large for float"):
        symobs.codegen(huge, "c", precision="float")
    with pytest.warns(UserWarning, match="1e-50 is too small for float"):
        symobs.codegen(tiny, "c", precision="float")


@pytest.mark.parametrize(
    ("title", "prefix"),
    [("3d-arm", "observer_3d_arm"), ("main", "main_observer"), ("_", "system_observer"), ("모터", "moteo_observer")],
)
def test_a_safe_name_keeps_its_field(title, prefix):
    text = f"system {title}|params θ = 1, theta = 2, Θ = 3, int = 4, int_2 = 5, I = 6, é = 7|output y = x|"
    header = symobs.codegen(symobs.design(model(text + "x' = θ*theta*Θ*int*int_2*I*é")), "c")["observer.h"]
    fields = re.search(r"typedef struct {(.*?)}", header, re.DOTALL)[1]
    assert re.findall(rf"{prefix}_real (\w+);", fields) == ["theta_2", "theta", "Theta", "int_3", "int_2", "I_2", "e"]


def test_frame_tables_has_the_feedback_and_the_start_up_maps_too():
    observer = symobs.design(example("choe-2"), start_up=True)
    module = {}
    exec(symobs.codegen(observer, "python")["observer.py"], module)
    *others, feedback, start_up = module["frame_tables"](module["PARAMETERS"])
    assert len(others) == 7
    assert feedback == pytest.approx(np.vstack(observer.feedback))
    last = start_up[-len(observer.plant.states) :]
    assert last[:, last.any(axis=0)] == pytest.approx(observer.start_up[-1])  # A group does not read every output.
