import random
import re
import subprocess

import pytest
import sympy as sp

import symobs
from symobs.render.latex_math import MathPrinter, name_latex
from tests.support import ROOT, disguised, example, model, random_normal_form


def _compile(pdflatex, folder, latex):
    (folder / "main.tex").write_text(latex, encoding="ascii")
    command = [pdflatex, "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "main.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", timeout=120)
    assert done.returncode == 0, done.stdout[-1500:]
    assert not re.findall(r"Overfull.*", done.stdout)


def _best_result(system):
    try:
        return symobs.design(system)
    except symobs.DesignError as error:
        return error.evidence


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "examples").glob("*.sys")))
def test_every_example_compiles_within_the_margins(pdflatex, tmp_path, name):
    _compile(pdflatex, tmp_path, symobs.derive(_best_result(example(name))))


LONG = "a_very_long_name_" * 5 + "end"
SUM = " + ".join(f"{i + 2}*k_on^{i}*x1^{i}" for i in range(30))


@pytest.mark.parametrize(
    "text",
    [
        f"params k_on|x1' = x2|x2' = ({SUM})/(1 + {SUM}) + sin({SUM})*exp({SUM})|output y = x1",
        f"params k_on|x1' = x2*({SUM})|x2' = x2^3|output y = x1",
        f"system {LONG}|params {LONG} = 1|x1' = {LONG}*x2|x2' = {7**200}/{11**150}*x1|output y = x1",
        "system 진자_1|params _a, b__c, λ_max, é, Ω2|각도' = θ*_a|θ' = b__c*λ_max*é*Ω2*sign(θ)|output 출력 = 각도",
        "|".join([*(f"x{i}' = x{i + 1}" for i in range(1, 20)), "x20' = sin(x1)", "output y = x1"]),
        "x1' = x2|x2' = x3|x3' = x5^3|x4' = x5|x5' = 0|output y1 = x1, y2 = x4",
        "x1' = x2|x2' = x3|x3' = x1*x5|x4' = x5|x5' = 0|output y1 = x1, y2 = x4",
        "params c = 0|inputs u|x1' = x2 + x2^3|x2' = c*x2 - t*x1/(1 + 3x2^2)|output y = x1 + u, y2 = 2x1",
    ],
    ids=["long sums", "long witness", "long atoms", "odd names", "many states", "too heavy", "unsolvable", "extras"],
)
def test_hard_cases_compile_within_the_margins(pdflatex, tmp_path, text):
    _compile(pdflatex, tmp_path, symobs.derive(_best_result(model(text))))


@pytest.mark.parametrize("chains", [(6,), (3, 2, 1)], ids=str)
def test_a_fragment_fits_a_plain_article(pdflatex, tmp_path, chains):
    generator = random.Random(3)
    system = disguised(generator, random_normal_form(generator, chains, wrap=[sp.sin, sp.exp]))
    fragment = symobs.derive(symobs.design(system), fragment=True)
    assert r"\documentclass" not in fragment
    (tmp_path / "part.tex").write_text(fragment)
    host = r"\documentclass[12pt]{article}\usepackage{amsmath}\begin{document}\input{part}\input{part}\end{document}"
    _compile(pdflatex, tmp_path, host)


def test_published_models_compile_within_the_margins(pdflatex, tmp_path, published_models):
    for name in ("cstr-rational", "beta-ig", "induction-motor", "mapk-feedback", "jak-stat-bachmann"):
        check = symobs.check(symobs.load(published_models / f"{name}.sys"), max_filters=1)
        _compile(pdflatex, tmp_path, symobs.derive(check))


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("x1", "x_{1}"),
        ("theta", r"\theta"),
        ("θ", r"\theta"),
        ("k_on", r"k_{\mathrm{on}}"),
        ("omega_12", r"\omega_{12}"),
        ("lambda", r"\lambda"),
        ("prey", r"\mathit{prey}"),
        ("thetadot", r"\dot{\theta}"),
        ("x1_hat", r"\hat{x}_{1}"),
        ("that", r"\hat{t}"),
        ("sidebar", r"\mathit{sidebar}"),
    ],
)
def test_names(name, latex):
    assert name_latex(name) == latex


def test_two_names_never_look_the_same():
    printer = MathPrinter()
    assert len({printer.doprint(sp.Symbol(name)) for name in ("x1", "x_1", "theta", "θ")}) == 4


def test_the_derivation_shows_the_steps_and_the_values():
    latex = symobs.derive(symobs.design(example("jo-4-1"), "extension"))
    for part in (r"d L_f h_{2} &\equiv d L_f h_{1}", r"\psi_{2}^{2} &= x_{2}", r"\zeta_{1}^{1} &= -1", "(22)", "(23)"):
        assert part in latex
    assert r"z_{3} &= x_{2} - \frac{x_{3}^{2}}{2}" in latex


