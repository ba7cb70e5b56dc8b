import dataclasses
import itertools
import json
import math
import random

import pytest
import sympy as sp

import symobs
from symobs.model.functions import FUNCTIONS
from tests.support import example, expr, model, polynomial


def test_jo_4_1():
    result = symobs.observability(example("jo-4-1"))
    assert (result.rank, result.increments, result.indices) == (3, (2, 1, 0), (2, 1))
    assert (result.singular_set, result.regular, result.unobservable) == ((), None, ())


def test_jo_4_2_is_singular_where_x1_is_zero():
    result = symobs.observability(example("jo-4-2"))
    assert (result.increments, result.indices) == ((2, 2, 0, 0), (2, 2))
    assert (result.increments_at_point, result.indices_at_point) == ((2, 1, 1, 0), (3, 1))
    assert (result.singular_set, result.regular) == ((expr("x1"),), False)


@pytest.mark.parametrize(
    ("text", "unknown", "rank", "dimension", "hidden"),
    [
        (str(example("sir-decimal")), "beta, gamma", 4, 5, ("R",)),
        ("params a|x' = a*exp(x)|output y = x", "all", 2, 2, ()),
        ("x1' = -x1|x2' = -2*x2|output y = x1 + sin(x2)^2 + cos(x2)^2", None, 1, 2, ("x2",)),
        ("x1' = x2|x2' = 0|output y = x1 + sin(2*x2) - 2*sin(x2)*cos(x2)", None, 2, 2, ()),
        ("x1' = -x1|x2' = -2*x2|output y = x1 + exp(2*x2) - exp(x2)^2", None, 1, 2, ("x2",)),
        ("x1' = -x1|x2' = -x2|x3' = x1 + x2|output y = x3", None, 2, 3, ("x1", "x2")),
        ("inputs u|x1' = u*x2|x2' = 0|output y = x1", None, 2, 2, ()),
        ("inputs u|x1' = 0|x2' = 0|x3' = 0|output y = x1 + u*x2 + u^2*x3", None, 3, 3, ()),
        ("x1' = 0|x2' = 0|output y = x1 + t*x2", None, 2, 2, ()),
        ("x1' = 1", None, 0, 1, ("x1",)),
        (str(example("choi-nam")), "all", 6, 6, ()),
    ],
)
def test_ranks(text, unknown, rank, dimension, hidden):
    result = symobs.observability(model(text), unknown)
    assert (result.rank, result.dimension, result.unobservable) == (rank, dimension, hidden)


def test_in_discrete_time_the_rank_can_rise_again():
    text = "x1[k+1] = 0|x2[k+1] = x4|x3[k+1] = x2|x4[k+1] = x4|output y1 = x1, y2 = x1*x2, y3 = x3"
    assert symobs.observability(model(text)).increments == (3, 0, 1, 0)


def test_at_a_point_the_rank_can_rise_late():
    assert symobs.observability(model("x' = 1|output y = x^3|at x = 0")).increments_at_point == (0, 0, 1)


def test_a_point_where_the_chosen_rows_fail_can_still_be_regular():
    result = symobs.observability(model("x' = -x|output y1 = x^2, y2 = x|at x = 0"))
    assert (result.regular, result.indices) == (True, (1, 0))


def test_the_singular_set_holds_denominators_but_nothing_that_cannot_vanish():
    text = "params m|assume m > 0|x1' = (2 + cos(x1))*(1 + x1^2)*exp(x1)*sin(x2)/m|x2' = 1/(x1 - 1)|output y = x1"
    assert set(symobs.observability(model(text)).singular_set) == {expr("cos(x2)"), expr("x1 - 1")}


def test_a_point_where_the_model_is_not_smooth():
    result = symobs.observability(model("x1' = x2|x2' = 1/x1|output y = x1|at x1 = 0"))
    assert result.regular is None
    assert "not smooth at the point" in str(result)


def test_given_values_that_lose_rank_are_reported():
    system = model("params a = 1, b = 1|x1' = -a*x1|x2' = -b*x2|output y = x1 + x2")
    result = symobs.observability(system)
    assert (result.rank, result.at_given_values.rank) == (2, 1)
    assert "fails for the given values a = 1, b = 1" in str(result)
    assert symobs.observability(system.with_values({"b": 2})).at_given_values is None


def test_an_unknown_name_is_refused():
    with pytest.raises(symobs.InputError, match="Did you mean 'beta'"):
        symobs.observability(example("sir-decimal"), ["betta"])


