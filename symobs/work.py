"""Limits on counted work. A search that has a fallback ends by these, so a busy machine comes to the same result.

Work is counted in nominal seconds: about what it takes on an idle laptop. The exact algebra counts its own operations.
A call into sympy cannot, so there the calls of Python functions are counted.
"""

from __future__ import annotations

import inspect
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from symobs.errors import TimeLimitError
from symobs.limits import Deadline, attempt, is_importing

Result = TypeVar("Result")

_CALLS_IN_A_SECOND = 1_500_000
# Counting calls halves their speed. Work that ends within this share of its limit cannot have reached it.
_UNCOUNTED_SHARE, _PATIENCE = 0.1, 10


class _Spent(BaseException):
    """It is no Exception, so that libraries let it pass."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget


class Budget(Deadline):
    """Nominal `seconds` of work, for code that takes a Deadline. The clock of the `outer` one still runs."""

    def __init__(self, seconds: float, outer: Deadline | None = None) -> None:
        super().__init__(seconds)
        self.left, self._outer = seconds, outer or Deadline(None)

    @property
    def remaining(self) -> float:
        return self.left if self._outer.remaining > 0 else 0.0

    def error(self, task: str) -> TimeLimitError:
        if self._outer.remaining <= 0:
            return self._outer.error(task)
        return TimeLimitError(f"Its share of the time limit ran out while {task}.")

    def run(self, task: str, work: Callable[[], Result]) -> Result:
        if self.left <= 0:
            raise self.error(task)
        token = _budgets.set(tuple(dict.fromkeys((*_budgets.get(), self))))
        try:
            return self._outer.run(task, work)
        except _Spent as spent:
            if spent.budget is not self:
                raise
            raise self.error(task) from None
        finally:
            _budgets.reset(token)


_budgets: ContextVar[tuple[Budget, ...]] = ContextVar("budgets", default=())


def count(seconds: float) -> None:
    """Charge this much work to each budget that is running."""
    budgets = _budgets.get()
    for budget in budgets:
        budget.left -= seconds
    for budget in budgets:
        if budget.left <= 0:
            raise _Spent(budget)


def within(seconds: float, work: Callable[[], Result]) -> Result | None:
    """Return `work()`, or None once the exact algebra has counted these nominal seconds."""
    try:
        return Budget(seconds).run("", work) if math.isfinite(seconds) else work()
    except TimeLimitError:
        return None


def within_calls(seconds: float, work: Callable[[], Result]) -> Result | None:
    """Return `work()`, or None after as many calls as sympy makes in these nominal seconds. It may be run twice.

    The budgets around it are charged only if it fails, and then in full.
    """

    class Exhausted(BaseException):
        pass

    left, caller = seconds * _CALLS_IN_A_SECOND, id(sys._getframe())

    def on_call(frame: Any, event: str, argument: Any) -> None:
        nonlocal left
        left -= 1
        # A finaliser or a generator that is being closed would swallow the exception, and tracing would end.
        if left >= 0 or frame.f_code.co_name[0] in "_<" or frame.f_code.co_flags & inspect.CO_GENERATOR:
            return
        if not is_importing(frame, caller):
            raise Exhausted

    with _apart():
        if quick := attempt(_UNCOUNTED_SHARE * seconds, lambda: [work()]):
            return quick[0]
        earlier = sys.gettrace()
        try:
            sys.settrace(on_call)
            # Arithmetic on huge numbers makes no calls, so a clock stands far behind the count.
            if found := attempt(_PATIENCE * seconds, lambda: [work()]):
                return found[0]
        except Exhausted:
            pass
        finally:
            sys.settrace(earlier)
    count(seconds)
    return None


@contextmanager
def _apart() -> Iterator[None]:
    token = _budgets.set(())
    try:
        yield
    finally:
        _budgets.reset(token)
