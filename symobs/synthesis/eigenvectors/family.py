"""All the gains that place given poles, with their free parameters."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symobs.algebra.domain import Domain, nonzero
from symobs.algebra.matrices import ExactMatrix, in_one_field
from symobs.analysis.derivation import Derivation, Item, Step, Verbatim, named, provided, say, series
from symobs.analysis.linear.model import Matrix
from symobs.analysis.linear.poles import poles_replaced, real_and_paired
from symobs.analysis.model_step import titled
from symobs.core.options import ROUTE
from symobs.core.request import require_choice
from symobs.display import Displayed
from symobs.errors import UndecidedError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.functions import complex_parts
from symobs.model.names import Names, counted
from symobs.model.system import System, all_symbols, require_system
from symobs.model.validation import is_false, resolved_values, symbols_in
from symobs.model.writer import bindings_text
from symobs.synthesis.eigenvectors.jordan import Chain, all_structures
from symobs.synthesis.eigenvectors.subspaces import Spaces, Subspace, subspaces_step
from symobs.synthesis.linear import Setting, divisors
from symobs.synthesis.placement import Detectable, detectable, require_poles, wanted_polynomial
from symobs.synthesis.poles import chosen_poles


@dataclass(frozen=True, repr=False)
class GainFamily(Displayed):
    """For all real `parameters` that meet the `conditions`, `gain` places the `poles` with the Jordan `chains`.

    Every gain that does so is among them. `vectors` are its left eigenvectors, with the real and the imaginary part for
    a conjugate pair. Their lengths are parameters too, and cancel in the gain. Repeated poles can have other Jordan
    structures, whose families are the `others`. `subspaces` are the achievable eigenvectors of each pole, and
    `derivation` shows the working.
    """

    poles: tuple[sp.Expr, ...]
    chains: tuple[tuple[sp.Expr, int], ...]
    gain: Matrix
    parameters: tuple[sp.Symbol, ...]
    conditions: tuple[sp.Rel, ...]
    vectors: Matrix
    subspaces: tuple[Subspace, ...]
    others: tuple[GainFamily, ...]
    derivation: Derivation = dataclasses.field(compare=False)

    def __repr__(self) -> str:
        return f"<GainFamily with {counted(len(self.parameters), 'parameter')}>"

    def __str__(self) -> str:
        return "\n".join(map(str, self.derivation.summary))


def gain_family(
    system: System,
    poles: Sequence[Any] | str | None = None,
    route: str = "null",
    *,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> GainFamily:
    """L = Ψ⁻ᵀ Hᵀ, with each ψ a free combination in its achievable subspace.

    Parameters stay symbols, unless their values break a condition.
    """
    require_choice(ROUTE, route)
    plant = require_system(system) if poles is None else poles_replaced(require_system(system), poles)
    real_and_paired(plant.poles)
    return Deadline.of(time_limit).run("finding all the gains", lambda: _families(plant, route))


def _families(system: System, route: str) -> GainFamily:
    setting = Setting.of(system, False, None)
    setting.require_constant()
    family, values = _for_setting(setting, route), resolved_values(system)
    if not any(is_false(condition, values) for condition in family.conditions):
        return family
    used = symbols_in([setting.model.A, setting.model.C, system.poles])
    return _for_setting(setting.at_values({p: value for p, value in values.items() if p in used}), route)


def _for_setting(setting: Setting, route: str) -> GainFamily:
    system = setting.plant
    pair = detectable(setting, *in_one_field(Domain.of(system), setting.model.A, setting.model.C))
    poles, notes = chosen_poles(
        system, [p.xreplace(dict(setting.fixed_values)) for p in system.poles], [pair.split.rank], pair.modes
    )
    notes += [f"This holds for {bindings_text(setting.fixed_values)} alone."] * bool(setting.fixed_values)
    if not poles:
        raise setting.refusal("The outputs see no state, so there is no pole to place.")
    spaces = Spaces(pair.a, pair.c, route)
    subspaces = tuple(spaces.shown(pole) for pole in dict.fromkeys(poles))
    first, *others = (
        _family(setting, pair, spaces, poles, chains, subspaces) for chains in all_structures(poles, pair.split.indices)
    )
    remarks = [say(Verbatim(note)) for note in (*notes, *pair.notes)]
    if others:
        remarks.append(
            say(f"The repeated poles allow {counted(len(others), 'other Jordan structure')}, each with its own family.")
        )
    known = first.derivation
    steps = (
        *known.steps,
        *(dataclasses.replace(other.derivation.steps[-1], title="Another Jordan structure") for other in others),
    )
    return dataclasses.replace(
        first, others=tuple(others), derivation=Derivation(known.title, (*known.summary, *remarks), steps)
    )


def _family(
    setting: Setting,
    pair: Detectable,
    spaces: Spaces,
    poles: Sequence[sp.Expr],
    chains: Sequence[Chain],
    subspaces: tuple[Subspace, ...],
) -> GainFamily:
    system, field = setting.plant, spaces.field
    gain, free, vectors, weights, square = _general_gain(system, pair, spaces, chains)
    formula = gain.as_sympy()
    parameters = tuple(symbol for symbol in free if formula.has(symbol))
    regular = field.open_conditions([nonzero(field.expression(square.determinant()))]) if parameters else ()
    regular = tuple(condition for condition in regular if condition.has(*parameters))
    gaps = (complex_parts(one - other) for one, other in itertools.combinations(dict.fromkeys(poles), 2))
    apart = field.open_conditions(nonzero(x**2 + y**2) for x, y in gaps if (x**2 + y**2).free_symbols)
    conditions = tuple(dict.fromkeys((*regular, *apart, *divisors(system, [formula]), *pair.conditions)))
    _check_one_member(pair, poles, gain, parameters, conditions)

    others = [condition for condition in conditions if not condition.has(*parameters)]
    lengths = tuple((chain.pole, len(chain.places)) for chain in chains)
    blocks = series(say(f"{length} at ", pole) for pole, length in lengths if length > 1)
    summary = say(
        f"The gains that place the poles form a family with {counted(len(parameters), 'free parameter')}"
        if parameters
        else "One gain alone places the poles",
        *([", with Jordan chains of length ", blocks] if blocks.parts else []),
        *([", where the eigenvectors are independent"] if regular else []),
        *([" and " if regular else ", where ", provided(others)] if others else []),
        ".",
    )
    items: list[Item] = [
        summary,
        say(
            r" Take each $\psi_i$ as a free combination in its subspace. "
            r"A conjugate pair has a real and an imaginary part."
        ),
        *([named(r"\Psi", vectors.as_sympy()), named("H", weights.as_sympy())] if parameters else []),
        say(r"Then $\Psi^{\mathsf{T}} L = H^{\mathsf{T}}$ gives the gain, which was checked by substitution:"),
        named("L", formula),
    ]
    steps = (*setting.steps, subspaces_step(subspaces, spaces.route), Step("All the gains", tuple(items)))
    derivation = Derivation(titled("The gains for", system), (summary,), steps)
    return GainFamily(
        tuple(poles), lengths, formula, parameters, conditions, vectors.as_sympy(), subspaces, (), derivation
    )


def _general_gain(
    system: System, pair: Detectable, spaces: Spaces, chains: Sequence[Chain]
) -> tuple[ExactMatrix, list[sp.Symbol], ExactMatrix, ExactMatrix, ExactMatrix]:
    """The L with Ψᵀ L = Hᵀ, and its free symbols. Then Ψ, H, and the square part of Ψ that must be regular."""
    field, hidden = spaces.field, pair.split.hidden
    names, free = Names(all_symbols(system)), list[sp.Symbol]()

    def unknowns(rows: int, columns: int) -> ExactMatrix:
        made = [names.one(f"f{len(free) + place + 1}") for place in range(rows * columns)]
        free.extend(made)
        return ExactMatrix.of(field, sp.Matrix(rows, columns, made))

    parts = []
    for chain in chains:
        basis, weights = spaces.in_real_form(chain, hidden)
        shares = unknowns(basis.width, 1)
        parts.append((basis @ shares, weights @ shares))
    vectors, weights = spaces.assembled(chains, parts)
    pivots = pair.split.rows.T.independent_rows()
    square = vectors[pivots, :]
    gain = ExactMatrix.identity(field, vectors.height)[:, pivots] @ square.T.solve(weights.T)
    if not (vectors.T @ gain - weights.T).is_zero():
        raise UndecidedError("The family that was found failed its check.")
    unused = pair.c.T.null_space().T
    gain = (gain + hidden @ unknowns(hidden.width, gain.width)) @ spaces.spread + unknowns(
        gain.height, unused.height
    ) @ unused
    return gain, free, vectors, weights, square


def _check_one_member(
    pair: Detectable,
    poles: Sequence[sp.Expr],
    gain: ExactMatrix,
    parameters: Sequence[sp.Symbol],
    conditions: Sequence[sp.Rel],
) -> None:
    """Check one gain of the family by its characteristic polynomial, which knows nothing of eigenvectors."""
    field = gain.field
    for point in Domain(c for c in conditions if c.free_symbols <= set(parameters)).points(parameters):
        values = {symbol: field.convert(point[symbol]) for symbol in parameters}
        try:
            member = gain.mapped(lambda entry, at=values: field.substitute(entry, at))  # type: ignore[misc]
        except ZeroDivisionError:
            continue
        return require_poles(pair.a - member @ pair.c, [wanted_polynomial(field, poles), pair.split.hidden_polynomial])
    raise UndecidedError("No member of the family could be checked.")