def test_the_published_models(published_models):
    expected = json.loads((published_models / "expected.json").read_text())
    assert len(expected) >= 27
    for name, answer in expected.items():
        result = symobs.observability(symobs.load(published_models / f"{name}.sys"), "all")
        assert (result.dimension, result.rank) == (answer["dimension"], answer["rank"]), name
        assert set(result.unobservable) == set(answer["unobservable"]), name
        assert result.error_probability <= 1e-9
        assert len(result.directions) == result.dimension - result.rank, name
        assert len(result.combinations) == len(result.unobservable) - len(result.directions), name


FIELD, BALLS = "finite field", "ball arithmetic"
ZEROS = {
    "sin(a)^2 + cos(a)^2 - 1": FIELD,
    "sin(a + b) - sin(a)*cos(b) - cos(a)*sin(b)": FIELD,
    "tan(a)*cos(a) - sin(a)": FIELD,
    "cosh(2a) - 2*sinh(a)^2 - 1": FIELD,
    "exp(a + b) - exp(a/2)^2*exp(b)": FIELD,
    "(sqrt(a) + 1)*(sqrt(a) - 1) - a + 1": FIELD,
    "(sqrt(1 + a^2) + a)*(sqrt(1 + a^2) - a) - 1": FIELD,
    "a*(sqrt(6) + 1)*(sqrt(2) + 1) - a*(2*sqrt(3) + sqrt(6) + sqrt(2) + 1)": FIELD,
    "(a^b + 1)*(a^b - 1) - a^(2b) + 1": FIELD,
    "exp(2*exp(sin(a)))*(1 + a) - exp(exp(sin(a)))^2 - a*exp(exp(sin(a)))^2": FIELD,
    "max(a, b) + min(a, b) - a - b": FIELD,
    "log(a*b) - log(a) - log(b)": BALLS,
    "sqrt(a*b) - sqrt(a)*sqrt(b)": BALLS,
    "(a*b)^b - a^b*b^b": BALLS,
    "2^a - exp(a*log(2))": BALLS,
    "tanh(a)*(exp(2a) + 1) - exp(2a) + 1": FIELD,
    "sin(a + 1) - sin(a)*cos(1) - cos(a)*sin(1)": FIELD,
    "a*(log(6) - log(2) - log(3))": BALLS,
    "asinh(a) - log(a + sqrt(a^2 + 1))": BALLS,
    "a*(asin(a) + acos(a) - pi/2)": BALLS,
}


@pytest.mark.parametrize(("zero", "route"), ZEROS.items())
def test_identities_are_respected_and_small_terms_are_not_lost(zero, route):
    plant = f"x' = -x + {zero}|a' = a*b|b' = 1 - b|output y = x + {zero}"
    result = symobs.observability(model(plant))
    assert (result.rank, result.unobservable, result.route) == (1, ("a", "b"), route)
    assert (result.error_probability is None) == (route == BALLS)
    assert symobs.observability(model(f"{plant} + 1e-30*a")).rank == 3


@pytest.mark.parametrize(
    "call",
    [*(f"{name}(x2)" for name in sorted(FUNCTIONS) if name not in ("atan2", "min", "max", "sign")),
     "atan2(x2, 2)", "x2^x2", "x2^pi", "exp(-8000/x2)", "log(1 + sin(x2)^2)^(1/3)"],
)  # fmt: skip
def test_every_function_has_its_own_series(call):
    """y = x1 − g(x2) is constant if the series of g is right, and so its derivative adds no rank."""
    function = model(f"x2' = {call}").f[0]
    real = sp.Symbol("x2", real=True)
    slope = function.subs("x2", real).diff(real).subs(real, expr("x2"))
    x1, x2 = sp.symbols("x1 x2")
    assert symobs.observability(symobs.System([x1, x2], [slope * x2**2, x2**2], [x1 - function])).rank == 1
    assert symobs.observability(symobs.System([x1, x2], [slope * x2**2, 2 * x2**2], [x1 - function])).rank == 2


def test_a_term_far_below_the_others_is_seen_in_balls():
    text = "x1' = 1 + exp(-3000*(1 + x2^2)) + log(6) - log(2)|x2' = 0|output y = x1*(1 + sin(1))"
    result = symobs.observability(model(text))
    assert (result.route, result.rank) == (BALLS, 2)


