"""What each result shows at a glance: a few sentences, formulas and tables."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import sympy as sp

from symobs.analysis.derivation import (
    Equation,
    Next,
    Notation,
    Points,
    Rate,
    Text,
    Verbatim,
    about,
    at_values,
    named,
    numbers,
    provided,
    say,
    series,
)
from symobs.analysis.extension import Extension
from symobs.analysis.linear.discretisation import Discretisation
from symobs.analysis.linear.model import values_of
from symobs.analysis.linear.sampling import SampledModel
from symobs.analysis.model_step import equations, titled
from symobs.analysis.normal_form.decision import NormalForm
from symobs.analysis.observability.result import Observability
from symobs.analysis.observability.sensors import Sensors
from symobs.analysis.output_transformation.search import OutputTransformation
from symobs.analysis.riccati.solution import Riccati
from symobs.analysis.time_scaling import TimeScaling
from symobs.core.check import Check
from symobs.core.fact import Evaluated, Fact, Shown
from symobs.core.observer import Observer
from symobs.identification.fitting.result import Fit
from symobs.identification.identify import Identification
from symobs.model.names import counted
from symobs.model.system import System
from symobs.model.writer import is_short
from symobs.render.html import Block, Heading, Table
from symobs.render.lines import LARGEST_MATRIX, OUTCOMES
from symobs.render.observer_text import matrix_views
from symobs.render.run_text import (
    coefficient_rows,
    dynamics_of,
    final_errors,
    fit_headline,
    fit_remarks,
    fit_rows,
    identification_headline,
    run_lines,
    runs_rows,
)
from symobs.run.result import Run
from symobs.run.simulation.comparison import Runs
from symobs.run.simulation.ensemble import MonteCarlo
from symobs.synthesis.eigenvectors.family import GainFamily
from symobs.synthesis.eigenvectors.subspaces import Subspace
from symobs.synthesis.robustness.results import Comparison, Robustness

_MOST_LINES, _MOST_ROWS = 16, 40
_LONGEST_FORMULA, _LONGEST_MATRIX, _LONGEST_EXACT_ENTRY = 500, 2000, 120


def summary(result: object) -> list[Block]:
    """Long formulas and lists are described by their size. The result's fields and its derivation have them whole."""
    blocks: list[Block] = []
    in_a_row = 0
    for block in blocks_of(result):
        in_a_row = in_a_row + 1 if isinstance(block, Equation) else 0
        if in_a_row <= _MOST_LINES:
            blocks.append(_shortened(block))
        elif in_a_row == _MOST_LINES + 1:
            blocks.append(say("The other equations are left out here."))
    return blocks


def _shortened(block: Block) -> Block:
    if isinstance(block, Table) and len(block.rows) > _MOST_ROWS + 1:
        rest = [f"and {len(block.rows) - _MOST_ROWS} more", *[""] * (len(block.rows[0]) - 1)]
        return Table([*block.rows[:_MOST_ROWS], rest], block.is_numeric)
    if not isinstance(block, Equation):
        return block
    right = block.right
    if isinstance(right, sp.MatrixBase):
        if max(right.shape) > LARGEST_MATRIX or not is_short(sp.Tuple(*right), _LONGEST_MATRIX):
            right = Notation(rf"\text{{(a matrix of {right.rows} by {right.cols}, too large to show here)}}")
    elif not is_short(right, _LONGEST_FORMULA):
        right = Notation(r"\text{(a formula too long to show here)}")
    return Equation(block.left, right, block.relation)


@functools.singledispatch
def blocks_of(result: object) -> Sequence[Block]:
    """Empty for what has no display of its own."""
    return []


def sentences(words: Iterable[object]) -> list[Block]:
    return [say(Verbatim(str(sentence))) for sentence in words]


def _heading(words: str) -> Heading:
    return Heading(say(Verbatim(words)))


def _where(conditions: Sequence[sp.Rel]) -> list[Block]:
    return [say("This holds where ", provided(conditions), ".")] if conditions else []


