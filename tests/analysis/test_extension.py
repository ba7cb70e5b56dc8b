import random

import pytest
import sympy as sp

import symobs
from tests.support import assert_is_normal_form, disguised, example, expr, model, same


def test_jo_4_1():
    extension = symobs.dynamic_extension(example("jo-4-1"))
    form, found = extension.form, extension.filter_conditions
    assert_is_normal_form(form)
    assert (extension.orders, form.chains) == ((1, 0), (2, 2))
    assert extension.filters == {expr("w1"): expr("x1 - w1")}
    assert same(form.transformation, ["x1 - x3", "w1", "x2 - x3**2/2", "x3"])
    assert same(form.injection, ["0", "v2 - v1", "0", "v2**2/2"])
    assert same(found.psi, [["x1"], ["x3", "x2"]])
    assert [list(tau) for tau in found.tau] == [[1, 0, 0], [0, 1, 0]]
    assert [[list(zeta) for zeta in row] for row in found.zeta] == [[[0], [-1]], [[0], [0]]]
    assert (found.condition_22.verdict, found.condition_23.verdict) == ("yes", "yes")


def test_jo_4_2():
    extension = symobs.dynamic_extension(example("jo-4-2"))
    form, found = extension.form, extension.filter_conditions
    assert_is_normal_form(form)
    assert (extension.orders, form.chains) == ((0, 2), (3, 3))
    assert list(extension.attempts) == [(1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
    assert same(form.transformation, ["x4", "x2", "x1", "x3 - x1*x2", "w1 + w2 - x1**2/2", "w2"])
    assert same(form.injection, ["v1**2", "0", "0", "0", "-v2", "v1**2/2 - 2*v2"])
    assert [list(tau) for tau in found.tau] == [[0, 0, 0, 1], [0, 0, 1, 0]]
    zeta = [[[0, 0], [0, 0], [expr("x1"), 0]], [[0, 0], [-1, 0], [-1, 1]]]
    assert [[list(entry) for entry in row] for row in found.zeta] == zeta
    assert (found.condition_22.verdict, found.condition_23.verdict) == ("yes", "yes")


@pytest.mark.parametrize(("name", "orders"), [("jo-4-1", (0, 1)), ("jo-4-2", (1, 1)), ("jo-4-2", (2, 0))])
def test_the_orders_that_fail(name, orders):
    extension = symobs.dynamic_extension(example(name), orders)
    assert (extension.verdict, extension.orders) == ("no", orders)
    assert any(sp.Matrix([extension.form.witness]))


@pytest.mark.parametrize(("name", "orders"), [("jo-4-1", (2, 1)), ("jo-4-2", (1, 3)), ("cubic-damping", (2,))])
def test_psi_and_zeta_describe_the_extended_system(name, orders):
    extension = symobs.dynamic_extension(example(name), orders)
    big, found, size = extension.form.system, extension.filter_conditions, len(extension.system.states)
    at_rest = dict.fromkeys(big.states[size:], 0)
    for reading, order, psi in zip(big.h, orders, found.psi, strict=True):
        derivatives = [symobs.lie_derivative(reading, big.f, big.states, order + k) for k in range(len(psi))]
        assert same([item.subs(at_rest) for item in derivatives], psi)
    for tau, zetas in zip(found.tau, found.zeta, strict=True):
        start = [*tau, *at_rest.values()]
        assert all(same(symobs.ad(big.f, start, big.states, k)[size:], list(zeta)) for k, zeta in enumerate(zetas))


def test_condition_23_is_only_sufficient():
    """Here (∂ζ/∂x) ad τ is symmetric, but not zero."""
    text = (
        "a1' = a2|a2' = a3|a3' = 0|b1' = b2|b2' = b3|b3' = 0|c' = a3*b1 + 2*a2*b2 + a1*b3"
        "|output y1 = a1, y2 = b1, y3 = c"
    )
    extension = symobs.dynamic_extension(model(text))
    assert_is_normal_form(extension.form)
    assert extension.orders == (0, 0, 2)
    assert (extension.filter_conditions.condition_22.verdict, extension.filter_conditions.condition_23.verdict) == (
        "yes",
        "no",
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_disguise_does_not_change_the_orders(seed):
    extension = symobs.dynamic_extension(disguised(random.Random(seed), example("jo-4-1")))
    assert_is_normal_form(extension.form)
    assert extension.orders == (1, 0)


def test_fewer_filters_than_it_takes_to_level_the_indices():
    extension = symobs.dynamic_extension(model("x1' = x2|x2' = x3|x3' = x2*x4|x4' = x2|output y1 = x1, y2 = x4"))
    assert_is_normal_form(extension.form)
    assert (extension.orders, extension.form.chains) == ((1, 0), (2, 3))


def test_new_names_avoid_the_users():
    extension = symobs.dynamic_extension(model("w1' = v1|v1' = v1*z1|z1' = v1|output y1 = w1, y2 = z1"))
    assert_is_normal_form(extension.form)
    names = [*extension.filters, *extension.form.coordinates, *extension.form.system.outputs]
    assert not {"w", "v", "z"} & {name.name.rstrip("1234") for name in names}


def test_a_failed_search_is_no_proof():
    extension = symobs.dynamic_extension(example("jo-4-2"), max_filters=1)
    assert (extension.verdict, extension.orders) == ("undecided", None)
    assert "up to 1 filter" in extension.reason


@pytest.mark.parametrize("name", ["cubic-damping", "lotka-volterra", "sir-decimal"])
def test_filters_cannot_help_one_output(name):
    assert symobs.dynamic_extension(example(name)).verdict == "no"
    assert {symobs.dynamic_extension(example(name), [order]).verdict for order in (1, 2, 3)} == {"no"}


def test_filters_are_preferred_to_a_form_that_leaves_an_output_out_at_a_price():
    text = "a1' = a2|a2' = 0|b1' = b2|b2' = 0|c' = a2*b1 + a1*b2|output y1 = a1, y2 = b1, y3 = c|initial a1 = 1, b2 = 1"
    observer = symobs.design(model(text))
    assert observer.method != "normal-form" and observer.region == ()


def test_a_plain_form_needs_no_filter():
    check = symobs.check(example("van-der-pol"))
    assert (check.dynamic_extension.verdict, check.dynamic_extension.orders) == ("yes", (0,))
    assert check.methods == (
        "normal-form",
        "extension",
        "output-transformation",
        "time-scaling",
        "high-gain",
        "ekf",
        "state-affine",
        "lmi",
    )


@pytest.mark.parametrize("orders", [[1], [1, -1], [1, 0.5], "10"])
def test_bad_orders_are_refused(orders):
    with pytest.raises(symobs.InputError, match="one for each output"):
        symobs.dynamic_extension(example("jo-4-1"), orders)
