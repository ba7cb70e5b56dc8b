import pytest
import sympy as sp

import symobs
from tests.support import ROOT, example, expr, model, same

EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.sys"))


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_loads_and_prints_back(name):
    system = example(name)
    assert symobs.parse(str(system)) == system


def test_the_published_models_load_and_print_back(published_models):
    systems = [symobs.load(path) for path in published_models.glob("*.sys")]
    assert len(systems) >= 27
    assert all(symobs.parse(str(system)) == system for system in systems)


def test_every_statement():
    system = model(
        "system pendulum  # a comment|params g = 9.81, l = 0.5, c|assume l > 0, 0 <= c < 1|inputs u"
        "|theta' = omega|omega' = -g/l*sin(theta) + torque|let torque = u - c*omega|output y = theta"
        "|initial theta = 1|at theta = 0, omega = 0|poles -5+2j, -5-2i|signal u = sin(t)|estimate theta = 0.5"
        "|Q = 0.1*eye(2)|R = 0.01|cost states diag(1, 2) inputs diag(3)|sample (y) every 0.5 delay 0.1"
    )
    theta, omega = system.states
    assert system.name == "pendulum"
    assert same(system.f, ["omega", "-g/l*sin(theta) + u - c*omega"])
    assert system.values == {expr("g"): sp.Rational(981, 100), expr("l"): sp.S.Half}
    assert [str(item) for item in system.assumptions] == ["l > 0", "0 <= c", "c < 1"]
    assert (system.initial, system.at, system.estimate) == ({theta: 1}, {theta: 0, omega: 0}, {theta: sp.S.Half})
    assert system.poles == (-5 + 2 * sp.I, -5 - 2 * sp.I)
    assert system.signals == {expr("u"): sp.sin(system.time)}
    assert system.noise == {"Q": sp.eye(2) / 10, "R": sp.Matrix([expr("1/100")])}
    assert system.cost == {"states": sp.diag(1, 2), "inputs": sp.Matrix([3])}
    assert (system.sampling.times, system.sampling.frame) == ((expr("1/10"),), sp.S.Half)
    assert symobs.parse(str(system)) == system


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("0.05*x", "x/20"),
        ("1.5e-3 + .5 + 2. + 1E2", "3/2000 + 205/2"),
        ("-x^2", "-(x**2)"),
        ("2^-x^2", "2**(-(x**2))"),
        ("x**2/2/a", "x**2/(2*a)"),
        ("2x + 2(x + 1) - 3x^2", "4*x + 2 - 3*x**2"),
        ("ln(x) + log10(x) + sqrt(x) + cbrt(-8) + (-27)^(2/3)", "log(x) + log(x)/log(10) + sqrt(x) + 7"),
        ("atan2(x, a) + arctan(x) + sec(x) + tan(pi/2 - x)", "atan2(x, a) + atan(x) + (1 + cos(x)**2/sin(x))/cos(x)"),
        ("abs(x) + sign(x) + min(x, a, 1) + max(x, 0)", "Abs(x) + sign(x) + Min(x, a, 1) + Max(x, 0)"),
        ("x +\n  a*(x\n - 1)", "x + a*(x - 1)"),
    ],
)
def test_expressions(typed, meant):
    system = symobs.parse(f"params a\nx' = {typed}")
    assert same(system.f[0], meant)
    assert not system.f[0].atoms(sp.Float)
    assert symobs.parse(str(system)) == system


@pytest.mark.parametrize(
    "name",
    ["S", "I", "E", "N", "Q", "R", "A", "beta", "gamma", "lambda", "input", "k", "θ", "pi", "t", "j", "sin", "signal",
     "at", "system", "output", "every", "states", "각도"],
)  # fmt: skip
def test_every_declared_name_is_the_users(name):
    symbol = sp.Symbol(name)
    as_state = model(f"{name}' = -2*{name}|output y = {name}|initial {name} = 1|R = 1")
    as_parameter = model(f"params {name} = 2|x' = {name}*sin(x)|output y = x|sample (y) every {name}")
    assert (as_state.f, as_state.initial) == ((-2 * symbol,), {symbol: 1})
    assert as_parameter.f == (symbol * sp.sin(expr("x")),)
    assert as_parameter.sampling.frame == symbol != as_parameter.time
    assert symobs.parse(str(as_state)) == as_state
    assert symobs.parse(str(as_parameter)) == as_parameter