def _matrix(latex: str, matrix: sp.MatrixBase | None, values: Any = None) -> list[Block]:
    """The exact matrix where it can be read, and its values where that hides them."""
    if matrix is None or not len(matrix):
        return []
    is_exact, is_rounded = matrix_views(matrix, values, _LONGEST_EXACT_ENTRY)
    # Beside their values, long fractions add nothing to a summary.
    is_exact = is_exact and not (is_rounded and all(entry.is_Rational for entry in matrix))
    return [*([named(latex, matrix)] if is_exact else []), *([about(latex, values)] if is_rounded else [])]


def _matrices(system: System, matrices: dict[str, sp.MatrixBase | None]) -> list[Block]:
    given = ((latex, matrix) for latex, matrix in matrices.items() if matrix is not None and len(matrix))
    return [block for latex, matrix in given for block in _matrix(latex, matrix, values_of(matrix, system))]


def _special(result: NormalForm | Extension | OutputTransformation) -> list[Block]:
    special = result.at_given_values
    return [] if special is None else [say("At the given values the answer differs."), *blocks_of(special)]


@blocks_of.register
def _system(system: System) -> list[Block]:
    facts = [
        *([say("The sample time is ", system.sample_time, ".")] if system.is_discrete else []),
        *([say("Inputs: ", series(system.inputs), ".")] if system.inputs else []),
        *([say("Values: ", at_values(system.values.items()), ".")] if system.values else []),
        *([say("It is assumed that ", series(system.assumptions), ".")] if system.assumptions else []),
    ]
    return [Heading(titled("System", system)), *equations(system), *([_paragraph(facts)] if facts else [])]


def _paragraph(facts: Sequence[Text]) -> Text:
    return say(*[part for fact in facts for part in (" ", fact)][1:])


@blocks_of.register
def _observability(result: Observability) -> list[Block]:
    verdict = "Observable" if result.is_observable else "Not observable"
    return [_heading(f"{verdict}: rank {result.rank} of {result.dimension}"), *result.derivation.summary]


@blocks_of.register
def _sensors(result: Sensors) -> list[Block]:
    rows = [[str(number), ", ".join(names)] for number, names in enumerate(result.sets, start=1)]
    choices = [Table([["set", "measurements"], *rows], is_numeric=False)] if len(rows) > 1 else []
    return [Heading(result.derivation.title), *result.derivation.summary, *choices]


def _coordinates(form: NormalForm | None) -> list[Block]:
    if form is None or form.verdict != "yes":
        return []
    left = "z[k+1]" if form.system.is_discrete else r"\dot z"
    past = form._memory.past if form._memory is not None else 0
    state = f", of the state {counted(past, 'step')} ago," * bool(past)
    return [
        say(rf"In these coordinates{state} ${left} = A z + \gamma$, with the chains {numbers(form.chains)}:"),
        *map(Equation, form.coordinates, form.transformation),
        *(named(rf"\gamma_{{{number}}}", value) for number, value in enumerate(form.injection, start=1)),
        *_where(form.region),
    ]


@blocks_of.register
def _normal_form(form: NormalForm) -> list[Block]:
    rows: list[list[str | Text]] = [[c.name, OUTCOMES[c.verdict], c.statement] for c in form.conditions]
    table = [Table([["condition", "", "evidence"], *rows], is_numeric=False)] if rows and form.verdict != "yes" else []
    return [_heading(f"Normal form: {form.verdict}"), form.statement, *table, *_coordinates(form), *_special(form)]


def _filters(result: Extension | OutputTransformation) -> list[Block]:
    side = Next if result.system.is_discrete else Rate
    return [Equation(side(state), rate) for state, rate in result.filters.items()]


@blocks_of.register
def _extension(result: Extension) -> list[Block]:
    heading = _heading(f"Dynamic extension: {result.verdict}")
    form = result.form
    virtual = map(Equation, form.system.outputs, form.system.h) if form is not None and result.filters else ()
    return [heading, result.statement, *_filters(result), *virtual, *_coordinates(form), *_special(result)]


