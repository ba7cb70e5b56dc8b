"""Bounds that are proved by intervals hold at every sampled point, and tight ones are found."""

import random

import numpy as np
import pytest
import sympy as sp

from symobs.algebra.intervals import Ranges
from symobs.algebra.subdivision import is_at_most, is_continuous

x, y = sp.symbols("x y")
_UNARY = [sp.sin, sp.cos, sp.tanh, sp.atan, sp.Abs, sp.sign, lambda a: a**2, lambda a: a**3, lambda a: sp.exp(-(a**2))]
_UNARY += [lambda a: 1 / (1 + a**2), lambda a: sp.sqrt(1 + a**2), lambda a: sp.log(2 + sp.sin(a)), lambda a: a / 3 - 1]
_BINARY = [sp.Add, sp.Mul, sp.Max, sp.Min, lambda a, b: a - b]


def _random_function(generator, depth):
    if not depth:
        return generator.choice([x, y])
    if generator.random() < 0.5:
        return generator.choice(_UNARY)(_random_function(generator, depth - 1))
    return generator.choice(_BINARY)(*(_random_function(generator, depth - 1) for _ in range(2)))


@pytest.mark.parametrize("seed", range(30))
def test_no_sample_leaves_the_interval_and_no_false_bound_is_proved(seed):
    generator = random.Random(seed)
    function = _random_function(generator, 3)
    box = {s: (low := generator.randint(-8, 4), low + generator.randint(1, 6)) for s in (x, y)}
    values = sp.lambdify((x, y), function, "numpy")(*np.meshgrid(*(np.linspace(*box[s], 60) for s in (x, y))))
    low, high = Ranges({s: tuple(map(float, ends)) for s, ends in box.items()}).of(function)
    slack = 1e-12 * (1 + np.abs(values).max())
    assert low - slack <= np.min(values) <= np.max(values) <= high + slack
    exact = {s: tuple(map(sp.S, ends)) for s, ends in box.items()}
    assert not is_at_most(function, sp.Rational(float(np.max(values) - 1000 * slack)), exact, 3000)


@pytest.mark.parametrize(
    ("function", "greatest", "box"),
    [
        (sp.sin(x) * sp.cos(x), sp.S.Half, {}),
        (x / (1 + x**2), sp.S.Half, {}),
        (x * (1 - x) * y, sp.S.Half, {x: (sp.S.Zero, sp.S.One), y: (sp.S.One, sp.S(2))}),
        (sp.exp(-(10**6) * (x - sp.Rational(1, 3)) ** 2), sp.S.One, {x: (sp.S(-9), sp.S(9))}),
    ],
)
def test_a_bound_within_one_per_cent_is_decided(function, greatest, box):
    assert is_at_most(function, greatest * 101 / 100, box)
    assert not is_at_most(function, greatest * 99 / 100, box)


def test_a_pole_and_a_root_of_a_negative_number_are_seen():
    assert is_continuous(1 / (x**2 - x + 1), {x: (sp.S(-5), sp.S(5))})
    assert not is_continuous(1 / (x**2 - 2), {x: (sp.S(-5), sp.S(5))})
    assert not is_continuous(sp.tan(x), {x: (sp.S.One, sp.S(2))})
    assert not is_continuous(sp.sqrt(x - y), {x: (sp.S.One, sp.S(2)), y: (sp.S.Zero, sp.Rational(11, 10))})
