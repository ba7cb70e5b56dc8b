import dataclasses

import pytest
import sympy as sp

import symobs
from symobs.analysis.given_values import carries_over
from symobs.analysis.normal_form.verification import verified
from symobs.limits import Deadline
from tests.support import assert_is_normal_form, example, expr, model, same


def _verdicts(form):
    return [condition.verdict for condition in form.conditions]


def test_jo_4_1_fails_condition_2_although_its_fields_commute():
    system = example("jo-4-1")
    form = symobs.normal_form(system)
    assert (form.verdict, _verdicts(form), form.witness) == ("no", ["yes", "no", "undecided"], 1)
    # The trap: for the chains (1, 2), the fields from inverting Q do commute.
    fields = [[1, 0, 0], [0, 1, 0], symobs.ad(system.f, [0, 1, 0], system.states)]
    assert all(symobs.lie_bracket(a, b, system.states).is_zero_matrix for a in fields for b in fields)


def test_jo_4_2_fails_condition_1_at_the_origin_and_condition_3_elsewhere():
    system = example("jo-4-2")
    assert _verdicts(symobs.normal_form(system)) == ["no", "yes", "no"]
    for point in ({}, {"x1": 1}):
        assert _verdicts(symobs.normal_form(dataclasses.replace(system, at=point))) == ["yes", "yes", "no"]


def test_unequal_indices_have_a_form_although_the_obvious_tau_fails():
    system = example("unequal-indices")
    x, f = system.states, system.f
    inverse = sp.Matrix([x[0], f[0], x[2]]).jacobian(x).inv()
    assert not symobs.lie_bracket(symobs.ad(f, inverse[:, 1], x), inverse[:, 2], x).is_zero_matrix
    form = symobs.normal_form(system)
    assert_is_normal_form(form)
    assert (form.chains, form.transformation) == ((2, 1), (x[1], x[0], x[2]))


def test_van_der_pol():
    form = symobs.normal_form(example("van-der-pol"))
    assert same(form.transformation, ["x2 - mu*(x1 - x1**3/3)", "x1"])
    assert same(form.injection, ["u - y", "mu*(y - y**3/3)"])
    assert (_verdicts(form), form.region) == (["yes"] * 4, ())


def test_cubic_damping_has_its_witness():
    form = symobs.normal_form(example("cubic-damping"))
    assert (form.verdict, list(form.witness)) == ("no", [0, expr("-6*x2")])


@pytest.mark.parametrize("name", ["lotka-volterra", "rossler"])
def test_plants_that_need_an_output_transformation(name):
    assert _verdicts(symobs.normal_form(example(name))) == ["yes", "yes", "no"]


@pytest.mark.parametrize(
    ("text", "transformation", "region"),
    [
        ("x1' = x2|x2' = t*x2|output y = x1", ["x2 - t*x1", "x1"], []),
        ("inputs u|x1' = x2|x2' = u*sin(x1)|output y = x1 + u^2", ["x2", "x1"], []),
        ("inputs u|assume u > 0|x1' = x2 + log(u)|x2' = -x1/u|output y = x1", ["x2", "x1"], ["u > 0"]),
        ("inputs u|x1' = x2 + log(u - x1)|x2' = -x2|output y = x1", ["x1 + x2", "x1"], ["u - x1 > 0"]),
        ("inputs u|x1' = x2 + sqrt(u - x1)|x2' = -x2|output y = x1|at x1 = 1", ["x1 + x2", "x1"], ["u - x1 > 0"]),
        (
            "inputs u|params n|x1' = u^n/(1 + u^n) - x1|x2' = x1 - x2|output y = x2",
            ["x1 + x2", "x2"],
            ["u > 0", "Ne(u**n + 1, 0)"],
        ),
        ("inputs u|params n|x1' = x2|x2' = -x1|output y = x1 + u^n", ["x2", "x1 + 1"], ["u > 0"]),
        ("x1' = x2 + 2*abs(x2)|x2' = 0|output y = x1", ["x2 + 2*x2*sign(x2)", "x1"], ["Ne(x2, 0)"]),
        (
            "x1' = x2|x2' = -min(max(x2, -1), 1)|output y = x1|at x2 = 0",
            ["x1 + x2", "x1"],
            ["x2 - 1 < 0", "x2 + 1 > 0"],
        ),
        ("x' = -x|output y1 = x + exp(x), y2 = x", ["x"], []),
        ("inputs u|x1' = x2|x2' = x1/u|output y = x1", ["x2", "x1"], ["Ne(u, 0)"]),
        ("x1' = sin(x2)|x2' = -x1/cos(x2)|output y = x1", ["sin(x2)", "x1"], ["Ne(cos(x2), 0)"]),
        ("x1' = x2|x2' = -x2/x1|output y = x1|at x1 = -1", ["x2 + log(-x1)", "x1"], ["-x1 > 0"]),
        ("x1' = x2|x2' = -x2*tanh(x1)|output y = x1", ["x2 + log(cosh(x1))", "x1"], []),
        ("params a|x1' = a*x2|x2' = exp(x1)|output y = x1", ["a*x2", "x1"], ["Ne(a, 0)"]),
        ("x1' = x2 + abs(x1 + 1) - abs(x1 - 1)|x2' = sign(x1)|output y = x1", ["x2", "x1"], []),
        ("x1' = x2|x2' = -x1|output y1 = x1^3, y2 = x1", ["x2", "x1"], []),
        ("x1' = x2/(1 + 3x1^2)|x2' = sin(x1 + x1^3)|output y = x1 + x1^3", ["x2", "x1 + x1**3"], []),
    ],
)
def test_forms_and_their_regions(text, transformation, region):
    form = symobs.normal_form(model(text))
    assert_is_normal_form(form)
    assert same(form.transformation, transformation)
    assert {str(relation) for relation in form.region} == set(region)
    assert not sp.Matrix(form.injection).has(*form.system.states)


