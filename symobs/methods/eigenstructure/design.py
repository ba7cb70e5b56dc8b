"""The identity observer whose eigenvectors are chosen, so that errors of the model and the sensors grow least."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra import polynomials
from symobs.algebra.domain import Domain, value_at
from symobs.algebra.matrices import ExactMatrix, decimals, in_one_field
from symobs.analysis.derivation import Item, Step, Text, Verbatim, about, named, say, series
from symobs.analysis.linear.model import Matrix, values_of
from symobs.analysis.linear.modes import root_values
from symobs.analysis.linear.poles import as_complex, pole_text
from symobs.analysis.linear.robustness import (
    RESOLVED_CONDITION,
    in_order,
    kappa,
    left_eigenvectors,
    pole_shift,
    rounded_poles,
)
from symobs.core.fact import Shown, keyed
from symobs.core.request import Task
from symobs.errors import InputError, UndecidedError
from symobs.methods.eigenstructure import desired
from symobs.methods.eigenstructure.explanation import CHOICES, robustness_step
from symobs.methods.luenberger.identity import full_order
from symobs.model.functions import substitute
from symobs.model.names import listed
from symobs.model.validation import resolved_values, symbols_in
from symobs.model.writer import number_text
from symobs.synthesis.eigenvectors import search
from symobs.synthesis.eigenvectors.jordan import Chain, chain_records, shortest
from symobs.synthesis.eigenvectors.subspaces import Spaces, gain_from, subspaces_step
from symobs.synthesis.linear import LinearObserver, Setting, filled, for_the_values, is_legible
from symobs.synthesis.placement import Detectable, detectable, placed, require_poles, wanted_polynomial
from symobs.synthesis.poles import chosen_poles
from symobs.threads import cached_property

_LARGEST_EXACT, _LARGEST_SHOWN = 12, 6
# A gain in floats must place the poles this well. Otherwise it is worked out exactly from its vectors.
_WELL_PLACED, _LOST = 1e-9, 1e-3


@dataclass(frozen=True, repr=False)
class EigenstructureObserver(LinearObserver):
    """`vectors` names how they were chosen. `chains` has each pole with the length of its Jordan chain.

    `eigenvectors` are the left ones, as columns of length 1: for the poles, then for the fixed modes. They are None
    where there is a Jordan block, or a parameter has no value.
    """

    vectors: str
    chains: tuple[tuple[sp.Expr, int], ...]
    eigenvectors: Any = field(compare=False)

    @cached_property
    def condition_number(self) -> float | None:
        if any(length > 1 for _, length in self.chains):
            return math.inf
        found = math.inf if self.eigenvectors is None else kappa(self.eigenvectors)
        return found if found < RESOLVED_CONDITION else super().condition_number

    def _left_eigenvectors(self, computed: Any) -> Any:
        return self.eigenvectors if self.eigenvectors is not None or self.condition_number == math.inf else computed

    def _facts(self) -> Iterator[Shown]:
        yield from super()._facts()
        if self.achieved_poles:
            figures = f"κ₂ = {self.condition_number:.5g} and ‖L‖₂ = {np.linalg.norm(self.gain_values, 2):.5g}"
            yield say(Verbatim(f"With the vectors '{self.vectors}', {figures}."))
            yield say(f"In doubles the gain gives the poles {', '.join(map(pole_text, self.achieved_poles))}.")
        vectors = None if self.eigenvectors is None else self.eigenvectors.astype(complex)
        yield from keyed(vectors=self.vectors, jordan_chains=chain_records(self.chains), eigenvectors=vectors)


@dataclass(frozen=True)
class _Found:
    """`vectors` are in real form: exact, in floats, or unknown. `numbers` is the gain where it was found in floats."""

    gain: ExactMatrix
    vectors: Any
    numbers: Any = None
    is_fallback: bool = False


def design(task: Task) -> EigenstructureObserver:
    setting, options = Setting.for_task(task), task.options
    setting.require_constant()
    wish = options.get("vectors", "measure" if "weights" in options else "optimal")
    choice = wish if isinstance(wish, str) else "given"
    for name, owner in (("weights", "measure"), ("gain_weight", "optimal")):
        if name in options and choice != owner:
            raise InputError(f"The option '{name}' goes with the vectors '{owner}' alone.")
    model, values = setting.model, resolved_values(setting.plant)
    is_forced = model.C.rows == 1 and choice in ("optimal", "singular")
    used = symbols_in([model.A, model.C, setting.plant.poles])
    poles = setting.plant.poles
    do_meet = len({pole.xreplace(values) for pole in poles}) < len(set(poles))
    if (choice in ("given", "measure") or is_forced) and not do_meet:
        return for_the_values(setting, lambda special: _designed(special, choice, options), [poles, wish])
    used |= symbols_in(wish)
    return _designed(setting.at_values({p: value for p, value in values.items() if p in used}), choice, options)


def _designed(setting: Setting, choice: str, options: Mapping[str, Any]) -> EigenstructureObserver:
    plant, model = setting.plant, setting.model
    pair = detectable(setting, *in_one_field(Domain.of(plant), model.A, model.C))
    poles, notes = chosen_poles(plant, plant.poles, [pair.split.rank], pair.modes)
    if not poles:
        raise setting.refusal("The outputs see no state, so there is no pole to place.")
    placeable = [pole.xreplace(dict(setting.fixed_values)) for pole in poles]
    spaces = Spaces(pair.a, pair.c, options.get("route", "null"))
    is_repeated = len(set(placeable)) < len(placeable)
    chains = shortest(placeable, pair.split.indices if is_repeated else [len(poles)])
    choice, found = _gain(setting, pair, spaces, chains, placeable, choice, options)
    if found.is_fallback:
        choice = "chains"
        notes.append(f"{CHOICES[choice]}.")
    if found.numbers is None:
        require_poles(
            pair.a - found.gain @ pair.c, [wanted_polynomial(spaces.field, placeable), pair.split.hidden_polynomial]
        )

    lengths = tuple((chain.pole, len(chain.places)) for chain in chains)
    if long := [f"{length} at {number_text(pole)}" for pole, length in lengths if length > 1]:
        notes.append(f"The error matrix is defective: these poles need a Jordan block, of size {listed(long)}.")
    if found.numbers is not None:
        notes.append("The gain is numeric, and the poles that it gives were checked.")
    unit = None if long else _unit_vectors(setting, pair, chains, found, placeable)
    is_defective = bool(long) or (unit is None and not symbols_in([model.A, model.C, placeable]))
    if is_defective and not long:
        notes.append("The error matrix is defective: a fixed mode has a Jordan block.")
    numbers = values_of(found.gain.as_sympy(), plant) if found.numbers is None else found.numbers
    remark = _remark(unit, is_defective, numbers, plant.is_discrete)
    subspaces = (
        [spaces.shown(chain.pole) for chain in {c.pole: c for c in chains}.values()]
        if model.A.rows <= _LARGEST_SHOWN
        else []
    )
    steps = [
        subspaces_step(subspaces, spaces.route),
        _choice_step(choice, options, found, pair.remark),
        robustness_step(unit, values_of(model.C, plant), remark),
    ]
    shown_gain = None if found.numbers is None else sp.ImmutableMatrix(found.numbers)
    notes += pair.notes
    fields = full_order(
        setting, "eigenstructure", found.gain, poles, steps, notes, pair.conditions, shown_gain, pair.modes
    )
    fields["derivation"] = replace(fields["derivation"], summary=(*fields["derivation"].summary, remark))
    return EigenstructureObserver(
        **fields, is_exact=found.numbers is None, vectors=choice, chains=lengths, eigenvectors=unit
    )


def _gain(
    setting: Setting,
    pair: Detectable,
    spaces: Spaces,
    chains: Sequence[Chain],
    poles: Sequence[sp.Expr],
    choice: str,
    options: Mapping[str, Any],
) -> tuple[str, _Found]:
    """The choice of vectors that was followed, and the gain that it gives. One output leaves no choice."""
    unvalued = sorted(symbols_in([setting.model.A, setting.model.C, poles]), key=str)
    if len(spaces.used) == 1 and (not pair.modes or unvalued) and choice != "given" and "route" not in options:
        return "forced", _Found(placed(pair, poles)[0], None)
    if choice in ("given", "measure"):
        wanted = _desired(setting, spaces, chains, choice, options)
        return choice, _from_desired(setting, pair, spaces, chains, wanted, bool(unvalued))
    if unvalued:
        example = f"as in --set {unvalued[0]}=1, or choose the vectors 'measure' or your own"
        raise InputError(f"The vectors '{choice}' are found in numbers. Give a value to {listed(unvalued)}, {example}.")
    return choice, _searched(setting, pair, spaces, chains, poles, choice, options)


def _desired(
    setting: Setting, spaces: Spaces, chains: Sequence[Chain], choice: str, options: Mapping[str, Any]
) -> ExactMatrix:
    if choice == "given":
        given = desired.in_real_form(options["vectors"], chains, spaces.a.height)
        return ExactMatrix.of(spaces.field, filled(given, setting.fixed_values))
    return desired.by_measure(spaces.c, desired.measure_weights(options.get("weights"), spaces.c.height))


def _from_desired(
    setting: Setting,
    pair: Detectable,
    spaces: Spaces,
    chains: Sequence[Chain],
    wanted: ExactMatrix,
    has_symbols: bool,
    near: ExactMatrix | None = None,
) -> _Found:
    if (
        wanted.height > _LARGEST_EXACT
        and not has_symbols
        and not pair.modes
        and wanted.numbers is not None
        and near is None
    ):
        freedom = _freedom(setting, spaces, _blocks(chains))
        x = freedom.nearest(wanted.as_floats())
        if freedom.condition(x) < 1e12:
            return _in_floats(spaces, freedom.gain(x) @ _floats(setting, spaces.spread), freedom.vectors(x))
    vectors, weights = spaces.projected(chains, wanted, pair.split.hidden)
    independent = vectors.T.independent_rows()
    if len(independent) < vectors.width:
        place = next(place for place in range(vectors.width) if place not in independent)
        raise setting.refusal(
            f"The projection of desired vector {place + 1} is zero or depends on those before it, so no gain has these "
            "eigenvectors. Change it, put the poles in another order, or choose the vectors 'optimal'."
        )
    return _Found(gain_from(vectors, weights, near) @ spaces.spread, vectors)


def _floats(setting: Setting, matrix: ExactMatrix) -> Any:
    return matrix.as_floats() if matrix.numbers is not None else values_of(matrix.as_sympy(), setting.plant)


def _blocks(chains: Sequence[Chain]) -> list[search.Block]:
    return [search.Block(as_complex(chain.pole), chain.columns, bool(chain.partners)) for chain in chains]


def _freedom(setting: Setting, spaces: Spaces, blocks: Sequence[search.Block], onto: Any = None) -> search.Freedom:
    a, c, spread = (_floats(setting, matrix) for matrix in (spaces.a, spaces.c, spaces.spread))
    return (
        search.Freedom(a, c, spread, blocks)
        if onto is None
        else search.Freedom(onto.T @ a @ onto, c @ onto, spread, blocks)
    )


def _in_floats(spaces: Spaces, gain: Any, vectors: Any) -> _Found:
    return _Found(ExactMatrix.of_numbers(spaces.field, decimals(gain)), vectors, gain)


def _with_fixed_modes(pair: Detectable, chains: Sequence[Chain]) -> list[search.Block] | None:
    """The fixed modes have eigenvectors to choose too. None where they are defective, or meet a Jordan chain."""
    hidden, blocks = pair.split.hidden, _blocks(chains)
    free = iter(range(pair.split.rank, hidden.height))
    for factor, count in polynomials.factors(hidden.field, pair.split.hidden_polynomial):
        if (pair.a.in_polynomial(factor) @ hidden).null_space().width < count * (len(factor) - 1):
            return None
        for mode in (mode for mode in root_values(hidden.field.expressions(factor)) if mode.imag >= 0):
            for place, block in enumerate(blocks):
                if block.pole in (mode, mode.conjugate()):
                    if len(block.columns) > 1 + block.is_complex:
                        return None
                    blocks[place] = replace(block, extra=count)
            width = 1 + bool(mode.imag)
            blocks += [search.Block(mode, [next(free) for _ in range(width)], width > 1, count) for _ in range(count)]
    return blocks


def _searched(
    setting: Setting,
    pair: Detectable,
    spaces: Spaces,
    chains: Sequence[Chain],
    poles: Sequence[sp.Expr],
    choice: str,
    options: Mapping[str, Any],
) -> _Found:
    """The gain from a numeric search.

    Where the fixed modes have no eigenvectors of their own, it keeps to the observable part.
    """
    size, hidden = pair.a.height, _with_fixed_modes(pair, chains)
    onto = (
        None
        if hidden is not None
        else np.linalg.qr(_floats(setting, pair.split.hidden), mode="complete")[0][:, size - len(poles) :]
    )
    try:
        with np.errstate(all="ignore"):
            freedom = _freedom(setting, spaces, hidden or _blocks(chains), onto)
            x = (
                search.by_singular_vectors(freedom)
                if choice == "singular"
                else search.by_optimisation(freedom, size, options.get("gain_weight", 0.0))
            )
            if choice == "singular" and not freedom.condition(x) < 1e15:
                raise setting.refusal(
                    "However the singular vectors are matched, their projections are dependent. "
                    "Choose the vectors 'optimal'."
                )
            gain, vectors = (m if onto is None else onto @ m for m in (freedom.gain(x), freedom.vectors(x)))
    except np.linalg.LinAlgError:
        raise UndecidedError(
            "The eigenvectors are too nearly dependent for floats. Use the method 'luenberger', which is exact."
        ) from None
    if size <= _LARGEST_EXACT:
        gain[np.abs(gain) < 1e-14 * np.abs(gain).max()] = 0
    found = _in_floats(spaces, gain @ _floats(setting, spaces.spread) + 0.0, vectors)
    wanted = [*map(as_complex, poles), *root_values(spaces.field.expressions(pair.split.hidden_polynomial))]
    shift = pole_shift(
        wanted, rounded_poles(setting.model.A, found.numbers, setting.model.C), setting.plant.is_discrete
    )
    if size > _LARGEST_EXACT and shift > _LOST:
        chained = placed(pair, poles)[0]
        if (
            pole_shift(
                wanted,
                rounded_poles(setting.model.A, _floats(setting, chained), setting.model.C),
                setting.plant.is_discrete,
            )
            < shift
        ):
            return _Found(chained, None, is_fallback=True)
    if ("route" not in options and shift <= _WELL_PLACED) or size > _LARGEST_EXACT:
        return found
    short = np.vectorize(lambda value: float(f"{value:.9g}"))
    start, near = (ExactMatrix.of_numbers(spaces.field, decimals(short(m))) for m in (vectors[:, : len(poles)], gain))
    return _from_desired(setting, pair, spaces, chains, start, False, near)


def _unit_vectors(
    setting: Setting, pair: Detectable, chains: Sequence[Chain], found: _Found, poles: Sequence[sp.Expr]
) -> Any:
    values, real = resolved_values(setting.plant), found.vectors
    real = _floats(setting, real) if isinstance(real, ExactMatrix) else real
    if real is not None and real.shape[1] == len(poles) == len(real):
        vectors = real.astype(complex)
        for chain in (chain for chain in chains if chain.partners):
            vector = real[:, chain.places] + 1j * real[:, chain.partners]
            vectors[:, chain.places], vectors[:, chain.partners] = vector, vector.conj()
        return vectors / np.linalg.norm(vectors, axis=0)
    closed: Matrix = (pair.a - found.gain @ pair.c).as_sympy().applyfunc(lambda entry: substitute(entry, values))
    if not all(math.isfinite(value_at(entry, {})) for entry in closed):
        return None
    modes, own = left_eigenvectors(closed)
    order = in_order([complex(pole.xreplace(values)) for pole in poles], modes)
    if own is None:
        return None
    # Rounding splits a pole that meets a fixed mode, and picks any two vectors of their common space.
    for places in {tuple(np.flatnonzero(np.isclose(modes, mode, rtol=1e-12, atol=0))) for mode in modes}:
        if len(places) > 1 and kappa(own[:, places]) < 1e4:
            own[:, places] = np.linalg.qr(own[:, places])[0]
    return own[:, order] / np.linalg.norm(own[:, order], axis=0)


def _remark(unit: Any, is_defective: bool, gain: Any, is_discrete: bool) -> Text:
    size = say() if gain is None else say(r" The norm $\| L \|_2$ is about ", sp.Float(np.linalg.norm(gain, 2)), ".")
    if unit is None:
        return say(
            "With a Jordan block there is no full set of eigenvectors."
            if is_defective
            else r"$\kappa_2$ was not computed.",
            size,
        )
    decay = r"\max |\lambda|^k" if is_discrete else r"\exp(t \max \operatorname{Re} \lambda)"
    return say(
        rf"With vectors of length 1, $\kappa_2(\Psi)$ is {'about' if kappa(unit) < RESOLVED_CONDITION else 'above'} ",
        sp.Float(min(kappa(unit), RESOLVED_CONDITION)),
        rf". The error obeys $\| e \| \le \kappa_2 \, {decay} \| e(0) \|$.",
        size,
    )


def _choice_step(choice: str, options: Mapping[str, Any], found: _Found, hidden: Text | None) -> Step:
    weight = options.get("gain_weight")
    items: list[Item] = [
        say(CHOICES[choice], *([r", times $\| L \|_2$ to the power ", Verbatim(f"{weight:g}")] if weight else []), ". ")
    ]
    if choice == "measure" and "weights" in options:
        items.append(say("The weights are ", series(options["weights"], ", "), ". "))
    items += [hidden] if hidden else []
    vectors = found.vectors
    if vectors is not None and (vectors.height if isinstance(vectors, ExactMatrix) else len(vectors)) <= _LARGEST_EXACT:
        if isinstance(vectors, ExactMatrix) and (vectors.numbers is None or is_legible(vectors.as_sympy(), 15)):
            matrix = named(r"\Psi", vectors.as_sympy())
        else:
            numbers = vectors.as_floats() if isinstance(vectors, ExactMatrix) else vectors
            matrix = about(r"\Psi", (numbers / np.abs(numbers).max(axis=0).clip(1e-300)).round(5) + 0)
        items += [say(" In real form, the vectors are"), matrix]
    if choice not in ("forced", "chains"):
        items.append(say(r"The gain solves $\Psi^{\mathsf{T}} L = H^{\mathsf{T}}$, where $H$ has the columns $h_i$."))
    return Step("The choice of eigenvectors", tuple(items))
