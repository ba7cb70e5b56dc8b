"""What every method owes. Each one in symobs/methods is tried on each of these models for which `check` lists it."""

import functools
import json
import os
import pickle
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

import symobs
from symobs.cli.main import main
from symobs.core import registry
from tests.support import ROOT, model
from tests.targets import LANGUAGES, estimates, log_of

_SPRING = "inputs u|x1' = x2|x2' = -2*x1 - x2/2 + u|output y = x1|signal u = sin(t)|initial x1 = 1"
_NOISE = "Q = eye(2)/10|R = 0.01"
MODELS = {
    "linear": f"{_SPRING}|{_NOISE}",
    "sampled": f"{_SPRING}|{_NOISE}|sample (y) every 0.1",
    "discrete": "inputs u|x1[k+1] = 1.2*x1 + x2 + 0.4*u|x2[k+1] = -0.5*x1 - 0.3*u|output y = x1|signal u = sin(t^2)",
    "needs a filter": "x1' = x2|x2' = x2*x3|x3' = x2|output y1 = x1, y2 = x3|initial x1 = 0.5, x2 = -0.4, x3 = 0.2",
    "needs another output": "assume x1 > 0, x2 > 0|x1' = x1*(1 - x2/2)|x2' = x2*(x1 - 1)|output y = x1|"
    "initial x1 = 1, x2 = 1.5|estimate x1 = 1.2, x2 = 1",
}
# The first two models that suit a method are enough for what needs an outside program.
_MOST_COMPILED = 2
KEYS = {"method", "gain", "poles", "region", "guarantee", "notes", "fixed_values", "passed_over"}


@functools.cache
def _listed(text):
    return symobs.check(model(text)).methods


@functools.cache
def _designs(method):
    found = {text: symobs.design(model(text), method) for text in MODELS.values() if method in _listed(text)}
    assert found, f"check lists '{method}' for none of the MODELS. Add one that suits it."
    return found


@pytest.fixture(params=registry.methods())
def method(request):
    return request.param


@pytest.fixture
def observers(method):
    return list(_designs(method).values())


def _length(observer):
    return 400 if observer.plant.is_discrete else 10


def _log(observer):
    """The times, the outputs and the inputs of a run, with a row for each reading."""
    plant = observer.plant
    run = symobs.simulate(observer, times=float(plant.sample_time or 0.1) * np.arange(20), rtol=1e-11, atol=1e-13)
    return run.t, run.y, run.u


def test_the_design_is_the_methods_own(method, observers):
    for observer in observers:
        assert observer.method == method
        assert observer.guarantee
        assert observer.dynamics.outputs[0].name == "x1_hat"
        assert len(observer.start) == len(observer.dynamics.states)


def test_the_command_shows_it_as_text_and_json(method, tmp_path, capsys):
    for text, observer in _designs(method).items():
        (tmp_path / "plant.sys").write_text(text.replace("|", "\n"))
        command = ["design", str(tmp_path / "plant.sys"), "--method", method]
        assert main([*command, "--json"]) == 0
        record = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
        assert record.keys() >= KEYS
        assert (record["method"], record["guarantee"]) == (method, observer.guarantee)
        assert main(command) == 0
        assert observer.guarantee in " ".join(capsys.readouterr().out.split())


def test_its_options_are_flags(method, capsys):
    with pytest.raises(SystemExit):
        main(["design", "--help"])
    shown = capsys.readouterr().out
    assert method in "".join(shown.split())
    assert all(f"--{option.name.replace('_', '-')}" in shown for option in registry.methods()[method].options)


