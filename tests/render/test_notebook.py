import base64
import pickle
import re
import subprocess
import sys
from xml.etree import ElementTree

import nbclient
import nbformat
import numpy as np
import pytest
import scipy.signal
import sympy as sp

import symobs
from tests.support import ROOT, example, linear, model

SAMPLED = "x1' = x2|x2' = -x1 + u|inputs u|output y1 = x1|output y2 = x2|sample (y1), (y2) every 0.1"


def _observers():
    system = example("spindle")
    return {"_a <b> & $c$": symobs.design(system, "luenberger"), "강인": symobs.design(system, "eigenstructure")}


def _kalman():
    return symobs.design(example("ko-hong"), "kalman")


def _identified():
    u = np.random.default_rng(0).choice([-1.0, 1.0], 200)
    return symobs.identify({"t": np.arange(200.0), "u": u, "y": scipy.signal.lfilter([0, 2], [1, -0.5], u)}, 1)


# Each with a piece of its text, in which the mathematics has no spaces and no structure.
RESULTS = {
    "System": (lambda: example("pendulum"), "θ˙=ω"),
    "Observability": (lambda: symobs.observability(model("a' = -a|b' = -b|output y = a")), "Not observable: rank 1"),
    "Sensors": (lambda: symobs.sensors(model("a' = 0|b' = c|c' = -b|output y = a")), "measurements"),
    "NormalForm": (lambda: symobs.normal_form(example("pendulum")), "z1=cθ+ω"),
    "no NormalForm": (lambda: symobs.normal_form(example("cubic-damping")), "bracketsfails"),
    "Extension": (lambda: symobs.dynamic_extension(example("jo-4-1")), "w˙1=−w1+x1\nv1=w1"),
    "OutputTransformation": (lambda: symobs.output_transformation(example("jo-4-1")), "ψ2=−y1+y2"),
    "Check": (lambda: symobs.check(example("jo-4-1")), "Normal formno"),
    "normal-form": (lambda: symobs.design(example("pendulum")), "K=(2910)"),
    "high-gain": (lambda: symobs.design(example("pendulum"), "high-gain"), "θˆ="),
    "ekf": (lambda: symobs.design(example("pendulum"), "ekf"), "C=(10)"),
    "kalman": (_kalman, "≈(42)"),
    "reduced": (lambda: symobs.design(example("ko-hong"), "reduced", [-2]), "F=(−2)"),
    "serial": (lambda: symobs.design(model(SAMPLED), "serial"), "h2"),
    "adaptive": (lambda: symobs.design(_identified().system, "adaptive"), "a=("),
    "Riccati": (lambda: symobs.solve_riccati(1, 1, 3, 1), "P=(3)"),
    "Discretisation": (lambda: symobs.discretise(model("x' = u|inputs u|output y = x"), 2), "B=(2)"),
    "SampledModel": (lambda: symobs.sampled_model(model(SAMPLED)), "reads after"),
    "GainFamily": (lambda: symobs.gain_family(example("ko-hong")), "L=(43)"),
    "Subspace": (lambda: symobs.eigenvector_subspace(example("ko-hong"), -2), "U=("),
    "Identification": (_identified, "a10.5"),
    "Robustness": (lambda: symobs.robustness(_observers()["강인"]), "decay rate50"),
    "Comparison": (lambda: symobs.compare(_observers()), "_a <b> & $c$강인"),
    "Run": (lambda: symobs.simulate(model("x' = 1|output y = x|initial x = 0"), 3), "x3"),
    "Runs": (lambda: symobs.simulate_together(_observers(), 0.1), "_a <b> & $c$"),
    "MonteCarlo": (lambda: symobs.monte_carlo(_kalman(), 20, 1, seed=1), "20 runs from seed 1"),
}


