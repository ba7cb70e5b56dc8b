"""The verdict on the observer normal form."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.linear import Echelon
from symobs.analysis.derivation import Derivation, Step, Verbatim, say, series
from symobs.analysis.discrete_form.attempt import Attempt, attempt
from symobs.analysis.discrete_form.construction import Memory
from symobs.analysis.given_values import beside, carries_over
from symobs.analysis.model_step import model_step, titled
from symobs.analysis.normal_form.explanation import form_step, whole_region
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.normal_form.search import Search
from symobs.analysis.normal_form.subsets import MOST_SETS, is_wider, is_widest, smaller_sets
from symobs.analysis.sides import on_sides, sides_at_point
from symobs.analysis.verdict import Answer, Condition
from symobs.errors import TimeLimitError, UndecidedError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.names import Names
from symobs.model.system import System, all_symbols, require_system, with_values_substituted
from symobs.work import within

_MOST_OUTPUT_CHOICES = 30
_SECONDS_FOR_SMALLER_SETS, _SECONDS_IF_QUICK = 1.5, 0.3


@dataclass(frozen=True)
class NormalForm(Answer):
    """Whether z = T(x) takes `system` to z' = A z + γ(y, u), y = C z + d(u), with one chain for each output.

    In a chain, z_1' = γ_1, z_s' = z_(s−1) + γ_s, and the last coordinate is measured. In discrete time the left sides
    are the next values. `conditions` are those of the theorem, and `derivation` works them out. `increments` are the
    ranks that each order of the outputs' derivatives adds. `timed_out` says that the time limit left the question open.

    For "yes", `chains` are the lengths in output order, with 0 for an output that the form does without.
    `coordinates` are the symbols z. `transformation` is T and `injection` is γ, chain by chain, and `feedthrough` is d.
    T is regular wherever all of `region` holds. An entry of γ that has no closed formula in y is given in x. For "no",
    a failed condition holds the `witness`. `at_given_values` is the answer for the parameters' values, where the
    generic one does not carry over.
    """

    system: System
    conditions: tuple[Condition, ...]
    derivation: Derivation = dataclasses.field(repr=False)
    increments: tuple[int, ...] | None = None
    chains: tuple[int, ...] = ()
    coordinates: tuple[sp.Symbol, ...] = ()
    transformation: tuple[sp.Expr, ...] = ()
    injection: tuple[sp.Expr, ...] = ()
    feedthrough: tuple[sp.Expr, ...] = ()
    region: tuple[sp.Rel, ...] = ()
    timed_out: bool = False
    at_given_values: NormalForm | None = None
    # Whether it leaves outputs out, at the price of a singular set. A form with all of them is then still sought.
    _is_stopgap: bool = dataclasses.field(default=False, repr=False, compare=False)
    _memory: Memory | None = dataclasses.field(default=None, repr=False, compare=False)

    @property
    def witness(self) -> sp.Basic | None:
        return next((condition.witness for condition in self.conditions if condition.verdict == "no"), None)


def normal_form(system: System, *, time_limit: TimeLimit = DEFAULT_TIME_LIMIT) -> NormalForm:
    """Decide whether the system has an observer normal form, and find it. A time limit gives "undecided"."""
    return PlainForms(require_system(system), Deadline.of(time_limit)).result()


class PlainForms:
    """The answers without filters: the generic one, and on demand the one for the parameters' given values."""

    def __init__(self, system: System, deadline: Deadline, known: Sequence[NormalForm] = ()) -> None:
        """`known` are those of an earlier search, in that order."""
        self.deadline, self.known = deadline, list(known) or [_generic_normal_form(system, deadline)]
        self.generic = self.known[0]

    @property
    def special(self) -> NormalForm:
        if len(self.known) == 1:
            self.known.append(_generic_normal_form(with_values_substituted(self.generic.system), self.deadline))
        return self.known[1]

    def result(self) -> NormalForm:
        if carries_over(self.generic.system, region_of(self.generic), self.deadline):
            return self.generic
        return beside(self.generic, self.special)


def region_of(form: NormalForm | None) -> tuple[sp.Rel, ...] | None:
    return form.region if form is not None and form.verdict == "yes" else None


def _generic_normal_form(system: System, deadline: Deadline) -> NormalForm:
    """Where the sides of a switch disagree, the answer is for the side of the model's point."""
    if system.is_discrete:
        try:
            return discrete_result(system, deadline.run("testing for a normal form", lambda: attempt(system, 0)))
        except TimeLimitError as error:
            cause = say(Verbatim(str(error)))
            open_ended = Attempt("undecided", cause, (Condition("undecided", cause, "rank"),))
            return dataclasses.replace(discrete_result(system, open_ended), timed_out=True)
    whole = _on_its_domain(system, deadline)
    if whole.verdict != "undecided" or whole.timed_out:
        return whole
    try:
        sides = deadline.run("finding the side of the point", lambda: sides_at_point(system))
    except UndecidedError as error:
        return dataclasses.replace(whole, timed_out=isinstance(error, TimeLimitError))
    if not sides:
        return whole
    local = _on_its_domain(on_sides(system, sides), deadline)
    if local.verdict == "undecided":
        return whole
    statement = say("On the side of the point, where ", series(sides), ": ", local.statement)
    derivation = dataclasses.replace(local.derivation, summary=(statement,))
    return dataclasses.replace(local, statement=statement, derivation=derivation)


