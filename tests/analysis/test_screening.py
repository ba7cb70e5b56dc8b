"""Refutation at a random point, against the symbolic conditions."""

import dataclasses
import random

import pytest
import sympy as sp

import symobs
from symobs.analysis.normal_form import search
from tests.support import disguised, example, model, random_normal_form


@pytest.fixture
def numbers_only(monkeypatch):
    return lambda: monkeypatch.setattr(search, "_TERMS_BEFORE_SCREENING", 0)


@pytest.mark.parametrize(
    "system",
    [
        *(dataclasses.replace(example(name), at={}, values={}) for name in ("cubic-damping", "rossler", "jo-4-2")),
        model("x1' = sin(x2)*t|x2' = x3*exp(x1)|x3' = sqrt(1 + x2^2)|output y = x1"),
        model("inputs u|x1' = x2 + u|x2' = x3|x3' = x3^2*x1|x4' = x1|output y1 = x1, y2 = x4"),
    ],
    ids=range(5),
)
def test_the_numeric_bracket_is_the_symbolic_one(system, numbers_only):
    exact = symobs.normal_form(system).conditions[2]
    numbers_only()
    found = symobs.normal_form(system).conditions[2]
    assert (found.verdict, exact.verdict, exact.point) == ("no", "no", None)
    point = dict.fromkeys(exact.witness.free_symbols, sp.S.One) | dict(found.point)
    assert [float(v) for v in found.witness] == pytest.approx([float(v) for v in exact.witness.subs(point)], rel=1e-5)


def test_low_rank_and_ties_are_found_too(numbers_only):
    numbers_only()
    low, tied = (symobs.normal_form(example(name)).conditions for name in ("sir-decimal", "jo-4-1"))
    assert (low[0].verdict, [float(v) for v in low[0].witness]) == ("no", [0, 0, 1])
    assert (tied[1].verdict, [float(v) for v in tied[1].witness]) == ("no", [1])
    assert low[0].point and tied[1].point


@pytest.mark.parametrize("chains", [(4,), (2, 2), (3, 2), (3, 3, 1)], ids=str)
def test_a_normal_form_is_never_refuted(chains, numbers_only):
    generator = random.Random(str(chains))
    system = disguised(generator, random_normal_form(generator, chains, wrap=[sp.sin, sp.exp]))
    numbers_only()
    assert symobs.normal_form(system).verdict == "yes"


@pytest.mark.parametrize("name", ["cart-pole", "siwr"])
def test_models_whose_brackets_are_too_large(published_models, name):
    form = symobs.normal_form(symobs.load(published_models / f"{name}.sys"))
    assert form.verdict == "no"
    assert any(form.witness)
