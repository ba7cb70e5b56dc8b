"""Choices of fewer outputs than the model has: a subset, or one angle for a sine and a cosine sensor."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.field import Field
from symobs.algebra.linear import Echelon
from symobs.analysis.derivation import Equation, Item, say, series
from symobs.analysis.normal_form.decision import NormalForm, decide, result_of
from symobs.analysis.normal_form.search import Search
from symobs.analysis.normal_form.subsets import smaller_sets
from symobs.analysis.output_transformation.result import OutputTransformation, transformation_result
from symobs.analysis.output_transformation.sensors import paired_waves
from symobs.analysis.output_transformation.single import Quadrature
from symobs.errors import UndecidedError
from symobs.model.names import Names
from symobs.model.system import FrozenMapping, System, all_symbols


@dataclass(frozen=True)
class Choice:
    """`part` is the `whole` system with the outputs numbered `used`, of which some may have become `angles`.

    Each of those has its name, its sine and its cosine in the real outputs, and its formula in the state.
    """

    whole: System
    part: System
    used: tuple[int, ...]
    angles: tuple[tuple[sp.Symbol, sp.Expr, sp.Expr, sp.Expr], ...] = ()

    @property
    def is_largest(self) -> bool:
        """Whether the other outputs are functions of these."""
        return _rank(self.part) == _rank(self.whole)

    def plain_form(self) -> NormalForm | None:
        """None if these outputs depend on one another, or miss a part of the state."""
        quick = Search(self.part, quick=True)
        quick.run()
        if quick.increments and (sum(quick.increments) < len(self.part.states) or quick.increments[0] < len(self.used)):
            return None
        return result_of(*decide(self.part, []), timed_out=False)

    def lifted(self, found: OutputTransformation) -> OutputTransformation:
        """The result for the part, as one for the whole system."""
        readings = {name: sp.atan2(sine, cosine) for name, sine, cosine, _ in self.angles}
        items: list[Item] = [say("The form can do with the outputs ", series(self.part.outputs), ". ")]
        items += [say("A sine and a cosine give their angle on the whole circle:")] * bool(readings)
        items += [Equation(name, reading) for name, reading in readings.items()]
        signals = [sp.Eq(y, readings[y], evaluate=False) if y in readings else y for y in self.part.outputs]
        is_plain = found.psi == tuple(self.part.outputs) and found.form is not None
        statement = say("From ", series(signals), " alone: ", found.form.statement if is_plain else found.statement)  # type: ignore[union-attr]
        steps = (found.form.derivation if is_plain and found.form is not None else found.derivation).steps[1:]
        later = [dataclasses.replace(step, is_part=True) for step in steps]
        if later and not is_plain:
            items += later.pop(0).items
        form, quadrature = found.form, found.quadrature
        if form is not None and not is_plain:
            form = dataclasses.replace(form, injection=tuple(item.xreplace(readings) for item in form.injection))
        if isinstance(quadrature, Quadrature):
            reading, (output,) = quadrature.reading.xreplace(readings), self.part.outputs
            quadrature = dataclasses.replace(quadrature, reading=reading, output=output)
        elif quadrature is not None:
            quadrature = dataclasses.replace(
                quadrature, readings=tuple(y.xreplace(readings) for y in quadrature.readings)
            )
        orders = dict(zip(self.used, found.orders or (), strict=False))
        return transformation_result(
            self.whole,
            found.verdict,
            statement,
            items,
            later,
            psi=found.psi and tuple(item.xreplace(readings) for item in found.psi),
            kappa=found.kappa,
            orders=found.orders and tuple(orders.get(place, 0) for place in range(len(self.whole.h))),
            filters=FrozenMapping(found.filters),
            form=form,
            witness=found.witness,
            quadrature=quadrature,
            _angles=tuple(angle[1:] for angle in self.angles),
        )


def _rank(system: System) -> int | None:
    try:
        field = Field([*system.h, *system.states], Domain.of(system))
        return len(
            Echelon(field, len(system.states), [field.gradient(h, system.states) for h in field.vector(system.h)])
        )
    except UndecidedError:
        return None


def with_outputs(system: System, outputs: dict[sp.Symbol, sp.Expr]) -> System:
    """What was declared of the old outputs is dropped."""
    angles = {name: period for name, period in system.angles.items() if name not in system.outputs}
    return dataclasses.replace(
        system, h=list(outputs.values()), outputs=list(outputs), noise={}, sampling=None, angles=angles
    )


def subsets(system: System) -> Iterator[Choice]:
    for used in smaller_sets(system, len(system.h)):
        yield Choice(system, with_outputs(system, {system.outputs[j]: system.h[j] for j in used}), used)


def paired(system: System) -> Iterator[Choice]:
    """All the outputs with each pair as its angle, and then the subsets of those that hold an angle."""
    names, outputs, angles = Names(all_symbols(system)), dict(enumerate(zip(system.outputs, system.h, strict=True))), {}
    for first, second, sine, cosine, angle in paired_waves(system):
        outputs[first] = names.one("angle"), angle
        angles[first] = outputs[first][0], sine, cosine, angle
        del outputs[second]
    if not angles:
        return
    places = list(outputs)
    smaller = smaller_sets(with_outputs(system, dict(outputs.values())), len(places))
    for used in (tuple(places), *(tuple(places[j] for j in own) for own in smaller)):
        if own := tuple(angles[place] for place in used if place in angles):
            yield Choice(system, with_outputs(system, dict(outputs[place] for place in used)), used, own)