def _symbolic_increments(system, unknown):
    """The plain way: expand the derivatives in sympy, and take ranks at a rational point."""
    variables, inputs = [*system.states, *unknown], sp.symbols("u:9")
    later = {**dict(itertools.pairwise(inputs)), system.time: system.time + 1 if system.is_discrete else 1}
    rates = dict(zip(system.states, system.f, strict=True)) | later
    point = {symbol: sp.Rational(sp.prime(7 + i), 31) for i, symbol in enumerate([*rates, *system.parameters])}
    functions, rows, ranks = list(system.h), [], [0]
    for _ in variables:
        rows += [[function.diff(variable).xreplace(point) for variable in variables] for function in functions]
        ranks.append(sp.Matrix(rows).rank())
        if ranks[-1] == len(variables):
            break
        if system.is_discrete:
            functions = [function.xreplace(rates) for function in functions]
        else:
            functions = [sp.expand(sum(item.diff(s) * rate for s, rate in rates.items())) for item in functions]
    seen = [sp.Matrix([*rows, [int(v == name) for v in variables]]).rank() == ranks[-1] for name in variables]
    steps = [after - before for before, after in itertools.pairwise(ranks)]
    return tuple(steps + [0] * (len(variables) - len(steps))), tuple(
        v.name for v, s in zip(variables, seen, strict=True) if not s
    )


@pytest.mark.parametrize("seed", range(40))
def test_random_systems_agree_with_the_symbolic_rank(seed):
    generator = random.Random(seed)
    x, (a, b, u, t) = sp.symbols(f"x1:{generator.randint(3, 4)}"), sp.symbols("a b u0 t")
    pool = [*x, *x, a, b, *generator.sample([u, t], generator.randint(0, 1))]
    system = symobs.System(
        x,
        [polynomial(generator, pool, terms=generator.randint(1, 2)) for _ in x],
        [polynomial(generator, pool, terms=1) + generator.choice(x) for _ in range(generator.randint(1, 2))],
        inputs=[u],
        parameters=[a, b],
        sample_time=1 if seed % 4 == 0 else None,
    )
    unknown = [a, b][: generator.randint(0, 2)]
    truth = _symbolic_increments(system, unknown)
    zero = model(f"params a, b|x' = {generator.choice(list(ZEROS))}").f[0].subs(b, b if system.is_discrete else x[-1])
    padded = dataclasses.replace(system, f=[system.f[0] + zero, *system.f[1:]], h=[system.h[0] + zero, *system.h[1:]])
    for candidate in (system, padded):
        result = symobs.observability(candidate, unknown, seed=seed)
        assert (result.increments, result.unobservable) == truth


def test_a_seed_fixes_the_run():
    system = example("sir-decimal")
    assert symobs.observability(system, "all", seed=5) == symobs.observability(system, "all", seed=5)
    assert 0 < symobs.observability(system, "all").error_probability < 1e-9
    assert symobs.observability(example("van-der-pol")).error_probability == 0


def test_no_coefficient_can_hide_behind_a_fixed_prime():
    product = math.prod((2**61 - 1, 2**31 - 1, 2**62 - 57, 998244353, 10**9 + 7))
    assert symobs.observability(model(f"x1' = {product}*x2|x2' = 0|output y = x1")).rank == 2


def test_kinds_of_input():
    system = model("params a, b|inputs u, v|x' = a*u + b*u^2 + v|output y = x")
    ranks = [symobs.observability(system, "all", inputs=kind).rank for kind in ("generic", "constant", "zero")]
    assert ranks == [3, 2, 1]
    assert symobs.observability(system, "all", inputs={"v": "zero"}).rank == 3
    with pytest.raises(symobs.InputError, match="constant instead"):
        symobs.observability(model("inputs u|x' = 1/u|output y = x"), inputs="zero")
    with pytest.raises(symobs.InputError, match="generic, constant or zero"):
        symobs.observability(system, inputs="step")


def test_biases():
    system = model("inputs u|x' = v|v' = u|output y = x")
    assert symobs.observability(system, biases=["u"]).is_observable
    assert symobs.observability(system, biases="u, y").unobservable == ("x", "y_bias")
    assert symobs.observability(example("pendulum"), biases="y").is_observable


def test_targets():
    system = model("params beta, gamma, k|S' = -beta*S*I|I' = beta*S*I - gamma*I|output y = k*I")
    result = symobs.observability(system, "all", targets=["beta*I, I", expr("S/I"), "y", "exp(beta)/exp(k)"])
    assert list(result.targets.values()) == [True, False, True, True, False]
    with pytest.raises(symobs.InputError, match="Did you mean 'beta'"):
        symobs.observability(system, targets="betta*I")


