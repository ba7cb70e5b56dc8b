"""Calls from several threads, and the settings that belong to the whole process."""

import ast
import re
import signal
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import flint
import pytest
import sympy as sp
import threadpoolctl

import symobs
from symobs.algebra.domain import Domain
from symobs.algebra.intervals import Ranges
from symobs.algebra.matrices import in_one_field
from symobs.algebra.precision import working_precision
from symobs.analysis.linear.modes import root_values
from symobs.limits import attempt, one_thread
from symobs.threads import cached_property
from tests.support import ROOT, example, model

SOURCES = {
    path.relative_to(ROOT / "symobs").as_posix(): path.read_text(encoding="utf-8")
    for path in (ROOT / "symobs").rglob("*.py")
}


@pytest.fixture
def frequent_switches():
    earlier = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    yield
    sys.setswitchinterval(earlier)


@contextmanager
def _held_by_another_thread(block, meanwhile=lambda: None):
    entered, may_leave = threading.Event(), threading.Event()

    def hold():
        with block():
            entered.set()
            meanwhile()
            may_leave.wait(20)

    thread = threading.Thread(target=hold, daemon=True)
    thread.start()
    entered.wait(20)
    try:
        yield thread
    finally:
        may_leave.set()
        thread.join(20)


def _precision_in_a_block(bits=99):
    with working_precision(bits):
        return flint.ctx.prec


def _assert_is_free_and_restored():
    assert flint.ctx.prec == 53
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(attempt, 5, _precision_in_a_block).result() == 99


def test_blocks_nest_and_let_errors_pass():
    with pytest.raises(ZeroDivisionError), working_precision(200):
        assert (_precision_in_a_block(300), flint.ctx.prec) == (300, 200)
        raise ZeroDivisionError
    with pytest.raises(ValueError):
        _precision_in_a_block(0)
    _assert_is_free_and_restored()


def test_each_thread_has_the_precision_that_it_asked_for():
    def seen(bits):
        with working_precision(bits):
            _precision_in_a_block()
            time.sleep(0.002)
            return flint.ctx.prec

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(seen, range(100, 140))) == list(range(100, 140))
    _assert_is_free_and_restored()


def test_a_time_limit_stops_a_thread_that_waits():
    with _held_by_another_thread(lambda: working_precision(200)):
        assert attempt(0.05, _precision_in_a_block) is None
        assert flint.ctx.prec == 200
    _assert_is_free_and_restored()


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="the interrupts come from a timer")
def test_ctrl_c_at_any_moment_leaves_the_precision_as_it_was():
    earlier = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for microseconds in [*range(20, 120)] * 20:
            try:
                signal.setitimer(signal.ITIMER_REAL, microseconds * 1e-6)
                for _ in range(100_000):
                    with working_precision(200), working_precision(300):
                        pass
            except KeyboardInterrupt:
                # The traceback is still alive here, so no finaliser has tidied up.
                assert flint.ctx.prec == 53
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)
    _assert_is_free_and_restored()


def test_a_cached_property_holds_no_lock_while_it_waits_for_the_precision():
    waiting, seen = threading.Event(), []

    class Lazy:
        @cached_property
        def bits(self):
            waiting.set()
            return _precision_in_a_block()

    def read_another():
        waiting.wait(20)
        seen.append(Lazy().bits)

    with _held_by_another_thread(lambda: working_precision(200), read_another):
        assert attempt(0.3, lambda: Lazy().bits) is None
        assert seen == [99]


def test_the_threads_of_blas_come_back_after_calls_that_overlap():
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    with one_thread():  # It loads the libraries.
        pass
    with threadpoolctl.threadpool_limits(2, "blas"), ExitStack() as first:
        before = counts()
        first.enter_context(one_thread())
        with _held_by_another_thread(one_thread):
            assert counts() <= {1}
            first.close()
        assert counts() == before


def _values_from_balls():
    x = sp.Symbol("x")
    ranges = [Ranges({x: (0.3, 0.7)}).of(item) for item in (sp.sin(x), sp.exp(x), sp.sqrt(x))]
    (third,) = in_one_field(Domain(), sp.Matrix([sp.Rational(1, 3)]))
    return ranges, third.as_floats().tolist(), root_values([sp.S(1), sp.S(0), sp.S(-2)])


def test_results_do_not_depend_on_the_precision_that_the_caller_has_set():
    expected = _values_from_balls()
    with flint.ctx.workprec(4):
        assert _values_from_balls() == expected


def test_the_public_functions_give_the_same_answers_from_four_threads(frequent_switches):
    in_balls = "params a, b|x1[k+1] = a*sin(x2)|x2[k+1] = b*atan(x1*x2)|x3[k+1] = sin(x3) + x1|output y = x1"
    linear = "x1' = x2|x2' = x3|x3' = -x1 - 2x2 - 3x3|output y = x1|Q = eye(3)|R = 0.3|initial x1 = 1"
    calls = [
        lambda: str(symobs.observability(model(in_balls), unknown="all")),
        lambda: str(symobs.check(example("pendulum"))),
        lambda: str(symobs.design(model(linear), "kalman").gain),
        lambda: symobs.simulate(symobs.design(model(linear)), t_end=1).estimate.tolist(),
    ]
    expected = [call() for call in calls]
    settings = flint.ctx.prec, flint.ctx.cap, list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        for call, answer in zip(calls, expected, strict=True):
            assert [future.result() for future in [pool.submit(call) for _ in range(4)]] == [answer] * 4
    assert (flint.ctx.prec, flint.ctx.cap, warnings.filters) == settings


@pytest.mark.parametrize(
    "other_way",
    [r"\bwork(prec|dps)\(|\b(ctx|mp)\.(prec|dps|cap) *[-+*]?= ", r"(?<!alone\(\), )warnings\.catch_warnings\("],
)
def test_the_settings_are_changed_in_one_way(other_way):
    assert [name for name, source in SOURCES.items() if re.search(other_way, source)] == []


def test_what_runs_inside_a_block_has_no_cached_property_that_locks():
    locking = r"functools\.cached_property|from functools import .*cached_property"
    inside = (name for name in SOURCES if name.startswith(("algebra/", "analysis/", "synthesis/", "methods/")))
    assert [name for name in inside if re.search(locking, SOURCES[name])] == []


def test_no_generator_yields_inside_a_block():
    opening = re.compile(r"\b(working_precision|alone|active)\(")
    blocks = [
        (name, node)
        for name, source in SOURCES.items()
        if opening.search(source)
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.With) and any(opening.search(ast.unparse(item)) for item in node.items)
    ]
    assert blocks
    yielding = [
        name for name, block in blocks for node in ast.walk(block) if isinstance(node, ast.Yield | ast.YieldFrom)
    ]
    assert yielding == []