def test_a_saturation_gives_a_continuous_transformation():
    form = symobs.normal_form(model("x1' = x2|x2' = -x2*min(max(x1, -1), 1)|output y = x1"))
    z1 = form.transformation[0].subs("x2", 0)
    assert [z1.subs("x1", value) - z1.subs("x1", 0) for value in (-3, 2)] == [expr("5/2"), expr("3/2")]
    assert form.region == ()


def test_a_form_whose_injection_has_no_formula_gives_no_observer():
    system = model("x' = -x|output y = x + x^3")
    assert symobs.normal_form(system).verdict == "yes"
    assert symobs.check(system).methods == ("output-transformation", "high-gain", "ekf", "state-affine", "lmi")
    for method in ("normal-form", "extension"):
        with pytest.raises(symobs.DesignError, match="no closed formula"):
            symobs.design(system, method=method)


@pytest.mark.parametrize(
    ("text", "verdicts"),
    [
        ("inputs u|x1' = x2 + u*x2|x2' = -x1|output y = x1", ["yes", "yes", "yes", "no"]),
        ("inputs u|x1' = u*x2|x2' = -x1|output y = x1", ["no", "undecided", "undecided", "undecided"]),
        ("x1' = x2|x2' = x2*(x2 + asinh(sinh(x2)))|output y = x1", ["yes", "yes", "no"]),
        ("x1' = x2|x2' = -abs(x2)*x2|output y = x1", ["yes", "yes", "no"]),
        ("inputs u|x1' = x2|x2' = 0|x3' = u*x2|output y1 = x1, y2 = x3", ["yes", "yes", "yes", "no"]),
        # The longest chain's own fields commute, so only the test over every τ refutes these.
        ("x1' = x2|x2' = x3|x3' = x5^3|x4' = x5|x5' = 0|output y1 = x1, y2 = x4", ["yes", "yes", "no"]),
        ("x1' = x2|x2' = x3|x3' = x1*x5|x4' = x5|x5' = 0|output y1 = x1, y2 = x4", ["yes", "yes", "no"]),
        # Without the input this is a normal form, and with it no choice of γ serves.
        ("inputs u|x1' = x2|x2' = x3|x3' = u*x5|x4' = x5|x5' = 0|output y1 = x1, y2 = x4", ["yes"] * 3 + ["no"]),
    ],
)
def test_refutations_have_a_witness(text, verdicts):
    form = symobs.normal_form(model(text))
    assert (form.verdict, _verdicts(form)) == ("no", verdicts)
    assert any(sp.Matrix([form.witness]))


def test_the_input_can_select_among_the_forms_of_the_unforced_plant():
    """Unforced, these are two chains as they stand. With u, only z1 = x1 + x5² will do."""
    chains = "x2' = x1 + x5^2|x3' = x2|x4' = x3|x5' = u|x6' = x5|output y1 = x4, y2 = x6"
    form = symobs.normal_form(model(f"inputs u|x1' = -2*x5*u|{chains}"))
    assert_is_normal_form(form)
    assert same(form.transformation[0], "x1 + x5**2")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("inputs u|x1' = x2|x2' = -x1|output y = u*x1", "enters the output y"),
        ("x1' = x2|x2' = -sign(x2)|output y = x1", "each side of x2 = 0"),
        ("x1' = x2|x2' = -max(x2, 0)^2|output y = x1", "differs between regions"),
        ("x1' = x2|x2' = x2^2*(sqrt(x1^2 - 10x1 + 25) - x1 + 5)|output y = x1", "differs between regions"),
        ("x1' = x2|x2' = x2^2*(atan(x1 - 3) + atan(1/(x1 - 3)) - pi/2)|output y = x1", "differs between regions"),
        ("x1' = x2|x2' = (x2^(2/3))^(3/2)|output y = x1", "each side of x2 = 0"),
        ("x1' = x2|x2' = x2*sin(sin(x1))|output y = x1", "No closed form"),
        ("x1' = x2|x2' = 1/x1|output y = x1|at x1 = 0", "not smooth"),
        ("a[k+1] = b|b[k+1] = a*c|c[k+1] = b*c|output y1 = a, y2 = c", "unequal chains"),
    ],
)
def test_what_cannot_be_decided_says_why(text, words):
    form = symobs.normal_form(model(text))
    assert form.verdict == "undecided"
    assert words in form.reason


