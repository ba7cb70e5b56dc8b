"""Functions of the Taylor method that the C library has only for one number at a time. These work in vector lanes."""

from __future__ import annotations

import math

from symobs.compile.native.maths import binary_exponent, floor, power_of_two, unrolled

# π in three parts, of which the first two have 26 bits, so that their whole multiples are exact.
_PI = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)
# The Taylor coefficients in r². For |r| ≤ π/2, the next term is below 1e-18.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(12))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(12))


def rough_power(x: float, exponent: float) -> float:
    """A positive x to a small exponent, within a hundredth."""
    whole = binary_exponent(x)
    rest = x * power_of_two(-whole) - 1
    logarithm = exponent * (whole + rest * (1.3466 - 0.3466 * rest))
    whole = floor(logarithm)
    rest = logarithm - whole
    return power_of_two(whole) * (1 + rest * (0.6565 + 0.3435 * rest))


def sine(x: float) -> float:
    turns = floor(x * (1 / math.pi) + 0.5)
    r = _reduced(x, turns)
    return _parity(turns) * (r + r * _tail(_SINE, r * r))


def cosine(x: float) -> float:
    turns = floor(x * (1 / math.pi) + 0.5)
    r = _reduced(x, turns)
    return _parity(turns) * (1 + _tail(_COSINE, r * r))


def _reduced(x: float, turns: float) -> float:
    return x - turns * _PI[0] - turns * _PI[1] - turns * _PI[2]


def _parity(turns: float) -> float:
    return 1 - 2 * (turns - 2 * floor(turns * 0.5))


def _tail(coefficients: tuple[float, ...], z: float) -> float:
    """All terms but the first, in threes, so that few operations wait for each other."""
    square = z * z
    total = coefficients[10] + coefficients[11] * z
    for k in unrolled(7, 0, -3):
        total = total * (square * z) + (coefficients[k] + coefficients[k + 1] * z + coefficients[k + 2] * square)
    return total * z