def test_switches_are_answered_where_all_sides_agree_and_named_where_not():
    assert symobs.observability(model("x1' = abs(x2)|x2' = sign(x1)|output y = x1")).rank == 2
    dead_zone = "x1' = max(x2 - 1000, 0)|x2' = 0|output y = x1"
    with pytest.raises(symobs.UndecidedError, match=r"min or max.*rank 2.*x2 - 1000 > 0.*rank 1.*without x2"):
        symobs.observability(model(dead_zone))
    assert symobs.observability(model(f"{dead_zone}|assume x2 > 1000")).rank == 2
    at_rest = symobs.observability(model(f"{dead_zone}|at x2 = 0"))
    assert at_rest.rank == 1
    assert "side of the point" in str(at_rest)
    with pytest.raises(symobs.UndecidedError, match="abs, sign, min or max may switch"):
        symobs.observability(model("x[k+1] = abs(x)|output y = x"))


def test_branches_that_differ_are_not_passed_off_as_one():
    with pytest.raises(symobs.UndecidedError, match="branch"):
        symobs.observability(model("x1' = x2*(atan(x1) + atan(1/x1) - pi/2)|x2' = 0|output y = x1"))


def test_discrete_time_keeps_the_ties_between_steps():
    """Samples of a sinusoid with a known frequency have two degrees of freedom, however many there are."""
    text = "p[k+1] = p + 1|a[k+1] = a|b[k+1] = b|output y = a*sin(p) + b*cos(p)"
    assert symobs.observability(model(text)).rank == 2
    assert symobs.observability(model("x[k+1] = x|v[k+1] = v|output y = x + v*t|discrete every 0.1")).rank == 2


def test_in_discrete_time_later_states_must_be_defined_too():
    result = symobs.observability(
        model("x1[k+1] = x2 + 1/x1|x2[k+1] = x3|x3[k+1] = 0|output y = x1|at x1 = 1, x2 = -1")
    )
    assert expr("x1*x2 + 1") in result.singular_set
    assert result.regular is None


def test_a_point_in_a_model_with_calls():
    text = "x1' = sin(x2)|x2' = 0|output y = x1|at x2 = "
    assert [symobs.observability(model(text + value)).regular for value in ("0", "pi/2")] == [True, False]


def test_a_long_chain():
    size = 60
    lines = [f"x{i}' = x{i + 1} - x{i}^2/(1 + x{i})" for i in range(1, size)]
    result = symobs.observability(model("|".join([*lines, f"x{size}' = sin(x{size})", "output y = x2"])))
    assert (result.rank, result.unobservable) == (size - 1, ("x1",))


LOGISTIC = "|".join(f"x{i}[k+1] = 4*x{i}*(1 - x{i}) + sin(x{i + 1})/10" for i in range(1, 12))


@pytest.mark.parametrize(
    ("text", "rank"),
    [
        ("x1' = 2*sign(x1)*sqrt(abs(x1))*x2|x2' = x2|output y = sqrt(abs(x1)) - x2", 1),
        ("x[k+1] = x|assume x > 0|output y = tanh(1000x)", 1),
        ("x1[k+1] = x1/2|x2[k+1] = x2/3|output y = x1 + tanh(1000*x2)", 2),
        ("x' = -x|assume x > 0|output y = tanh(1000x) + log(2) + log(3)", 1),
        (f"{LOGISTIC}|x12[k+1] = x12/2|output y = x1", 12),
        ("x' = -x|output y = x + max(-1, min(1, x))", 1),
        ("x' = -sqrt(x)|output y = max(x, 0)", 1),
        ("x1' = -x1|x2' = -2*x2|assume x1 > x2 + 1|output y = max(x1 - x2, 0)", 2),
        ("x1[k+1] = x1 + x2|x2[k+1] = x2|output y = log(x1 - 101325)", 2),
    ],
    ids=["nested switch", "saturated", "saturated later", "saturated flow", "growing", "empty side", "undefined side",
         "excluded side", "far domain"],
)  # fmt: skip
def test_awkward_points_and_sides(text, rank):
    assert symobs.observability(model(text)).rank == rank


def test_a_far_side_of_a_nested_switch_is_not_missed():
    with pytest.raises(symobs.UndecidedError, match="x2 - 100000 > 0"):
        symobs.observability(model("x1' = -x1|x2' = -x2|output y = x1 + sqrt(max(x2, 100000)) - sqrt(x2)"))


def test_assumptions_that_no_point_meets_are_refused():
    with pytest.raises(symobs.InputError, match="contradict"):
        symobs.observability(model("assume x > v, v > 1, x < 0|x' = v|v' = 0|output y = x"))