@blocks_of.register
def _transformation(result: OutputTransformation) -> list[Block]:
    psi = result.psi or ()
    names: Sequence[sp.Symbol] = [Notation(rf"\psi_{{{place + 1}}}") for place in range(len(psi))]
    if psi and result.form is not None:
        names = result.form.system.outputs
    return [
        _heading(f"Output transformation: {result.verdict}"),
        result.statement,
        *_filters(result),
        *(Equation(name, value) for name, value in zip(names, psi, strict=True) if name != value),
        *_coordinates(result.form),
        *_special(result),
    ]


@blocks_of.register
def _time_scaling(result: TimeScaling) -> list[Block]:
    return [_heading(f"Time scaling: {result.verdict}"), result.statement, *_coordinates(result.form)]


def verdicts(check: Check) -> list[Block]:
    rows: list[list[str | Text]] = [["question", "verdict", "reason"]]
    if (seen := check.observability) is None:
        rows.append(["Observable", "undecided", check.derivation.summary[0]])
    else:
        verdict = "yes" if seen.is_observable else "no" if seen.is_conclusive else "undecided"
        if seen.at_given_values and seen.at_given_values.is_observable != seen.is_observable:
            verdict += f", but {'no' if seen.is_observable else 'yes'} at the given values"
        rows.append(["Observable", verdict, _paragraph(seen.derivation.summary)])
    answers: dict[str, NormalForm | Extension | OutputTransformation] = {
        "Normal form": check.normal_form,
        "Dynamic extension": check.dynamic_extension,
        "Output transformation": check.output_transformation.without_filters,
    }
    if check.output_transformation.without_filters is not check.output_transformation:
        answers["Output transformation, with filters"] = check.output_transformation
    for question, answer in answers.items():
        rows.append([question, answer.verdict, answer.statement])
        if (special := answer.at_given_values) is not None:
            rows.append([f"{question}, at the given values", special.verdict, special.statement])
    for name, question in (("time-scaling", "Time scaling"), ("state-affine", "State-affine form")):
        rows.append([question, check.forms[name].verdict, check.forms[name].statement])
    return [Table(rows, is_numeric=False), say(f"Methods that apply: {', '.join(check.methods) or 'none'}.")]


@blocks_of.register
def _check(check: Check) -> list[Block]:
    return [Heading(titled("Verdicts for", check.system)), *verdicts(check)]


def _fact_blocks(item: Shown) -> list[Block]:
    if isinstance(item, Fact) and item.label is not None:
        return _matrix(item.label, *item.value) if isinstance(item.value, Evaluated) else [item.as_equation()]
    return [item] if isinstance(item, Text | Equation) else []


@blocks_of.register
def _observer(observer: Observer) -> list[Block]:
    size = counted(len(observer.dynamics.states), "state")
    reasons = tuple(say(Verbatim(f"{method}: {reason}")) for method, reason in observer.passed_over)
    return [
        _heading(f"{observer.plant.name}: an observer with {size}, by the method {observer.method}"),
        *sentences([observer.guarantee]),
        *((say("These methods were passed over:"), Points(reasons)) if reasons else ()),
        *(block for item in observer._facts() for block in _fact_blocks(item)),
        *sentences(observer.notes),
    ]


def _solution(result: Riccati) -> list[Block]:
    return [
        *_matrix("P", result.covariance, result.covariance_values),
        *_matrix("L", result.gain, result.gain_values),
        *_matrix("M", result.filter_gain, result.filter_gain_values),
    ]


@blocks_of.register
def _riccati(result: Riccati) -> list[Block]:
    return [_heading("The Riccati equation"), result.statement, *_solution(result)]


@blocks_of.register
def _discretisation(result: Discretisation) -> list[Block]:
    matrices = _matrices(result.system, {name: getattr(result, name) for name in "ABQRN"})
    return [Heading(result.derivation.title), *result.derivation.summary, *matrices]


