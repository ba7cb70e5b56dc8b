"""A regular matrix M(y) with ∂M/∂y_i = M G_i, in closed form, for matrices G_i that are compatible.

The equations are solved for one variable after another. Once P solves the first, M = K P leaves equations of the same
kind for K, in the other variables.
"""

from __future__ import annotations

import contextlib
import graphlib
import itertools
from collections.abc import Mapping, Sequence

import sympy as sp

from symobs.algebra.domain import value_at
from symobs.algebra.field import Field, Vector
from symobs.algebra.linear import Echelon, dual_vectors, unit
from symobs.algebra.ring import Fraction
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.output_transformation.integrals import (
    exponential_of_integral,
    integral,
    is_hopeless,
    point_of_interest,
)
from symobs.errors import UndecidedError

Square = list[Vector]

_MOST_ORDERS = 6
_UNSOLVED = "The equations for the Jacobian of ψ have no closed solution that was found."


def product(field: Field, left: Square, right: Square) -> Square:
    return [[field.ring.dot(row, column) for column in zip(*right, strict=True)] for row in left]


def _mixed(field: Field, *terms: tuple[Fraction, Square]) -> Square:
    size = range(len(terms[0][1]))
    return [[field.ring.total(weight * matrix[i][j] for weight, matrix in terms) for j in size] for i in size]


def _identity(field: Field, size: int) -> Square:
    return [unit(field, size, place) for place in range(size)]


def _is_zero(field: Field, matrix: Square) -> bool:
    return field.all_zero(itertools.chain(*matrix))


def _defect(field: Field, frame: Square, slope: Square, variable: sp.Symbol) -> Square:
    """M G − ∂M/∂y."""
    rates = [[field.partial(entry, variable) for entry in row] for row in frame]
    return _mixed(field, (field.one, product(field, frame, slope)), (-field.one, rates))


def flat_frame(plant: Plant, slopes: Mapping[sp.Symbol, Square], size: int) -> Square:
    """It is checked by substitution. Raises UndecidedError where none is found."""
    field = plant.field
    for order in itertools.islice(itertools.permutations(slopes), _MOST_ORDERS):
        with contextlib.suppress(UndecidedError, ZeroDivisionError):
            frame, left = _identity(field, size), dict(slopes)
            for variable in order:
                step = _fundamental(plant, left.pop(variable), variable)
                inverse = [list(row) for row in zip(*dual_vectors(field, step, range(size)), strict=True)]
                left = {y: product(field, _defect(field, step, slope, y), inverse) for y, slope in left.items()}
                frame = product(field, step, frame)
            if all(_is_zero(field, _defect(field, frame, slope, y)) for y, slope in slopes.items()):
                return frame
    raise UndecidedError(_UNSOLVED)


def _fundamental(plant: Plant, slope: Square, variable: sp.Symbol) -> Square:
    field, places = plant.field, range(len(slope))
    needs = {j: [a for a in places if a != j and not field.is_zero(slope[a][j])] for j in places}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError:
        return _by_exponential(plant, slope, variable)
    factors = [exponential_of_integral(plant, slope[j][j], variable) for j in places]
    rows = [[field.zero for _ in places] for _ in places]
    for (start, row), j in itertools.product(enumerate(rows), order):
        drive = field.ring.total(row[a] * slope[a][j] for a in needs[j])
        row[j] = factors[j] if j == start else _driven(plant, slope[j][j], factors[j], drive, variable)
    return rows


def _driven(plant: Plant, rate: Fraction, factor: Fraction, drive: Fraction, variable: sp.Symbol) -> Fraction:
    """A solution of w′ = rate · w + drive, where `factor` solves it without the drive."""
    field = plant.field
    if field.is_zero(drive):
        return field.zero
    if (found := _by_ansatz(field, rate, drive, variable)) is not None:
        return found
    if is_hopeless(field.expression(drive / factor), variable) or not (
        area := integral(plant, drive / factor, variable)
    ):
        raise UndecidedError(_UNSOLVED)
    return factor * area