def test_given_values_can_break_a_yes_or_a_no():
    broken = symobs.normal_form(model("params a = 0|x1' = a*x2|x2' = -x1|output y = x1"))
    assert (broken.verdict, broken.at_given_values.verdict) == ("yes", "no")
    assert "fails for the given values a = 0" in broken.reason
    mended = symobs.normal_form(model("params c = 0|x1' = x2|x2' = -c*x2^3|output y = x1"))
    assert (mended.verdict, mended.at_given_values.verdict) == ("no", "yes")
    resonant = symobs.normal_form(model("params n = -1|assume x1 > 0|x1' = x2|x2' = x1^n*x2|output y = x1"))
    assert same(resonant.at_given_values.transformation[0], "x2 - log(x1)")
    assert symobs.normal_form(example("van-der-pol")).at_given_values is None


def test_a_time_limit_gives_undecided():
    check = symobs.check(example("jo-4-2"), time_limit=1e-6)
    assert check.timed_out
    assert (check.normal_form.verdict, check.dynamic_extension.verdict) == ("undecided", "undecided")
    assert "time limit" in check.normal_form.reason


def test_a_verdict_is_not_a_truth_value():
    with pytest.raises(TypeError, match="three values"):
        bool(symobs.normal_form(example("cubic-damping")))


@pytest.mark.parametrize(
    ("text", "transformation", "injection", "fault"),
    [
        ("x1' = x2|x2' = -x1|output y = x1", ["x2", "x1"], ["y", "0"], "equation 1"),
        ("x1' = x2|x2' = -x1|output y = x1", ["2*x2", "2*x1"], ["-2*y", "0"], "no coordinate"),
        ("x1' = x2|x2' = x2**2|output y = x1", ["x2", "x1"], ["x2**2", "0"], "no function of y"),
        ("x1' = x1|x2' = 0|output y = x1", ["x1", "x1"], ["y", "0"], "singular"),
    ],
)
def test_the_check_refuses_wrong_forms(text, transformation, injection, fault):
    with pytest.raises(symobs.UndecidedError, match=fault):
        verified(model(text), [2], list(map(expr, transformation)), list(map(expr, injection)), [sp.S.Zero])


@pytest.mark.parametrize(
    "text",
    [
        "params a|x1' = (sqrt(2)*x2 + sqrt(6)*x3)/a|x2' = sqrt(3)*x3|x3' = x3|output y = x1",
        "params g|h1' = -sqrt(g*h1)|h2' = sqrt(g*h1) + sqrt(g)*sqrt(h1) - sqrt(h2)|output y = h2",
        "inputs u|x1' = x2|x2' = x3|x3' = t*u*x5|x4' = x5|x5' = 0|x6' = u|output y1 = x1, y2 = x4, y3 = x6",
        "inputs u|x' = u^x|output y = x",
        "x1' = x2|x2' = x2/(2 + cos(x1))|output y = x1",
        "x1' = x2|x2' = x2^2*(sqrt(x1^2 - 10x1 + 25) - x1 + 5)|output y = x1|assume x1 > 5",
    ],
    ids=["tied numbers", "tied roots", "time in the input term", "input as a base", "half angle", "hidden square"],
)
def test_forms_behind_awkward_functions(text):
    form = symobs.normal_form(model(text))
    assert form.verdict == "yes"
    assert_is_normal_form(form, offset=5 if "assume" in text else 0)


def test_a_model_too_large_to_expand_is_undecided_at_a_point_too():
    form = symobs.normal_form(model("params a, b, c|x' = abs(x) + (x + a + b + c + 1)^200|output y = x|at x = 1"))
    assert form.verdict == "undecided"
    assert "grew past the limit" in form.reason


def test_a_yes_is_not_carried_over_to_the_values_after_the_time_limit():
    system = model("params a = 2|x1' = a*x2|x2' = -x1|output y = x1")
    region = symobs.normal_form(system).region
    assert carries_over(system, region, Deadline(60))
    assert not carries_over(system, region, Deadline(1e-9))