@pytest.mark.parametrize(
    ("typed", "rows"),
    [
        ("[0 -1/2]", [[0, "-1/2"]]),
        ("[2 x]", [[2, "x"]]),
        ("[0 - 1/2, 1]", [["-1/2", 1]]),
        ("[0-1 1 + x]", [[-1, "1 + x"]]),
        ("[x (x + 1)]", [["x", "x + 1"]]),
        ("[sin(x -1) +2x]", [["sin(x - 1)", "2*x"]]),
        ("[1 2 # first\n 3 4;\n]", [[1, 2], [3, 4]]),
        ("[[1, 2],\n [3, 4]]", [[1, 2], [3, 4]]),
        ("[1; 2]'", [[1, 2]]),
        ("[zeros(1, 1) eye(1); 3 4]", [[0, 1], [3, 4]]),
        ("2*diag([1 x]) - eye(2)", [[1, 0], [0, "2*x - 1"]]),
    ],
)
def test_matrices(typed, rows):
    system = symobs.parse(f"params x\nA = zeros(2)\nC = {typed}")
    assert sp.Matrix(system.h).jacobian(system.states) == sp.Matrix(rows)


def test_a_linear_system_is_its_equations():
    system = model("A = [0 1; -2 -3]|B = [0; 1]|C = [1 0]|D = 4|discrete every 0.1")
    assert system == model("inputs u1|x1[k+1] = x2[k]|x2[k+1] = u1 - 2x1 - 3x2|output y1 = x1 + 4u1|discrete every 0.1")
    assert system.sample_time == expr("1/10")
    assert model("A = 1|discrete").sample_time == example("choi-nam").sample_time == 1


def test_poles_may_be_spaced_like_a_row():
    assert model("x' = 1|poles -1+2j -1-2j -3").poles == model("x' = 1|poles -1 + 2j, -1 -2j, -3").poles


def test_an_even_root_of_an_odd_one_is_positive():
    assert model("x' = sqrt(x^(2/3))").f[0].subs("x", -8) == 2


def test_xdot_is_a_derivative_only_on_the_left():
    assert model("xdot = -x") == model("x' = -x")
    assert [state.name for state in model("x' = xdot|xdot' = -x").states] == ["x", "xdot"]


def test_even_and_uneven_sampling_agree():
    plant = "A = zeros(3)|C = eye(3)|sample "
    uneven = model(plant + "(y1, y2) at 0.8, (y3) at 1.8 frame 2")
    assert model(plant + "(y1, y2), (y3) every 1 delay 0.8") == uneven


