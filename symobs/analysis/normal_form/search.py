"""Testing the conditions for the normal form one after another, for one choice of outputs."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import sympy as sp

from symobs.algebra.field import Vector
from symobs.algebra.linear import combination, dual_vectors
from symobs.algebra.ring import Fraction, TooLarge
from symobs.analysis.derivation import Step, Verbatim, at_values, numbers, say
from symobs.analysis.flag import Flag, increments_at, is_nonzero_at, require_smooth, successive
from symobs.analysis.normal_form import construction, explanation
from symobs.analysis.normal_form.brackets import Bracket, Frame, input_bracket, longest_frame
from symobs.analysis.normal_form.explanation import Items
from symobs.analysis.normal_form.jets import Jets, TooHeavy, Unsolvable
from symobs.analysis.normal_form.ledger import BRACKETS, INPUTS, RANK, SPANS, Ledger
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.normal_form.refutation import Refutation
from symobs.analysis.normal_form.verification import verified
from symobs.errors import UndecidedError
from symobs.model.system import System
from symobs.model.validation import is_false
from symobs.model.writer import text
from symobs.threads import cached_property

# Below this size the formulas come faster than numbers would, and make the better witness.
_TERMS_BEFORE_SCREENING = 500


class Search(Ledger):
    """A `quick` search stops at the first failure."""

    def __init__(self, system: System, used: Sequence[int] | None = None, quick: bool = False) -> None:
        super().__init__(system, quick)
        self._used = used
        self.frame: Frame = {}
        # Whether it stands in for a search with more independent outputs, which gave no form.
        self.stands_in = False
        self._chains: list[Vector] | None = None

    @property
    def used(self) -> Sequence[int]:
        return range(len(self.system.h)) if self._used is None else self._used

    @property
    def uses_every_output(self) -> bool:
        return self._used is None

    @cached_property
    def plant(self) -> Plant:
        return Plant(self.system, self._used)

    @cached_property
    def flag(self) -> Flag:
        return Flag(self.plant.h, self.plant.flow)

    def run(self) -> None:
        try:
            if self.system.unit_vectors:
                raise UndecidedError("The state lies on a sphere, and the conditions are for a whole region of states.")
            if not self.quick:
                self.steps.append(Step("The observer normal form", tuple(explanation.aim(self.plant))))
            refutation = Refutation(self.plant, self)
            if self.quick and refutation.by_ranks():
                return
            try:
                with self.plant.field.ring.limited(_TERMS_BEFORE_SCREENING):
                    _ = self._longest_frame
            except TooLarge:
                if refutation.by_ranks() or refutation.by_brackets():
                    return
            except UndecidedError:
                pass  # it comes up again below, once the conditions before it are recorded
            self._test_in_symbols()
        except UndecidedError as error:
            self.obstacle = str(error)

    @cached_property
    def _longest_frame(self) -> tuple[Frame, Bracket | None]:
        is_defined = len(self.flag.echelon) == len(self.system.states) and not self.flag.tied
        return longest_frame(self.plant, self.flag) if is_defined else ({}, None)

    def _test_in_symbols(self) -> None:
        self.increments = self.flag.increments
        self._test_rank()
        if sum(self.increments) < len(self.system.states) or (self.quick and self.failed):
            return
        is_equal = len(set(self.flag.lengths)) == 1
        if self._test_spans() and (self._test_equal() if is_equal else self._test_unequal()):
            self._construct()

    def _test_rank(self) -> None:
        system, plant, flag = self.system, self.plant, self.flag
        size, rank, generic = len(system.states), len(flag.echelon), numbers(flag.increments)
        if rank < size:
            self.record(RANK, "no", explanation.low_rank(plant, flag.increments), witness=self._unseen_direction)
            return
        try:
            local = self._increments_at_point()
        except UndecidedError as error:
            self.record(RANK, "undecided", say(Verbatim(str(error))))
            return
        if local == flag.increments:
            self.record(
                RANK,
                "yes",
                say(f"$s$ = {generic}{', also at the point' if system.at else ''}, and the rank is {size}."),
            )
        else:
            count = max(flag.lengths) if self.quick else size
            there, nearby = numbers(local[:count]), numbers(flag.increments[:count])
            verb = "begin" if self.quick else "are"
            statement = say("at ", at_values(system.at.items()), f" the $s_k$ {verb} {there}, but nearby {nearby}.")
            self.record(RANK, "no", statement, witness=lambda: plant.field.expression(flag.echelon.minor))

    def _unseen_direction(self) -> sp.ImmutableMatrix:
        return self.plant.flow.beside(next(self.flag.echelon.null_vectors())).matrix()

    def _increments_at_point(self) -> tuple[int, ...]:
        system, plant, flag = self.system, self.plant, self.flag
        point, size = dict(system.at) | plant.rest_input, len(system.states)
        if not system.at:
            return flag.increments
        require_smooth([*plant.field.expressions([*plant.flow.components, *plant.h])], point)
        if is_nonzero_at(plant.field, flag.echelon.minor, point):
            return flag.increments
        orders = successive(plant.h, plant.flow.derivative)
        return increments_at(plant.field, orders, system.states, point, size, max(flag.lengths) if self.quick else size)

    def _test_spans(self) -> bool:
        """The condition holds for some assignment exactly when no row is tied, and then for the flag's."""
        plant, flag = self.plant, self.flag
        if not flag.tied:
            equal = len(set(flag.lengths)) == 1
            why = "all indices are equal." if equal else f"the spans agree for the chains {numbers(flag.lengths)}."
            return self.record(SPANS, "yes", say(why))
        row = flag.tied[0]
        others = [other for other in flag.rows if other.order == row.order]
        factors = combination(plant.field, [other.form for other in others], row.form)
        statement, evidence = explanation.tie(plant, row, others, factors)
        witness = next(factor for factor in factors if not plant.field.is_zero(factor))
        return self.record(SPANS, "no", statement, lambda: evidence, lambda: plant.field.expression(witness))

    def _refute(self, name: str, bracket: Bracket, lead: Callable[[], Items]) -> bool:
        statement, evidence = explanation.bracket(self.plant, bracket)
        return self.record(name, "no", statement, lambda: [*lead(), *evidence], bracket.value.matrix)

    def _frame_items(self, lead: str) -> Items:
        return [say(lead), *explanation.frame(self.plant, self.frame)]

    def _test_equal(self) -> bool:
        self.frame, bracket = self._longest_frame
        lead = functools.partial(self._frame_items, r"With equal indices each $\tau_i$ is unique:")
        if bracket is not None:
            return self._refute(BRACKETS, bracket, lead)
        self.record(BRACKETS, "yes", say(r"all the fields $\operatorname{ad}_{-f}^k \tau_i$ commute."), lead)
        if not self.system.inputs:
            return True
        bracket = input_bracket(self.plant, self.frame)
        return self._inputs_hold() if bracket is None else self._refute(INPUTS, bracket, list)

    def _inputs_hold(self) -> bool:
        return self.record(INPUTS, "yes", say(r"the input enters through $\gamma(y, u)$ alone."))

    def _test_unequal(self) -> bool:
        plant, lengths = self.plant, self.flag.lengths
        self.frame, bracket = self._longest_frame
        if bracket is not None:
            return self._refute(
                BRACKETS, bracket, lambda: self._frame_items(r"For a longest chain $\tau_i$ is unique:")
            )
        jets = Jets(plant, lengths)

        def setting() -> Items:
            return explanation.jet_setting(plant, lengths, jets)

        try:
            self._adopt(jets.injections(with_inputs=False))
        except (TooHeavy, Unsolvable) as failure:
            return self._refute_by_jets(BRACKETS, failure, setting)
        input_failure: TooHeavy | Unsolvable | UndecidedError | None = None
        try:
            if any(plant.forcing.components):
                self._adopt(jets.injections(with_inputs=True))
        except (TooHeavy, Unsolvable, UndecidedError) as failure:
            input_failure = failure
        statement = say(r"for a suitable choice of $\tau$, all the fields $\operatorname{ad}_{-f}^k \tau_i$ commute.")
        lead = r"The equations have a solution. It selects these fields, which are the $\partial/\partial z$:"
        self.record(BRACKETS, "yes", statement, lambda: [*setting(), *self._frame_items(lead)])
        if isinstance(input_failure, UndecidedError):
            raise input_failure
        if input_failure is not None:
            lead = r"Equivalently, each $L_g z_s$ must depend on $y$ and $u$ alone, for some solution $\gamma$."
            return self._refute_by_jets(INPUTS, input_failure, lambda: [say(lead)])
        return not self.system.inputs or self._inputs_hold()

    def _refute_by_jets(self, name: str, failure: TooHeavy | Unsolvable, lead: Callable[[], Items]) -> bool:
        plant = self.plant
        if isinstance(failure, TooHeavy):
            statement, evidence = explanation.too_heavy(plant, failure)
        else:
            statement, evidence = explanation.unsolvable(plant, failure)
        return self.record(
            name, "no", statement, lambda: [*lead(), *evidence], lambda: plant.field.expression(failure.value)
        )

    def _adopt(self, formulas: list[list[Fraction]]) -> None:
        """Take the coordinates that these γ_2 … γ_k give, and the fields ∂/∂z that go with them."""
        plant, lengths = self.plant, self.flag.lengths
        self._chains = construction.chain_coordinates(
            plant, lengths, lambda chain, place, _: plant.readout.in_states(formulas[chain][place - 2])
        )
        rows = [plant.field.gradient(item, self.system.states) for chain in self._chains for item in chain]
        columns = iter(dual_vectors(plant.field, rows, range(len(rows))))
        self.frame = {chain: [plant.flow.beside(next(columns)) for _ in range(k)] for chain, k in enumerate(lengths)}

    def _construct(self) -> None:
        system, plant, lengths = self.system, self.plant, self.flag.lengths
        if self.failed:
            return
        chains = self._chains or construction.chain_coordinates(
            plant, lengths, construction.injection_from_frame(plant, self.frame)
        )
        by_output = dict(zip(plant.used, lengths, strict=True))
        form = verified(
            system,
            [by_output.get(number, 0) for number in range(len(system.h))],
            plant.field.expressions(item for chain in chains for item in chain),
            plant.field.expressions(construction.injections(plant, chains)),
            plant.field.expressions(plant.feedthrough),
        )
        for relation in form.region:
            if system.at and is_false(relation, system.at):
                raise UndecidedError(f"The one that was found needs {text(relation)}, which fails at the point.")
        self.form = form