def _text(result):
    tree = ElementTree.fromstring(result._repr_html_().replace("<wbr>", ""))
    tree.remove(tree.find("style"))
    return "".join(tree.itertext())


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_shows_itself(name):
    make, expected = RESULTS[name]
    result = make()
    text = _text(result)
    assert expected in text
    assert "\\" not in text
    assert len(text) < 2500
    assert "<table" in result._repr_html_() if result._repr_latex_() is None else "<table" not in result._repr_html_()
    assert _text(pickle.loads(pickle.dumps(result))) == text


@pytest.mark.parametrize("name", ["Run", "Runs", "MonteCarlo", "Comparison"])
def test_a_run_plots_itself(name, tmp_path):
    figure = RESULTS[name][0]().plot(tmp_path / "run.svg")
    assert figure.axes[0].lines
    assert "<svg" in (tmp_path / "run.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["Runs", "Comparison"])
def test_a_legend_has_every_name_as_text(name):
    legends = (axes.get_legend() for axes in RESULTS[name][0]().plot().axes)
    labels = [label.get_text().strip() for legend in legends if legend for label in legend.get_texts()]
    assert labels == [r"_a <b> & \$c\$", "강인"]


@pytest.mark.parametrize(("letters", "label"), [("각도", "각도"), ("각", "uAC01")])
def test_a_plot_borrows_a_font_that_has_the_whole_name(monkeypatch, letters, label):
    monkeypatch.setattr("symobs.render.fonts._installed", lambda: {"DejaVu Serif": set(map(ord, letters))})
    shown = symobs.simulate(model("각도' = -각도|output y = 각도"), 1).plot().axes[0].yaxis.label
    assert label in shown.get_text()
    assert ("DejaVu Serif" in shown.get_fontfamily()) == (label == "각도")


def test_dollar_signs_are_kept_from_the_notebooks_mathjax():
    assert "<span>$</span>c<span>$</span>" in symobs.compare(_observers())._repr_html_()


def test_a_report_shows_its_verdicts_and_files(tmp_path):
    text = _text(symobs.report(example("cubic-damping"), tmp_path, "normal-form"))
    assert "Normal formno" in text
    assert "No observer was designed." in text
    assert str(tmp_path / "report.html") in text


def test_a_large_result_stays_short():
    system = linear(-sp.eye(60), sp.ones(1, 60))
    assert "The other equations are left out here." in _text(system)
    assert _text(system).count("=") == 16
    assert "a matrix of 13 by 13" in _text(symobs.solve_riccati(-np.eye(13), *[np.eye(13)] * 3)).replace("\xa0", " ")


def test_the_latex_compiles(pdflatex, tmp_path):
    names = ["System", "Observability", "NormalForm", "Extension", "kalman", "Riccati", "GainFamily", "Subspace"]
    results = [*(RESULTS[name][0]() for name in names), model("system 진자_1|각도' = -각도|output y = 각도")]
    body = "\n\n".join(result._repr_latex_() for result in results)
    assert r"\dot{\theta} &= \omega" in body
    source = rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "cells.tex").write_text(source, encoding="utf-8")
    done = subprocess.run([pdflatex, "-halt-on-error", "cells.tex"], cwd=tmp_path, capture_output=True, input=b"")
    assert done.returncode == 0, done.stdout[-800:]


def test_the_hooks_import_nothing_until_they_are_called():
    code = (
        "import sys, symobs; symobs.check(symobs.load('examples/pendulum.sys'));"
        "print({'symobs.render', 'latex2mathml', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "set()"


def test_the_tutorial_runs_and_each_figure_shows_once(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(ROOT / "examples" / "tutorial.ipynb", as_version=4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    notebook.cells.append(nbformat.v4.new_code_cell("%matplotlib inline\nimport matplotlib.pyplot\nrun.plot()"))
    nbclient.NotebookClient(notebook, timeout=120, resources={"metadata": {"path": tmp_path}}).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        (output,) = cell.outputs
        if cell.source.endswith(".plot()"):
            assert base64.b64decode(output.data["image/png"]).startswith(b"\x89PNG")
        elif "print(" in cell.source:
            assert "pendulum_observer_step" in output.text
        else:
            assert re.search("<math|<table", output.data["text/html"])