@blocks_of.register
def _sampled(model: SampledModel) -> list[Block]:
    times = zip(model.starts, model.lengths, model.delays, strict=True)
    rows: list[list[str | Text]] = [[str(number), *map(say, step)] for number, step in enumerate(times, start=1)]
    return [
        Heading(model.derivation.title),
        *model.derivation.summary,
        Table([["step", "starts at", "lasts", "reads after"], *rows]),
        say("Over a frame without input, $x^{+} = A x$ and the readings are $G x$:"),
        *_matrices(model.system, {"A": model.lifted_A, "G": model.lifted_C}),
    ]


@blocks_of.register
def _family(family: GainFamily) -> list[Block]:
    return [Heading(family.derivation.title), *family.derivation.summary, *_matrix("L", family.gain)]


@blocks_of.register
def _subspace(space: Subspace) -> list[Block]:
    return [
        Heading(say("The achievable left eigenvectors of the pole ", space.pole)),
        say(r"The columns of $U$ span them, and $(A^{\mathsf{T}} - \lambda I)\, U = C^{\mathsf{T}} W$."),
        named("U", space.basis),
        named("W", space.weights),
    ]


@blocks_of.register
def _fit(found: Fit) -> list[Block]:
    titles, *plain = fit_rows(found)
    rows: list[list[str | Text]] = [[say(sp.Symbol(name)), *cells] for name, *cells in plain]
    return [_heading(fit_headline(found)), Table([titles, *rows]), *sentences(list(fit_remarks(found)))]


@blocks_of.register
def _identification(found: Identification) -> list[Block]:
    titles, *plain = coefficient_rows(found)
    rows: list[list[str | Text]] = [[say(sp.Symbol(name)), *cells] for name, *cells in plain]
    return [
        _heading(identification_headline(found)),
        Table([titles, *rows]),
        *sentences([*dynamics_of(found), *found.notes, *(f"Warning: {warning}" for warning in found.warnings)]),
    ]


@blocks_of.register
def _robustness(result: Robustness) -> list[Block]:
    return _comparison(Comparison({result.observer.method: result}))


@blocks_of.register
def _comparison(comparison: Comparison) -> list[Block]:
    plant = next(iter(comparison.values())).observer.plant
    return [
        _heading(f"{plant.name}: the robustness of {counted(len(comparison), 'observer')}"),
        Table(comparison.rows()),
    ]


def _by_state(corner: str, system: System, columns: dict[str, Any]) -> Table:
    rows: list[list[str | Text]] = [
        [say(state), *(f"{column[place]:.6g}" for column in columns.values())]
        for place, state in enumerate(system.states)
    ]
    return Table([[corner, *columns], *rows])


def outcome(run: Run) -> Text:
    return say(Verbatim(" ".join(line.strip() for line in run_lines(run))))


@blocks_of.register
def _run(run: Run) -> list[Block]:
    columns = {} if run.is_measured else {"plant": run.x[:, -1]}
    columns |= {} if run.estimate is None else {"estimate": run.estimate[:, -1]}
    return [
        _heading(f"{run.system.name}: {'a log' if run.is_measured else 'a run'} of {counted(run.t.size, 'point')}"),
        outcome(run),
        _by_state(f"at t = {run.t[-1]:.6g}", run.system, columns),
    ]


@blocks_of.register
def _runs(runs: Runs) -> list[Block]:
    name = next(iter(runs.values())).system.name
    ends = (f"{runs.label(key)}: {run.message}" for key, run in runs.items() if run.status != "completed")
    heading = _heading(f"{name}: {counted(len(runs), 'observer')} on the same plant")
    return [heading, Table(runs_rows(runs)), *sentences(ends)]


@blocks_of.register
def _monte_carlo(result: MonteCarlo) -> list[Block]:
    heading = _heading(f"{result.system.name}: {result.runs} runs from seed {result.seed}")
    table = _by_state(f"error at t = {result.t[-1]:.6g}", result.system, final_errors(result))
    return [heading, *sentences([result]), table, *sentences(result.notes)]
