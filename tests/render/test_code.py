import io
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
        str(example("jo-4-1")),
        str(example("van-der-pol")) + "signal u = sin(t)",
        "x1' = x2 + x2^3|x2' = -x1/(1 + 3x2^2)|output y = x1|initial x1 = 1",
        "x1' = x2|x2' = -t*x2 - x1|output y = x1",
        AWKWARD,
    ],
    ids=["filters", "input", "original coordinates", "time", "awkward names"],
)
def test_generated_code_follows_the_library(tmp_path, text):
    observer = symobs.design(model(text))
    run = symobs.simulate(observer, times=np.linspace(0, 1, 1001))
    estimates = _module(observer, tmp_path)["Observer"]().run(run.t, run.y, run.u)
    assert np.abs(estimates - run.estimate).max() < 1e-5


def test_its_steps_have_order_four(tmp_path):
    observer = symobs.design(model("x1' = x2|x2' = 0|output y = x1|initial x1 = 1, x2 = 1"))
    run, make = symobs.simulate(observer, times=[0, 1], rtol=1e-13, atol=1e-13), _module(observer, tmp_path)["Observer"]
    coarse, fine = (np.abs(make(max_step=h).run(run.t, run.y) - run.estimate).max() for h in (1 / 32, 1 / 64))
    assert 14 < coarse / fine < 19


def test_it_runs_as_a_script_without_symobs(tmp_path):
    found = symobs.report(example("jo-4-1"), tmp_path)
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
