"""A limit must neither cut an import short nor be lost in one."""

import importlib
import subprocess
import sys
import time

import pytest

import symobs
from symobs import limits
from symobs.limits import Deadline, attempt
from symobs.work import within_calls
from tests.support import ROOT

SLOW = "import time\nfor _ in range(100): time.sleep(0.002)\n"


@pytest.fixture
def importer(tmp_path, monkeypatch):
    def written(source):
        (tmp_path / "limited.py").write_text(source, encoding="utf-8")
        monkeypatch.syspath_prepend(tmp_path)
        return lambda: importlib.import_module("limited")

    yield written
    sys.modules.pop("limited", None)


def _wait(seconds):
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        time.sleep(0.001)


@pytest.mark.parametrize("seconds_after", [0, 20])
def test_an_import_is_finished_and_then_the_limit_strikes(importer, seconds_after):
    load, began = importer(SLOW), time.monotonic()
    with pytest.raises(symobs.TimeLimitError):
        Deadline(0.05).run("importing", lambda: (load(), _wait(seconds_after)))
    assert "limited" in sys.modules
    assert time.monotonic() - began < 10


def test_an_import_that_hangs_is_cut_short(importer, monkeypatch):
    monkeypatch.setattr(limits, "_LONGEST_IMPORT", 0.05)
    assert attempt(0.05, importer(SLOW * 100)) is None
    assert "limited" not in sys.modules


def test_a_limit_works_in_a_module_that_is_being_imported(importer):
    source = "import time, symobs.limits\nsteps = []\n"
    source += "symobs.limits.attempt(0.05, lambda: [steps.append(time.sleep(0.002)) for _ in range(5000)])"
    assert len(importer(source)().steps) < 5000


def test_a_limit_on_calls_spares_an_import_too(importer, monkeypatch):
    monkeypatch.setattr("symobs.work._UNCOUNTED_SHARE", 1e-12)
    monkeypatch.setattr("symobs.work._CALLS_IN_A_SECOND", 100)
    load = importer("def call(): pass\nfor _ in range(5000): call()")
    assert within_calls(10, lambda: load().call() or "finished") is None
    assert "limited" in sys.modules


def test_scipy_works_after_limits_that_fell_in_its_import():
    code = """
from symobs.limits import attempt
for milliseconds in range(5, 200, 10):
    attempt(milliseconds / 1000, lambda: __import__("scipy.linalg"))
import scipy.linalg
print(scipy.linalg.expm([[0.0]])[0, 0])
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("1.0\n", "")