def test_a_no_shows_its_witness():
    assert r"\left(0,\; - 6 x_{2}\right)" in symobs.derive(symobs.normal_form(example("cubic-damping")))


def test_a_fragment_fits_one_of_two_columns(pdflatex, tmp_path):
    generator = random.Random(4)
    observer = symobs.design(disguised(generator, random_normal_form(generator, (4, 2), wrap=[sp.sin])))
    (tmp_path / "part.tex").write_text(symobs.derive(observer, fragment=True, two_column=True))
    host = r"\documentclass[twocolumn]{article}\usepackage{amsmath}\begin{document}\input{part}\end{document}"
    _compile(pdflatex, tmp_path, host)


def test_the_texts_own_letters_give_way_to_the_models():
    latex = symobs.derive(symobs.design(example("pendulum")))
    assert r"{\mathsf{g}} &= \left(0,\; u\right)" in latex
    assert r"g \sin{\left(\theta \right)}" in latex


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (str(example("sir-decimal")).replace("I/20", "beta*I"), r"\partial_{R}"),
        ("A = [-1 0 0; 1 -2 1; 0 -5 0]|B = [1; 0; 1]|C = [1 0 0]", "Kalman decomposition"),
        ("|".join([*(f"x{i}' = x{i + 1}^2" for i in range(1, 120)), "x120' = 0", "output y = x60"]), "not repeated"),
    ],
    ids=["directions", "linear", "large"],
)
def test_observability_and_sensors_compile(pdflatex, tmp_path, text, words):
    system = model(text)
    latex = symobs.derive(symobs.observability(system, "all", targets=[system.states[0]]))
    assert words in latex
    assert len(latex) < 15_000
    _compile(pdflatex, tmp_path, latex)
    _compile(pdflatex, tmp_path, symobs.derive(symobs.sensors(system, "all", candidates=system.states[:3])))


def test_large_published_models_are_summarised(pdflatex, tmp_path, published_models):
    for name in ("akt", "nf-kb", "jak-stat-bachmann", "unicycle-range-bearing"):
        latex = symobs.derive(symobs.observability(symobs.load(published_models / f"{name}.sys"), "all"))
        assert "{array}" not in latex or name.startswith("unicycle")
        _compile(pdflatex, tmp_path, latex)
    _compile(pdflatex, tmp_path, symobs.derive(symobs.check(symobs.load(published_models / "cart-pole.sys"))))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (str(example("ko-hong")), {"method": "kalman"}),
        (str(example("ko-hong")), {"method": "kalman", "discretise": 0.1}),
        (str(example("spindle")), {"method": "reduced"}),
        (str(example("spindle")), {"method": "luenberger", "discretise": 0.001}),
        (str(example("pendulum")) + "at theta = 0", {"method": "luenberger", "linearise": True}),
        ("params L, P, H|A = [0 1; -L -P]|C = [H 0]|G = [0; 1]|Q = 1|R = 1|N = 1/2", {"method": "kalman"}),
        ("A = [1 2 0 0; 0 -1 1 1; 3 0 -2 0; 1 0 0 1]|C = [1 0 0 0]|Q = eye(4)|R = 1", {"method": "kalman"}),
        ("A = [1 2 0; 0 -1 1; 3 0 -2]|C = [1 0 0]|Q = eye(3)|R = 1|P0 = eye(3)", {"method": "kalman"}),
        ("discrete|A = [1 2; t -1]|C = eye(2)|Q = eye(2)|R = eye(2)", {"method": "kalman"}),
        ("A = diag(1, 2, 3, 4, 5, 6, 7, 8, 9)|C = ones(1, 9)|Q = eye(9)|R = 1", {"method": "kalman"}),
        ("params p|A = [0 1; -2 0]|B = [0; 1]|C = [1 0]|D = 1", {"error_matrix": "[-p 1; 0 -p]"}),
        (str(example("spindle")), {"vectors": "optimal", "gain_weight": 0.5}),
        (str(example("spindle")), {"vectors": "measure", "poles": "-1+1j, -1-1j, -2, -2"}),
    ],
    ids=range(13),
)
def test_linear_designs_compile_within_the_margins(pdflatex, tmp_path, text, options):
    _compile(pdflatex, tmp_path, symobs.derive(symobs.design(model(text), **options)))


def test_a_family_of_gains_compiles_within_the_margins(pdflatex, tmp_path):
    _compile(pdflatex, tmp_path, symobs.derive(symobs.gain_family(example("spindle"), [-1, -1, -2, -3])))
