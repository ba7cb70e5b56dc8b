import pytest
import sympy as sp

import symobs
from symobs.model.options import read_bindings, read_poles
from tests.support import model

PLANT = "params a|inputs u|x' = v|v' = -a*x + u|output y = x"
SECOND_ORDER = "params a|inputs u|x' = x_dot|x_dot' = u - a*x_dot - x|output y = x_dot|initial x_dot = 1"
MAP = "params a|inputs u|x[k+1] = a*x + u|output y = x"


def assert_reads_as(typed, clean):
    system = model(typed)
    assert system == model(clean)
    assert symobs.parse(str(system)) == system


@pytest.mark.parametrize(
    "left",
    ["dx/dt", "d x / dt", "d/dt x", "d/dt(x)", "d(x)/dt", "dx(t)/dt", "d/dt x(t)", "xdot", "x_dot", "ẋ", "x\u0307",
     "x′", "x’", "x'(t)", "x(t)'", "ẋ(t)", "xdot(t)", "x＇"],
)  # fmt: skip
def test_first_derivatives(left):
    assert_reads_as(f"params a|inputs u(t)|{left} = v(t)|v' = -a*x(t) + u(t)|output y(t) = x(t)", PLANT)


@pytest.mark.parametrize(
    ("second", "first"),
    [("x''", "x'"), ("x″", "x′"), ('x"', "x'(t)"), ("ẍ", "ẋ"), ("xddot", "xdot"), ("x_ddot", "x_dot"),
     ("d²x/dt²", "dx/dt"), ("d^2x/dt^2", "d/dt x"), ("d²/dt² x", "x(t)'"), ("x''(t)", "ẋ(t)")],
)  # fmt: skip
def test_second_derivatives(second, first):
    typed = f"params a|inputs u|{second} = u - a*{first} - x|output y = {first}|initial {first.replace('(t)', '')} = 1"
    assert_reads_as(typed, SECOND_ORDER)


@pytest.mark.parametrize(
    ("left", "now"), [("x(k+1)", "(k)"), ("x_{k+1}", "_{k}"), ("x_{k+1}", "_k"), ("x(n + 1)", "[n]"), ("x(t+1)", "(t)")]
)
def test_steps(left, now):
    assert_reads_as(f"params a|inputs u|{left} = a*x{now} + u{now}|output y(k) = x{now}", MAP)


@pytest.mark.parametrize(
    ("typed", "clean"),
    [
        ("x² − 2x³ + x⁻¹ + 2¹⁰ + (x + 1)²", "x^2 - 2*x^3 + 1/x + 1024 + (x + 1)^2"),
        ("-x² + 1/x² + x²(t)", "1/x^2"),
        ("sin²(x) + cos(x)²", "sin(x)^2 + cos(x)^2"),
        ("a·x – a×2 — x÷3 + 1.5×10⁻³", "a*x - 2*a - x/3 + 0.0015"),
        ("√x + 2√(x + 1) + a√x/2 + 2π", "sqrt(x) + 2*sqrt(x + 1) + a*sqrt(x)/2 + 2*pi"),
        ("a\u00a0*\u200bx\u2009+\u30001", "a*x + 1"),
        ("－２．５＊ｓｉｎ（ｘ）＋ａ", "-2.5*sin(x) + a"),
        ("x % a comment", "x"),
        ("x; // a comment; x' = 2", "x"),
        ("x|%{|x' = 2|%}", "x"),
        ("x + 1... % why| + a", "x + 1 + a"),
        ("x \\| * a", "x*a"),
        ("|x^|2|  - a|  * x", "x^2 - a*x"),
    ],
)
def test_expressions(typed, clean):
    assert_reads_as(f"params a|x' = {typed}", f"params a|x' = {clean}")


@pytest.mark.parametrize(
    ("typed", "clean"),
    [
        ("Parameters: a; INPUT u; x' = v; v' = -a*x + u;; Outputs y = x;", PLANT),
        ("param a = 1; b = 2; xdot = a*b", "params a = 1, b = 2|x' = a*b"),
        ("x' = 1|Assumptions x ≥ 0, x ≠ 1, x ≤ 2|Pole −1", "x' = 1|assume x >= 0, x != 1, x <= 2|poles -1"),
        ("A = 1; B = 1; C = 1|Sample (y₁) EVERY 2|Cost State 1 Input 2",
         "A = 1|B = 1|C = 1|sample (y1) every 2|cost states 1 inputs 2"),
        ("x''' = -x''", "x' = x_dot|x_dot' = x_ddot|x_ddot' = -x_ddot"),
        ("params x_dot|x'' = x_dot*x'", "params x_dot|x' = x_dot_2|x_dot_2' = x_dot*x_dot_2"),
        ("x'' = -x|x(0) = 1|x'(0) = 2|estimate x(0) = 3", "x'' = -x|initial x = 1, x_dot = 2|estimate x = 3"),
        ("θ\u0308 = -sin(θ) - θ\u0307²", "θ' = θ_dot|θ_dot' = -sin(θ) - θ_dot^2"),
        ("d각도/dt = 속도|속도′ = −각도²", "각도' = 속도|속도' = -각도^2"),
        ("x1' = x₂|x2' = -x₁²|initial x₁ = 1", "x1' = x2|x2' = -x1^2|initial x1 = 1"),
        ("ẋ₁ = -x1", "x₁' = -x₁"),
        ("params \u00b5|x' = \u03bc", "params \u00b5|x' = \u00b5"),
        ("Output(k+1) = Output(k)/2", "Output[k+1] = Output/2"),
    ],
)  # fmt: skip
def test_statements(typed, clean):
    assert_reads_as(typed, clean)