def test_its_derivation_is_typeset(observers, tmp_path, pdflatex):
    assert all("<math" in observer._repr_html_() or "$" in observer._repr_html_() for observer in observers)
    (tmp_path / "observer.tex").write_text(symobs.derive(observers[0]), encoding="utf-8")
    done = subprocess.run([pdflatex, "-halt-on-error", "observer.tex"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:]


def test_it_converges_beside_the_plant(observers):
    for observer in observers:
        run = symobs.simulate(observer, _length(observer))
        errors = np.abs(run.estimate - run.x).max(axis=0)
        assert run.status == "completed"
        assert errors[-1] < 0.02 * errors.max()


def test_it_converges_on_a_log(observers):
    for observer in observers:
        period = float(observer.plant.sample_time or 0.01)
        truth = symobs.simulate(observer, times=period * np.arange(round(_length(observer) / period)))
        run = symobs.estimate(observer, log_of(observer, truth.t, truth.y, truth.u))
        errors = np.abs(run.estimate - truth.x).max(axis=0)
        assert run.status == "completed"
        assert errors[-1] < 0.05 * errors.max()


@pytest.mark.parametrize("language", LANGUAGES)
def test_its_code_takes_the_librarys_steps(observers, language, tmp_path, program):
    for observer in observers[:_MOST_COMPILED]:
        given = (
            observer,
            *_log(observer),
            tmp_path,
            program,
            0.02 if not observer.plant.is_discrete and not observer._frames() else None,
        )
        assert estimates(language, *given) == pytest.approx(estimates("library", *given), abs=1e-9)


def test_it_and_its_run_can_be_pickled(observers):
    for observer in observers:
        run = symobs.simulate(observer, 2)
        copy, stored = pickle.loads(pickle.dumps((observer, run)))
        assert symobs.derive(copy) == symobs.derive(observer)
        assert symobs.codegen(copy, "c") == symobs.codegen(observer, "c")
        assert symobs.simulate(copy, 2).estimate.tolist() == stored.estimate.tolist() == run.estimate.tolist()


@pytest.fixture
def copy(tmp_path):
    """A copy of the package with the manual's toy method, and a function that runs Python beside it."""
    for name in ("symobs", "grammar", "tests"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("release"))
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    files = dict(re.findall(r"```py\n# (symobs/\S+)\n(.*?)```", page, re.DOTALL))
    assert {os.path.dirname(name) for name in files} == {"symobs/methods/decay"}
    (tmp_path / "symobs/methods/decay").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    (tmp_path / "plant.sys").write_text(_SPRING.replace("|", "\n"))

    def python(*arguments):
        return subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True, encoding="utf-8")

    return python


def test_a_new_method_is_one_folder(copy):
    def command(line):
        return copy("-m", "symobs", *line.split())

    assert "--speed R" in command("design --help").stdout
    assert "decay" in json.loads(command("check plant.sys --json").stdout)["methods"]
    record = json.loads(command("design plant.sys --speed 3 --json").stdout)
    assert (record["method"], record["speed"], record["gain"]) == ("decay", "3", [["11/2"], ["17/4"]])
    assert "Each error decays at the rate 3" in command("design plant.sys --method decay --speed 3").stdout
    refused = command("design plant.sys --method kalman --speed 3")
    assert refused.returncode == 2
    assert "belongs to the method 'decay'" in refused.stderr
    assert "takes a number from 0 on" in command("design plant.sys --speed=-1").stderr


def test_a_new_method_meets_the_contract(copy, program):
    for name in ("gcc", "octave-cli", "pdflatex"):
        program(name)
    done = copy("-m", "pytest", "tests/test_methods.py", "-k", "decay", "-p", "no:cacheprovider")
    assert "10 passed" in done.stdout, done.stdout


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("spec.py", '"decay"', '"decline"', "Give both one name"),
        ("design.py", None, None, "needs both spec.py and design.py"),
        ("design.py", "method=task.method", 'method="normal-form"', "returned an observer by the method 'normal-form'"),
    ],
)
def test_a_method_that_is_half_registered_is_an_error(copy, tmp_path, file, old, new, words):
    path = tmp_path / "symobs/methods/decay" / file
    if old is None:
        path.unlink()
    else:
        path.write_text(path.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    assert words in copy("-c", "import symobs; symobs.design(symobs.load('plant.sys'), 'decay')").stderr
