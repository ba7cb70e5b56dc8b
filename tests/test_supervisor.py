"""A command that is stuck in one call of python-flint, which keeps Python's lock."""

import json
import os
import signal
import subprocess
import sys

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="the supervisor needs fork")

STUCK = """
import os, sys, types, flint
from symobs.cli.main import run

def execute(options):
    print(os.getpid(), flush=True)
    {}

sys.modules["symobs.cli.commands"] = types.SimpleNamespace(execute=execute)
run()
"""
FACTORING = "flint.fmpz((2**1279 - 1) * (2**2203 - 1)).factor()"


def _started(work, *options):
    command = [sys.executable, "-c", STUCK.format(work), "check", "model.sys", *options]
    process = subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, bufsize=1)
    return process, int(process.stdout.readline())


def test_the_time_limit_ends_it():
    process, worker = _started(FACTORING, "--time-limit", "0.5", "--json")
    assert process.wait(60) == 1
    assert "time limit of 0.5 s ran out" in json.loads(process.stdout.read())["error"]
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)


def test_ctrl_c_ends_it():
    process, _ = _started(FACTORING)
    process.send_signal(signal.SIGINT)
    assert (process.communicate(timeout=60)[1], process.returncode) == ("symobs: Interrupted.\n", 130)


def test_a_crash_gets_a_message():
    process, _ = _started("os.kill(os.getpid(), 9)")
    assert "memory" in process.communicate(timeout=60)[1]
    assert process.returncode == 1


@pytest.mark.parametrize(
    ("work", "status", "words"), [("sys.exit(7)", 7, ""), ("os.kill(os.getpid(), 9)", 1, "memory")]
)
def test_a_caller_that_ignores_its_children(work, status, words):
    command = [sys.executable, "-c", STUCK.format(work), "check", "model.sys"]
    done = subprocess.run(
        command,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=60,
        preexec_fn=lambda: signal.signal(signal.SIGCHLD, signal.SIG_IGN),
    )
    assert done.returncode == status
    assert words in done.stderr
    assert "Traceback" not in done.stderr


def test_the_work_does_not_outlive_its_command():
    process, _ = _started("while True: pass")
    process.kill()
    assert process.communicate(timeout=60) == ("", "")  # the pipes close when the worker has gone
