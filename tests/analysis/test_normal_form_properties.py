"""Build a system with a known answer, disguise it, and recover the answer."""

import dataclasses
import itertools
import random

import pytest
import sympy as sp

import symobs
from tests.support import T, assert_is_normal_form, disguised, example, model, polynomial, random_normal_form

U, A = sp.symbols("u a")
CHAINS = [
    *[(1,), (2,), (3,), (6,)],
    *[(1, 1), (2, 2), (3, 3), (2, 1), (1, 3), (3, 2), (4, 2), (4, 1)],
    *[(2, 2, 2), (2, 1, 1), (1, 2, 2), (3, 2, 1), (3, 2, 2), (4, 2, 1)],
]


@pytest.mark.parametrize("extras", [(), (U, A), (T,)], ids=["plain", "input and parameter", "time"])
@pytest.mark.parametrize("chains", CHAINS, ids=str)
def test_disguised_normal_forms_are_recovered(chains, extras):
    generator = random.Random(f"{chains}{extras}")
    plant = random_normal_form(generator, chains, extras)
    form = symobs.normal_form(disguised(generator, plant, extras=[symbol for symbol in extras if symbol != U]))
    assert_is_normal_form(form)
    assert form.chains == chains


@pytest.mark.parametrize("chains", [(2,), (4,), (2, 2), (2, 1), (3, 2), (1, 2, 2)], ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_so_are_those_with_sines_and_exponentials(chains, seed):
    generator, wrap = random.Random(f"{chains}{seed}"), [sp.sin, sp.exp]
    form = symobs.normal_form(disguised(generator, random_normal_form(generator, chains, wrap=wrap), wrap=wrap))
    assert_is_normal_form(form)
    assert form.chains == chains


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "text",
    [
        *(str(dataclasses.replace(example(name), at={})) for name in ("cubic-damping", "jo-4-1", "jo-4-2", "rossler")),
        "x1' = x2|x2' = x3|x3' = x5^3|x4' = x5|x5' = 0|output y1 = x1, y2 = x4",
        "x1' = x2|x2' = x3|x3' = x1*x5|x4' = x5|x5' = 0|output y1 = x1, y2 = x4",
        "inputs u|x1' = x2 + u*x2|x2' = -x1|output y = x1",
    ],
    ids=range(7),
)
def test_a_no_survives_disguise(text, seed):
    system = model(text)
    before, after = (symobs.normal_form(item) for item in (system, disguised(random.Random(seed), system)))
    assert before.verdict == after.verdict == "no"
    assert [c.verdict for c in before.conditions] == [c.verdict for c in after.conditions]


def _ansatz_succeeds(system, chains, degree):
    """Solve L_f^k h = Σ L_f^(s−1) γ_s(h) for polynomial γ by plain linear algebra."""
    ring, *x = sp.ring(system.states, sp.QQ)
    f, h = [ring(item) for item in system.f], [ring(item) for item in system.h]

    def derivatives(function, count):
        for _ in range(count):
            yield function
            function = sum((function.diff(state) * rate for state, rate in zip(x, f, strict=True)), ring(0))

    products = itertools.combinations_with_replacement([ring(1), *h], degree)
    monomials = [ring.mul(*product) for product in products]
    for reading, length in zip(h, chains, strict=True):
        columns = [item for monomial in monomials for item in derivatives(monomial, length)]
        columns.append(list(derivatives(reading, length + 1))[-1])
        keys = sorted({key for column in columns for key in column})
        matrix = sp.Matrix([[column.get(key, 0) for column in columns] for key in keys]).to_DM()
        if len(columns) - 1 in matrix.to_field().rref()[1]:
            return False
    return True


@pytest.mark.parametrize("chains", [(2, 1), (3, 1), (3, 2), (4, 2), (3, 2, 1)], ids=str)
def test_unequal_chains_agree_with_an_ansatz(chains):
    """Random terms in y and its derivatives give a form in some cases, and none in others."""
    generator, verdicts = random.Random(str(chains)), []
    x = sp.symbols(f"x1:{sum(chains) + 1}")
    starts = [0, *itertools.accumulate(chains)]
    for _ in range(12):
        f = [*x[1:], None]
        for start, length in zip(starts, chains, strict=False):
            known = [
                x[other + order] for other, k in zip(starts, chains, strict=False) for order in range(min(k, length))
            ]
            f[start + length - 1] = polynomial(generator, known + known[1:2], degree=min(length + 1, 3), terms=1)
        system = symobs.System(x, f, [x[start] for start in starts[:-1]])
        form = symobs.normal_form(system)
        assert form.verdict == ("yes" if _ansatz_succeeds(system, chains, degree=7) else "no"), str(system)
        verdicts.append(form.verdict)
    assert set(verdicts) == {"yes", "no"}
