import cmath
import math
import random

import pytest
import sympy as sp

import symobs
from symobs.synthesis.poles import chain_gain, chain_matrices
from tests.support import disguised, example, expr, model, random_normal_form, same

S = sp.Symbol("s")


def test_van_der_pol_has_its_exact_gain():
    observer = symobs.design(example("van-der-pol"))
    assert (observer.method, list(observer.gain), observer.notes) == ("normal-form", [6, 5], ())
    assert same(observer.dynamics.h, ["z2_hat", "z1_hat + mu*(z2_hat - z2_hat**3/3)"])


def test_jo_4_1_is_the_papers_observer():
    observer = symobs.design(example("jo-4-1"), poles="-1, -2, -1+1j, -1-1j")
    assert observer.method == "extension"
    assert observer.gain.tolist() == [[2, 0], [3, 0], [0, 2], [0, 2]]
    rates = ["y1 - w1", "2*(w1 - z2_hat)", "z1_hat + y2 - w1 + 3*(w1 - z2_hat)", "2*(y2 - z4_hat)"]
    assert same(observer.dynamics.f, [*rates, "z3_hat + y2**2/2 + 2*(y2 - z4_hat)"])
    assert same(observer.dynamics.h, ["z1_hat + z4_hat", "z3_hat + z4_hat**2/2", "z4_hat"])
    assert symobs.parse(str(observer)) == observer.dynamics


@pytest.mark.parametrize("seed", range(30))
def test_any_real_set_of_poles_is_placed(seed):
    generator = random.Random(seed)
    chains = [generator.randint(0, 4) for _ in range(3)] + [1]
    pairs = generator.randint(sum(chains) // 4, sum(chains) // 2)
    poles = [sp.Integer(-generator.randint(1, 3)) for _ in range(sum(chains) - 2 * pairs)]
    poles += [-1 - pair % 2 + sign * sp.I / 2 for pair in range(pairs) for sign in (1, -1)]
    generator.shuffle(poles)
    a, c = chain_matrices(chains)
    gain = chain_gain(chains, poles)
    assert not gain.has(sp.I)
    assert (a - gain * c).eigenvals() == {pole: poles.count(pole) for pole in poles}


def test_poles_may_be_symbolic_or_floats():
    system = model("params w|x1' = x2|x2' = 0|output y = x1")
    assert same(list(symobs.design(system, poles="-w + 2j*w, -w - 2j*w").gain), ["5*w**2", "2*w"])
    assert list(symobs.design(system, poles=[-0.1, -0.2]).gain) == [expr("1/50"), expr("3/10")]


def test_poles_for_the_plant_alone_are_filled_up():
    observer = symobs.design(example("jo-4-1"), "extension", poles=[-1, -4 + 1j, -4 - 1j])
    assert observer.poles[-1] == -4
    assert "-4 fills the extra poles" in observer.notes[0]


def test_poles_that_do_not_decay_get_a_warning():
    assert "will not converge" in symobs.design(example("van-der-pol"), poles=[1, -1]).notes[0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"poles": [-1]}, "needs 3 poles"),
        ({"method": "extension", "poles": [-1]}, "needs 4 poles"),
        ({"poles": [-1, -2, -3, -1 + 1j]}, "Add -1-1j"),
        ({"poles": "-1, -2, -3, -x1"}, "depends on 'x1'"),
        ({"method": "extention"}, "Did you mean 'extension'"),
        ({"method": "normal-form", "orders": [1, 0]}, "has no filters"),
        ({"time_limit": -1}, "positive"),
    ],
)
def test_bad_requests(arguments, words):
    with pytest.raises(symobs.InputError, match=words):
        symobs.design(example("jo-4-1"), **arguments)


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("jo-4-1", {"method": "normal-form"}, "Condition 2 fails"),
        ("jo-4-1", {"orders": [0, 1]}, r"orders \(0, 1\)"),
        ("cubic-damping", {"method": "extension"}, "Condition 3 fails"),
        ("choe-2", {"method": "extension"}, "sampled"),
        ("choi-nam", {"method": "time-scaling"}, "discrete"),
    ],
)
def test_a_missing_design_carries_its_evidence(name, arguments, words):
    with pytest.raises(symobs.DesignError, match=words) as caught:
        symobs.design(example(name), **arguments)
    assert "The system" in symobs.derive(caught.value.evidence)


def test_the_design_follows_the_given_values():
    with pytest.raises(symobs.DesignError, match="given values a = 0"):
        symobs.design(model("params a = 0|x1' = a*x2|x2' = -x1|output y = x1"))
    observer = symobs.design(model("params c = 0|x1' = x2|x2' = -c*x2^3|output y = x1"))
    assert observer.plant.f[1] == 0
    with pytest.raises(symobs.InputError, match="designed for c = 0"):
        symobs.simulate(observer, values={"c": 1})


@pytest.mark.parametrize("chains", [(3,), (5,), (2, 2), (3, 1)], ids=str)
def test_a_disguise_is_inverted_in_closed_form(chains):
    generator = random.Random(str(chains))
    observer = symobs.design(disguised(generator, random_normal_form(generator, chains)))
    images = dict(zip(observer.form.coordinates, observer.form.transformation, strict=True))
    assert [sp.expand(item.xreplace(images)) for item in observer.inverse] == list(observer.plant.states)


def test_a_branch_is_an_inverse_only_where_the_assumptions_say_so():
    text = "x1' = x2^2|x2' = -x1/(2*x2)|output y = x1"
    assert symobs.design(model(text)).inverse is None
    assert symobs.design(model(f"{text}|assume x2 < 0")).inverse is None
    assert same(symobs.design(model(f"{text}|assume x2 > 0")).inverse, ["z2", "sqrt(z1)"])


def test_an_odd_root_inverts_an_odd_power():
    assert same(symobs.design(model("x1' = x2^3|x2' = -x2/3|output y = x1")).inverse, ["z2", "(z1 - z2)**(1/3)"])


def test_the_given_values_can_spare_a_filter():
    system = model("params a = 0|x1' = x2|x2' = 0|x3' = a*x2|output y1 = x3, y2 = x1")
    assert symobs.design(system).orders == (0, 0)
    assert symobs.design(system.with_values({"a": 1}), "extension").orders == (1, 0)


def test_default_poles_match_a_fast_plant():
    observer = symobs.design(model("x1' = x2|x2' = -4e8*x1|output y = x1"))
    assert observer.poles == (-20_000, -30_000)


def test_poles_from_floats_are_paired():
    poles = [cmath.exp(1j * math.pi * k / 4) for k in (3, 5)]
    assert poles[0] != poles[1].conjugate()
    gain = symobs.design(example("van-der-pol"), poles=poles).gain
    assert [float(entry) for entry in gain] == pytest.approx([1, math.sqrt(2)])


def test_a_value_that_divides_by_zero_is_named():
    with pytest.raises(symobs.InputError, match="x/J has no finite real value for J = 0"):
        symobs.design(model("params J = 0|x' = x/J|output y = x"))
