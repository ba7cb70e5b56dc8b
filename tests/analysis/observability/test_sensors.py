import dataclasses
import itertools
import random

import pytest
import sympy as sp

import symobs
from symobs.analysis.observability import sensors
from tests.support import example, model, polynomial


def _serves(system, added, unknown=None):
    return symobs.observability(dataclasses.replace(system, h=[*system.h, *added], outputs=()), unknown).is_observable


@pytest.mark.parametrize("seed", range(15))
def test_random_systems_agree_with_trying_every_set(seed):
    generator, x = random.Random(seed), sp.symbols("x1:7")
    f = [polynomial(generator, x, degree=1 + seed % 2, terms=generator.randint(0, 1)) for _ in x]
    system = symobs.System(x, f, x[: seed % 2], sample_time=1 if seed % 5 == 0 else None)
    by_size = ([c for c in itertools.combinations(x, size) if _serves(system, c)] for size in range(7))
    result = symobs.sensors(system)
    assert set(result.sets) == {tuple(state.name for state in chosen) for chosen in next(filter(None, by_size))}
    assert result.minimal and result.complete


def test_the_greedy_choice_is_not_taken_for_the_smallest():
    """The widest sensor covers four of six constants, but the two narrow ones suffice without it."""
    system = model("|".join(f"x{i}' = 0" for i in range(6)))
    wide, left, right = "x0 + t*x1 + t^2*x3 + t^3*x4", "x0 + t*x1 + t^2*x2", "x3 + t*x4 + t^2*x5"
    result = symobs.sensors(system, candidates=[wide, left, right, "x2", "x5"])
    assert [len(names) for names in result.sets] == [2]


def test_targets_need_fewer_sensors():
    system = model("params beta, gamma|S' = -beta*S*I|I' = beta*S*I - gamma*I|R' = gamma*I")
    assert symobs.sensors(system, "all").sets == (("R",),)
    assert symobs.sensors(system, "all", targets="beta").sets == (("S",), ("I",), ("R",))


def test_nothing_to_add_and_nothing_that_helps():
    assert symobs.sensors(example("van-der-pol")).sets == ((),)
    assert symobs.sensors(model("params a, b|x' = (a + b)*x"), "all").sets == ()


def test_a_set_serves_on_every_side_of_a_switch():
    assert symobs.sensors(model("x1' = max(x2, 0)|x2' = x1")).sets == (("x2",),)


def test_given_values_can_call_for_more():
    result = symobs.sensors(model("params a = 0|x1' = a*x2|x2' = 0"))
    assert (result.sets, result.at_given_values.sets) == ((("x1",),), (("x1", "x2"),))


def test_a_long_list_is_cut_and_says_so():
    result = symobs.sensors(model("|".join(f"a{i}' = b{i}|b{i}' = -a{i}" for i in range(4))), max_sets=5)
    assert (len(result.sets), result.minimal, result.complete) == (5, True, False)


def test_a_search_that_is_cut_short_claims_no_minimality(monkeypatch):
    def endless(*_):
        while True:
            pass

    monkeypatch.setattr(sensors._Search, "_completions", endless)
    system = model("a' = b|b' = -a|c' = d|d' = -c")
    result = symobs.sensors(system, time_limit=2)
    assert result.timed_out and not result.minimal
    assert _serves(system, sp.symbols(result.sets[0]))
    assert "cut short" in str(result)


def test_published_models_are_mended(published_models):
    for name, size in (("seir-quarantine", 1), ("hiv-wodarz", 2), ("nf-kb", 2)):
        system = symobs.load(published_models / f"{name}.sys")
        result = symobs.sensors(system, "all")
        assert result.minimal
        assert {len(names) for names in result.sets} == {size}
        assert all(_serves(system, [sp.Symbol(item) for item in names], "all") for names in result.sets)


def test_measuring_an_output_twice_adds_nothing():
    system = model("inputs u|a[k+1] = c|b[k+1] = d|c[k+1] = 0|d[k+1] = 0|output y = a*u + b")
    assert symobs.sensors(system, candidates="y", targets="c").sets == ()


def test_a_side_that_no_state_has_needs_no_sensor():
    assert symobs.sensors(model("x' = -x|output y = x + max(-1, min(1, x))")).sets == ((),)
