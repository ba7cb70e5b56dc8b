"""A script that was written against a release's commands, flags, JSON keys and CSV columns keeps working."""

import json
from pathlib import Path

import pytest

from tests.release.likeness import json_faults, keeps_order
from tests.release.programs import as_chosen, columns, command, entries, flags_in_help, recorded

# A value for a flag, or for its placeholder, where 2 will not do.
_VALUES = {"--noise": "both", "--filter": "0.5,0", "--time-limit": "60", "--input": "u", "--time-unit": "s"}
_VALUES |= {"--output": "y", "--decimal": ".", "--date-order": "dmy", "y=TITLE": "y=1", "OUT.sys": "out.sys"}


@pytest.mark.parametrize(("version", "name"), entries("flags"))
def test_a_command_keeps_its_flags(version, name, inputs):
    old, new = recorded(version, "flags")[name], flags_in_help(name)
    assert old.keys() - new.keys() == set()
    defaults = {flag: default for flag, (_, default) in old.items() if default is not None}
    assert {flag: new[flag]["default"] for flag in defaults} == defaults

    # The file is looked for only after the whole line has been understood.
    words = [f"{name} absent.sys", "absent.csv" * (name == "estimate")]
    for flag, (value, _) in old.items():
        if flag not in ("-h", "--help"):
            words += [flag] * (not value or value.startswith("["))
            words += [f"{flag} {_VALUES.get(flag, _VALUES.get(value, 2))}"] * bool(value)
    status, printed = command(" ".join(words))
    assert status == 2
    assert "absent.sys" in json.loads(printed)["error"]


@pytest.mark.parametrize(("version", "line"), entries("commands"))
def test_a_command_keeps_its_json_and_its_files(version, line, inputs):
    old = recorded(version, "commands")[line]
    if as_chosen(version, line) != line:
        assert command(line)[0] == old["status"]
    status, printed = command(f"{as_chosen(version, line)} --json")
    answer = json.loads(printed)
    assert status == old["status"], answer
    assert list(json_faults(old["json"], answer)) == []
    for name, titles in old["files"].items():
        assert name in answer["files"]
        assert Path(name).stat().st_size > 0
        assert titles is None or keeps_order(titles, columns(name))


def test_the_version_is_printed():
    status, printed = command("--version")
    assert (status, printed.split()[0]) == (0, "symobs")