def _on_its_domain(system: System, deadline: Deadline) -> NormalForm:
    searches: list[Search] = []
    try:
        answer, search = deadline.run("testing for a normal form", lambda: decide(system, searches))
    except TimeLimitError as error:
        search = searches[-1] if searches else Search(system)
        search.obstacle = str(error)
        # A failed condition stands, unless there were other choices of outputs still to try.
        is_whole = search.uses_every_output and search.answer.verdict == "no"
        answer = search.answer if is_whole else Answer("undecided", say(Verbatim(str(error))))
        return result_of(answer, search, timed_out=not is_whole)
    return result_of(answer, search, timed_out=False)


def decide(system: System, searches: list[Search], quick: bool = False) -> tuple[Answer, Search]:
    """The answer over all choices of outputs, and the search that shows it.

    Each search with as many outputs as can be is added to `searches` before it runs. Fewer outputs are taken where only
    they give a form, or where theirs has a wider region.
    """
    answer, search = with_most_outputs(system, searches, quick)
    is_blind = search.increments is not None and sum(search.increments) < len(system.states)
    if len(system.h) < 2 or system.unit_vectors or is_blind:
        return answer, search
    if search.form is not None and _gives_observer(search) and (quick or is_widest(search.form.region, system)):
        return answer, search
    sets, tried = smaller_sets(system, len(search.used)), list[Search]()

    def widest() -> Search:
        best = search
        for used in sets[:MOST_SETS]:
            tried.append(Search(system, used, quick=True))
            tried[-1].run()
            best = _better(best, tried[-1])
        return best

    best = within(_SECONDS_IF_QUICK if quick else _SECONDS_FOR_SMALLER_SETS, widest)
    if best is not None and best is not search:
        if not quick:
            searches.append(best := Search(system, best.used))
            best.run()
            best.stands_in = search.form is None
        return best.answer, best
    is_open = best is None or len(sets) > MOST_SETS or any(item.answer.verdict != "no" for item in tried)
    if answer.verdict == "no" and is_open:
        return Answer("no", say(answer.statement, " Whether fewer of the outputs give one is undecided.")), search
    return answer, search


def _gives_observer(search: Search) -> bool:
    return search.form is not None and not any(item.has(*search.system.states) for item in search.form.injection)


def _better(known: Search, other: Search) -> Search:
    if other.form is None or (_gives_observer(known) and not _gives_observer(other)):
        return known
    if known.form is None or _gives_observer(other) != _gives_observer(known):
        return other
    return other if is_wider(other.form.region, known.form.region) else known


def with_most_outputs(system: System, searches: list[Search], quick: bool = False) -> tuple[Answer, Search]:
    searches.append(Search(system, quick=quick))
    try:
        choices = _independent_outputs(searches[-1].plant) if len(system.h) > 1 else []
    except UndecidedError:
        choices = []  # the search meets the same obstacle, and reports it
    if not choices:
        searches[-1].run()
        return searches[-1].answer, searches[-1]
    best = searches.pop()
    for used in choices[:_MOST_OUTPUT_CHOICES]:
        searches.append(Search(system, used, quick))
        searches[-1].run()
        best = _better(best, searches[-1])
        if best.form is not None and _gives_observer(best) and (quick or is_widest(best.form.region, system)):
            break
    if best.form is not None:
        return best.answer, best
    search = next((search for search in searches if search.answer.verdict == "undecided"), searches[0])
    if len(choices) > _MOST_OUTPUT_CHOICES:
        return Answer("undecided", say("There are too many ways to choose independent outputs. Remove some.")), search
    others = " Every other choice of independent outputs fails too." if choices[1:] else ""
    answer = search.answer
    return Answer(answer.verdict, say(answer.statement, others if answer.verdict == "no" else "")), search


def _independent_outputs(plant: Plant) -> list[tuple[int, ...]]:
    """The largest independent sets of outputs, or nothing when there is no choice to make."""
    size = len(plant.system.states)
    rows = [plant.field.gradient(reading, plant.system.states) for reading in plant.h]
    rank = len(Echelon(plant.field, size, rows))
    sets = itertools.combinations(range(len(rows)), rank) if 0 < rank < len(rows) else ()
    independent = (used for used in sets if len(Echelon(plant.field, size, [rows[i] for i in used])) == rank)
    return list(itertools.islice(independent, _MOST_OUTPUT_CHOICES + 1))


def result_of(answer: Answer, search: Search, timed_out: bool) -> NormalForm:
    system, form = search.system, search.form
    steps, found = [model_step(system), *search.steps], {}
    if form is not None and answer.verdict == "yes":
        coordinates = Names(all_symbols(system)).numbered(len(system.states), "z", "eta", "chi")
        steps.append(form_step(system, form, coordinates))
        found = {name: getattr(form, name) for name in ("chains", "transformation", "injection", "feedthrough")}
        found |= {"coordinates": coordinates, "region": whole_region(form.region, system)}
        found |= {
            "_is_stopgap": search.stands_in and any(item.has(*system.states, system.time) for item in form.region)
        }
    derivation = Derivation(titled("The observer normal form of", system), (answer.statement,), tuple(steps))
    return NormalForm(
        answer.verdict,
        answer.statement,
        system,
        search.conditions,
        derivation,
        search.increments,
        timed_out=timed_out,
        **found,
    )


def discrete_result(system: System, found: Attempt) -> NormalForm:
    steps = [model_step(system), *([Step("The observer form", found.items)] if found.items else [])]
    derivation = Derivation(titled("The observer normal form of", system), (found.statement,), tuple(steps))
    result = NormalForm(found.verdict, found.statement, system, found.conditions, derivation, found.increments)
    if found.form is None:
        return result
    parts = {name: getattr(found.form, name) for name in ("chains", "transformation", "injection", "feedthrough")}
    region = whole_region(found.form.region, system)
    return dataclasses.replace(result, **parts, coordinates=found.coordinates, region=region, _memory=found.memory)
