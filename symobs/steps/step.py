"""An observer as a step with memory: what the library runs once a sample, and what generated code is printed from."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import sympy as sp

from symobs.algebra.removable import with_limits
from symobs.compile.arrays import Array
from symobs.compile.native.maths import Pattern
from symobs.compile.native.records import Known, Memory
from symobs.model.functions import substitute
from symobs.model.groups import regrouping

Kernel = Callable[..., Any]


class Style(NamedTuple):
    """What a step is for: code that `is_generated`, and that may be in single precision; or else the library.

    A filter that `is_plain` keeps its covariance as it is, and not as factors. With a `gate`, it skips far readings.
    """

    is_generated: bool = False
    is_single: bool = False
    is_plain: bool = False
    gate: float | None = None


class Field(NamedTuple):
    """One entry of an observer's memory: a float, or an array of this `shape`. `about` is its comment in C.

    An "index" counts from 1 in MATLAB. A "nested" matrix is an array of arrays in C, where others lie row by row.
    A field that is not public has a leading underscore in Python. A matrix may have a `pattern` of the
    entries that are always 0 or 1.
    """

    name: str
    shape: tuple[int, ...] = ()
    about: str = ""
    kind: Literal["real", "nested", "integer", "index"] = "real"
    is_public: bool = False
    pattern: Pattern = None

    @property
    def is_integer(self) -> bool:
        return self.kind in ("integer", "index")


@dataclass(frozen=True)
class Formulas:
    """A function that is written from the model's equations. `purpose` is its comment.

    A kernel calls it with the time and the `arguments`, if it has any, then `observer.parameters`, and then an array
    for each result. `entries` has the results one after the other, row by row. A function that takes no argument called
    "state" is for the kernel `start` alone. That may pass `observer` in place of the arrays, and so fill the fields of
    their names.
    """

    name: str
    purpose: str
    arguments: Mapping[str, Sequence[sp.Symbol]]
    shapes: Mapping[str, tuple[int, ...]]
    entries: Sequence[sp.Expr]

    @staticmethod
    def of(name: str, purpose: str, arguments: Mapping[str, Sequence[sp.Symbol]], **results: Any) -> Formulas:
        """Each result is an expression, a list of them, or a matrix."""
        shapes = {
            key: (len(item),) if isinstance(item, list) else item.shape if item.is_Matrix else ()
            for key, item in results.items()
        }
        entries = [entry for key, item in results.items() for entry in (item if shapes[key] else [item])]
        return Formulas(name, purpose, arguments, shapes, entries)


@dataclass(frozen=True)
class ObserverStep:
    """The kernels of an observer, and all that they need.

    Each kernel takes `model` and `observer`. `model` has the numbers of states, outputs and inputs as `n`, `m` and `p`,
    the entries of `known`, and the `formulas` by their keys. A filter on more states than the plant's has its own `n`
    in `known`. `observer` has `t`, `parameters`, `estimate` and the `fields`, of which `settings` gives the constant
    ones. A setting that names no field is an entry of `model` for `start` alone. No kernel advances `t`.

    - `start(model, observer)` fills the memory from the first `estimate`.
    - `correct(model, observer, y, u)` takes the readings of the time `t`, and writes the `estimate`.
    - `predict(model, observer, y, u)` goes on to the next sample. Where the `timing` is by "intervals", it takes
      `(model, observer, dt, y, u, y_next, u_next)`. Where it is by "frames", the fields `group` and `timing` hold the
      present step of the frame and each step's length and delay.
    - `control(model, observer, u)`, if there is one, writes the feedback.
    - `whole(model, observer, y, u)`, if there is one, does what `correct` and then `predict` do, but faster.
    - `prepare(model, observer)`, if there is one, renews what depends on the parameters. `start` calls it too.

    With `may_miss`, an output may be NaN. The state is lost once a `vital` field is not finite. `learned` names the
    fields that estimate parameters, and `remark` is a line for the banner of generated code. `unrollable` names the
    kernels in `known` that `steps.unrolling` may write out.
    """

    start: Kernel
    correct: Kernel
    predict: Kernel
    timing: Literal["samples", "intervals", "frames"] = "samples"
    fields: tuple[Field, ...] = ()
    formulas: Mapping[str, Formulas] = dataclasses.field(default_factory=dict)
    known: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    may_miss: bool = False
    vital: tuple[str, ...] = ("estimate",)
    learned: tuple[str, ...] = ()
    control: Kernel | None = None
    prepare: Kernel | None = None
    whole: Kernel | None = None
    unrollable: tuple[str, ...] = ()
    remark: str = ""
    # Sums that are worked out by themselves wherever they occur in the formulas.
    groups: tuple[sp.Expr, ...] = ()

    def with_replaced(self, signals: dict[sp.Symbol, sp.Expr]) -> ObserverStep:
        """With these stand-ins for signals, in the formulas that are not for the start."""
        changed = {
            key: dataclasses.replace(
                item, entries=[e if e.is_Rational else substitute(e, signals) for e in item.entries]
            )
            for key, item in self.formulas.items()
            if signals and "state" in item.arguments
        }
        return dataclasses.replace(self, formulas={**self.formulas, **changed})

    def for_floats(self) -> ObserverStep:
        """With formulas that have their limits where floats would give 0/0, and that keep the groups."""
        regrouped = regrouping(self.groups)
        changed = {
            key: dataclasses.replace(item, entries=[regrouped(with_limits(entry)) for entry in item.entries])
            for key, item in self.formulas.items()
        }
        return dataclasses.replace(self, formulas=changed)


def pass_over(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """This half of the step has nothing to do."""