def _by_ansatz(field: Field, rate: Fraction, drive: Fraction, variable: sp.Symbol) -> Fraction | None:
    """A polynomial of degree 2 in the variable and its functions. It spares an integral with a root."""
    ring = field.ring
    parts = [ring.generator(i) for i in rate.generators | drive.generators if variable in field.generators[i].symbols]
    indices = {i for part in parts for item in (part, field.partial(part, variable)) for i in item.generators}
    varying = sorted(index for index in indices if variable in field.generators[index].symbols)
    pairs = itertools.combinations_with_replacement([field.one, *map(ring.generator, varying)], 2)
    terms = [first * second for first, second in pairs]
    columns = [*(field.partial(term, variable) - rate * term for term in terms), drive]
    common = ring.common_denominator(columns)
    moving = {index for index, generator in enumerate(field.generators) if variable in generator.symbols}
    tables = [ring.collected((column * common).numerator, moving) if column else {} for column in columns]
    keys = dict.fromkeys(key for table in tables for key in table)
    rows = Echelon(field, len(terms), [[table.get(key, field.zero) for table in tables] for key in keys])
    found = ring.dot(rows.solution(len(terms)), terms)
    return found if field.is_zero(field.partial(found, variable) - rate * found - drive) else None


def _by_exponential(plant: Plant, slope: Square, variable: sp.Symbol) -> Square:
    """For G = a(y) I + b(y) C, where C is constant and either C² or C³ is a multiple of C."""
    field, size = plant.field, len(slope)
    identity, mean = _identity(field, size), field.ring.total(slope[i][i] for i in range(size))
    for shift in (field.zero, mean * field.ring.constant(1, size)):
        rest = _mixed(field, (field.one, slope), (-shift, identity))
        i, j = next((i, j) for i in range(size) for j in range(size) if not field.is_zero(rest[i][j]))
        c = _mixed(field, (field.one / rest[i][j], rest))
        if not field.all_zero(field.partial(entry, variable) for row in c for entry in row):
            continue
        powers = [identity, c, product(field, c, c)]
        if (weights := _weights(plant, powers, (i, j), rest[i][j], variable)) is not None:
            scale = exponential_of_integral(plant, shift, variable)
            return _mixed(field, *((scale * weight, power) for weight, power in zip(weights, powers, strict=True)))
    raise UndecidedError(_UNSOLVED)


def _weights(
    plant: Plant, powers: Sequence[Square], place: tuple[int, int], speed: Fraction, variable: sp.Symbol
) -> Vector | None:
    """Those of I, C and C² in the exponential of C ∫ speed. The entry of C at `place` is 1."""
    field, (_, c, square), (i, j) = plant.field, powers, place
    cube = product(field, square, c)
    if not field.is_zero(square[i][j]) and _is_zero(field, _mixed(field, (field.one, square), (-square[i][j], c))):
        growth = exponential_of_integral(plant, speed * square[i][j], variable)
        return [field.one, (growth - field.one) / square[i][j], field.zero]
    if not _is_zero(field, _mixed(field, (field.one, cube), (-cube[i][j], c))):
        return None
    if (angle := integral(plant, speed, variable)) is None:
        return None
    if field.is_zero(cube[i][j]):
        return [field.one, angle, angle * angle * field.ring.constant(1, 2)]
    ratio = field.expression(cube[i][j])
    is_turning = value_at(ratio, point_of_interest(plant)) < 0
    # Either root serves, so the one without an abs is taken.
    root = sp.powdenest(sp.sqrt(sp.factor(-ratio if is_turning else ratio)), force=True)
    sine, cosine = (wave(root * field.expression(angle)) for wave in ((sp.sinh, sp.cosh), (sp.sin, sp.cos))[is_turning])
    return field.vector([sp.S.One, sine / root, (cosine - 1) / ratio])