@pytest.mark.parametrize(
    ("text", "line", "column", "words"),
    [
        ("theta' = omega|omega' = -thta", 2, 11, "Did you mean 'theta'?"),
        ("x' = 2e1a", 1, 6, "ambiguous"),
        ("x' = 1/2x", 1, 8, "/(2*x)"),
        ("params a|x' = a(x + 1)", 2, 6, "a*(…)"),
        ("x' = 2j", 1, 7, "'poles' only"),
        ("x' = sinn(x)", 1, 6, "Did you mean 'sin"),
        ("x' = sin(x, x)", 1, 6, "takes 1 argument"),
        ("x' = (x + 1|output y = x", 1, 6, "never closed"),
        ("x' = x)", 1, 7, "closes nothing"),
        ("x' = x +|v' = x", 1, 8, "Finish the expression"),
        ("x' = x x", 1, 8, "operator is missing"),
        ("x' = x $ 2", 1, 8, "not part of the model language"),
        ("x' = 0,5*x", 1, 7, "decimals with a point"),
        ("x' = 1/(x - x)", 1, 9, "divides by zero"),
        ("x' = sqrt(-1)", 1, 6, "no finite real value"),
        ("x' = 9^9^9^9", 1, 10, "too large"),
        ("x' = 1e999999999", 1, 6, "digits at most"),
        ("A = eye(10^9)", 1, 5, "from 1 to"),
        ("x' = " + "(" * 5000 + "x" + ")" * 5000, 1, 66, "nested"),
        ("x' = -x|output y = x'", 2, 13, "x' is not a state"),
        ("x' = 1|x' = 2", 2, 1, "already a state (line 1)"),
        ("params x|x' = 2", 2, 1, "already a parameter"),
        ("x' = 1|v[k+1] = 2", 2, 1, "mixes"),
        ("x[k+2] = x", 1, 3, "x[k+1]"),
        ("x' = 1|y = x", 2, 1, "output y = …"),
        ("x' = 1|parms a = 1", 2, 1, "Did you mean 'params'?"),
        ("x' = a|let a = b|let b = a", 3, 9, "through itself"),
        ("params a = b, b = a|x' = a", 1, 12, "refers to itself"),
        ("params a = x|x' = a", 1, 12, "depends on 'x'"),
        ("params a = -1|assume a > 0|x' = a", 2, 8, "fails for a = -1"),
        ("assume x > 0|x' = 1|at x = 0", 3, 8, "outside the assumption"),
        ("x1' = 1|initial x2 = 1", 2, 9, "not a state"),
        ("inputs u|x' = u|signal u = x", 3, 12, "depends on 'x'"),
        ("A = [1 2; 3]", 1, 11, "length 1"),
        ("A = eye(2)|C = [1 0 0]", 2, 1, "must be 1×2"),
        ("x' = 1|output y = x|R = eye(2)", 3, 1, "must be 1×1"),
        ("x' = 1|A = 2", 2, 1, "params A"),
        ("A = 1|C = 1|sample (y1) every 1 delay 1", 3, 1, "delay must be shorter"),
        ("x' = z²", 1, 6, "'z' is not declared"),
        ("x' = sin x", 1, 10, "sin(x)"),
        ("x' = sin^2(x)", 1, 9, "sin(x)^2"),
        ("x' = 1|poles = -1, -2", 2, 7, "without this '='"),
        ("x' = 1|poles -1+j, -1-j", 2, 10, "1j"),
        ("A = eye(2)|B = [0 1]", 2, 1, "a row for each of the 2 states"),
        ("# nothing", 1, 1, "no states"),
    ],
)
def test_errors_point_at_their_cause(text, line, column, words):
    with pytest.raises(symobs.ModelError) as caught:
        model(text)
    assert (caught.value.line, caught.value.column) == (line, column)
    assert words in caught.value.message


def test_an_error_shows_the_file_the_line_and_a_caret(tmp_path):
    path = tmp_path / "m.sys"
    path.write_text("x' = v\nv' = -x + b\n")
    with pytest.raises(symobs.ModelError) as caught:
        symobs.load(path)
    headline, excerpt, caret = str(caught.value).splitlines()
    assert headline.startswith(f"{path}:2:11: 'b' is not declared.")
    assert excerpt[caret.index("^")] == "b"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    text = "system m # Rössler\nx' = -x\noutput y = x"
    (tmp_path / "m.sys").write_bytes(text.replace("\n", newline).encode(encoding))
    assert symobs.load(tmp_path / "m.sys") == symobs.parse(text)


def test_a_name_in_a_legacy_code_page_is_refused(tmp_path):
    (tmp_path / "m.sys").write_bytes("ö' = -ö".encode("cp1252"))
    with pytest.raises(symobs.ModelError, match="Save the file as UTF-8"):
        symobs.load(tmp_path / "m.sys")