@pytest.mark.parametrize("name", ["Output", "Input", "pole", "xdot", "xddot", "dx", "dt", "x₁", "ẋ", "x²", "π", "ｘ"])
def test_a_declared_name_is_never_notation(name):
    symbol, x = sp.Symbol(name), sp.Symbol("x")
    for system in (model(f"params {name}|x' = 2{name}*x"), model(f"x' = 2{name}*x|{name}' = 1")):
        assert system.f[0] == 2 * symbol * x
        assert symobs.parse(str(system)) == system


@pytest.mark.parametrize(
    ("typed", "clean"),
    [
        ("params dx, dt|x' = dx/dt", "params dx, dt|x' = dx*dt^-1"),
        ("xdot = xd|xddot = -x", "x' = xd|xd' = -x"),
        ("xddot = 1", "xd' = 1"),
        ("iddot = -id|poles -1+2i", "id' = -id|poles -1+2j"),
        ("x²dot = -x²", "x²' = -1*x²"),
        ("params Delay|A = 1|C = 1|sample (y1) every 2Delay", "params Delay|A = 1|C = 1|sample (y1) every 2*Delay"),
    ],
)
def test_notation_gives_way_to_a_literal_reading(typed, clean):
    assert_reads_as(typed, clean)


def test_two_declared_spellings_are_two_names():
    assert model("x₁' = x1|x1' = x₁").f == (sp.Symbol("x1"), sp.Symbol("x₁"))


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("params a|x' = a(t)", 2, "a*(…)"),
        ("let a = 2|x' = a(t)", 2, "a*(…)"),
        ("x' = x²(1 - x)", 1, "x*(…)"),
        ("x' = x(t - 1)", 1, "delayed value"),
        ("x(k+1) = x(k-1)", 1, "delayed value"),
        ("x' = sin⁻¹(x)", 1, "asin"),
        ("x' = √2x", 1, "√(2*x)"),
        ("x' = 1/2π", 1, "/(2*π)"),
        ("x' = x²⁻¹", 1, "needs '^'"),
        ("x' = sin(0,5)", 1, "decimals with a point"),
        ("params a = 0,5|x' = a", 1, "decimals with a point"),
        ("x' = 1|initial x = 0,5", 2, "decimals with a point"),
        ("params a = 5%, b|x' = a", 1, "5/100"),
        ("params L = 1; R = 2|x' = -R/L*x|output y = x", 1, "noise matrix"),
        ("params m|m*x'' + x = 0", 2, "highest derivative"),
        ("x'' = d/dt x^2", 1, "(dx/dt) in brackets"),
        ("x'' = dx/dt^2", 1, "(dx/dt)^2"),
        ("x' = 1|initial x' = 1", 2, "x' is not a state"),
        ("inputs u|x' = u'", 2, "u' is not a state"),
        ("x' = -x|output y = ẋ", 2, "x' is not a state"),
        ("params k|x' = -kx", 2, "k*x"),
        ("x' = {x}", 1, "round brackets"),
        ("x' = 1|%{|v' = 1", 2, "Close the block comment"),
        ("x' = 1|poles -1, -2|-3", 3, "cannot start"),
        ("x' = 1 ...|+ 2 ...|+ b", 3, "'b' is not declared"),
    ],
)
def test_what_is_ambiguous_gets_its_fix(text, line, words):
    with pytest.raises(symobs.ModelError) as caught:
        model(text)
    assert caught.value.line == line
    assert words in caught.value.message


def test_options_take_the_same_notation():
    system = model("params k₁|x'' = -k₁*x")
    assert read_bindings("x' = −1; k1 = 2²", system, "--set") == {"x_dot": -1, "k₁": 4}
    with pytest.raises(symobs.InputError, match="separated by commas"):
        read_poles("-1; x' = 2", system, "--poles")


@pytest.mark.parametrize(
    ("encoding", "comment"), [("cp949", "진자"), ("shift_jis", "振り子の表"), ("cp1251", "маятник")]
)
def test_comments_in_a_legacy_code_page(tmp_path, encoding, comment):
    (tmp_path / "system.sys").write_bytes(f"x' = -x % {comment}\r\noutput y = x // {comment}".encode(encoding))
    assert symobs.load(tmp_path / "system.sys") == model("x' = -x|output y = x")
