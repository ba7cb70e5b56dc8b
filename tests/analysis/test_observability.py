import pytest

import symobs
from tests.support import example, expr, model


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
