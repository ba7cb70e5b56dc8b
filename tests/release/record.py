"""Record what a release promises, for the tests in this folder to hold every later release to.

Run it once for each release, from the root of a checkout of that release, and commit the new folder:

    python -m tests.release.record v2

It needs gcc and Octave. Add the release's new methods and options to cases.py first. A record is never made again.
"""

import contextlib
import io
import json
import lzma
import pickle
import re
import shlex
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

import symobs
from tests.release import cases, generated
from tests.release.likeness import describe, faults, json_shape, public_bases, signature_of
from tests.release.programs import HERE, columns, command, evaluate, flags_in_help, outcome, write_inputs


def names():
    found = {}
    for name in symobs.__all__:
        item, entry = getattr(symobs, name), {}
        with contextlib.suppress(ValueError):  # An exception without its own constructor has no signature.
            entry["signature"] = signature_of(item)
        found[name] = entry | ({"is": public_bases(item)} if isinstance(item, type) else {})
    return found


def flags():
    commands = re.findall(r"^    (\w+)(?:  |$)", command("--help")[1], re.MULTILINE)
    return {
        name: {flag: [entry["value"], entry["default"]] for flag, entry in flags_in_help(name).items()}
        for name in commands
    }


def _as_flags(method, options):
    words = [f"--method={method}"]
    for name, value in options.items():
        flag = "--time-varying" if (name, value) == ("steady_state", False) else f"--{name.replace('_', '-')}"
        words.append(flag if isinstance(value, bool) else f"{flag}={value}")
    return shlex.join(words)


def commands():
    lines, found = list(cases.COMMANDS), {}
    for name, (model, method, options) in cases.OBSERVERS.items():
        rest = f"{model}.sys {_as_flags(method, options)}"
        lines.append(f"design {rest}")
        if name in cases.SIMULATED:
            lines.append(f"simulate {rest} --t-end {20 if method == 'adaptive' else 1} --csv out.csv")
    for line in lines:
        status, printed = command(f"{line} --json")
        answer = json.loads(printed)
        files = {name: list(columns(name)) if name.endswith(".csv") else None for name in answer.get("files", ())}
        found[line] = {"status": status, "files": files, "json": json_shape(answer)}
    return found


def keywords(kinds):
    found = {}
    for call, words in cases.KEYWORDS.items():
        usual = outcome(call.replace("@", ""))
        if not str(usual).startswith("raises"):  # A later release may accept what this one refuses.
            found[call.replace("@", "")] = describe(usual, kinds)
        for word in words:
            changed = found[call.replace("@", word)] = describe(outcome(call.replace("@", word)), kinds)
            assert list(faults(changed, usual, kinds, 1e-4)), f"{word} changes nothing in {call}."
    return found


def results(folder, kinds):
    """Pickle each result, and return how it is made and used, and what that gave."""
    programs = {name: {"make": make, "uses": list(uses)} for name, (make, *uses) in cases.RESULTS.items()}
    for name, (model, method, options) in cases.OBSERVERS.items():
        arguments = "".join(f", {key}={value!r}" for key, value in options.items())
        uses = ["sections(it['observer'])", "'<' in it['observer']._repr_html_()"]
        uses += ["symobs.parse(str(it['observer'])) == it['observer'].dynamics"]
        uses += ["table(it['simulated'])", "table(it['measured'])"]
        uses += ["[table(run) for run in list(with_runs(it['observer']).values())[1:]]"]
        uses += [f"is_drawn(it['{run}'].plot())" for run in ("simulated", "measured") if name in cases.PLOTTED]
        programs[name] = {"make": f"with_runs(symobs.design(model({model!r}), {method!r}{arguments}))", "uses": uses}
    values, made, files = {}, {}, {}
    for name, program in programs.items():
        made[name] = result = evaluate(program["make"])
        dumps = [pickle.dumps(result, protocol=4)]
        values[name] = {"fields": describe(result, kinds)}
        dumps.append(pickle.dumps(result, protocol=4))
        values[name]["uses"] = [describe(evaluate(use, it=result), kinds) for use in program["uses"]]
        files |= zip((f"{name}.pickle", f"{name}.read.pickle"), dict.fromkeys(dumps), strict=False)
    with tarfile.open(folder / "pickles.tar.xz", "w:xz") as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return programs, values, {name: made[name]["observer"] for name in cases.OBSERVERS}


def code(observers):
    sources = {name: symobs.codegen(observer, "matlab")["observer.m"] for name, observer in observers.items()}
    jobs = {name: (sources[name], observer) for name, observer in observers.items()}
    structs, found, numbers = generated.run_matlab(shutil.which("octave"), jobs, "."), {}, {}
    for name, observer in observers.items():
        found[name], estimates = {"c": {}}, {}
        for precision in ("double", "float") if name in cases.IN_FLOAT else ("double",):
            files = symobs.codegen(observer, "c", precision=precision)
            header = found[name]["c"][precision] = generated.declarations(files["observer.h"])
            estimates[precision] = generated.run_c(shutil.which("gcc"), header, files, ".")
        members, estimates["python"] = generated.run_python(symobs.codegen(observer)["observer.py"], observer)
        found[name]["python"] = {
            key: {"signature": generated.python_signature(item)}
            if callable(item)
            else generated.python_value(key, item)
            for key, item in members.items()
        }
        assert "error" not in structs[name], structs[name]
        estimates["matlab"] = np.array(structs[name].pop("estimates").split(), dtype=float)
        found[name]["matlab"] = {"fields": structs[name], "functions": generated.matlab_functions(sources[name])}
        numbers[name] = {key: describe(array, {}) for key, array in estimates.items()}
    return found, numbers


def _text(value, depth):
    """JSON with one line for each entry down to a depth."""
    if not depth or not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    lines = (f"{json.dumps(key, ensure_ascii=False)}: {_text(item, depth - 1)}" for key, item in value.items())
    return "{\n" + ",\n".join(" " + line.replace("\n", "\n ") for line in lines) + "\n}"


def record(folder):
    write_inputs(cases.FILES, ".")
    files, kinds = dict(cases.FILES), {}
    for name, line in cases.WRITTEN.items():
        assert command(line)[0] == 0, line
        files[name] = Path(name).read_text(encoding="utf-8")
    programs, values, observers = results(folder, kinds)
    interfaces, numbers = code(observers)
    parts = {"files": files, "names": names(), "flags": flags(), "commands": commands(), "keywords": keywords(kinds)}
    parts |= {"results": programs, "attributes": kinds, "code": interfaces}
    for name, part in parts.items():
        (folder / f"{name}.json").write_text(_text(part, 2 if name == "code" else 1) + "\n", encoding="utf-8")
    for name, part in {"values": values, "estimates": numbers}.items():
        (folder / f"{name}.json.xz").write_bytes(lzma.compress(_text(part, 1).encode()))
    places = {Path.cwd(), Path.home(), Path(sys.prefix), Path(sys.base_prefix), HERE.parent.parent}
    for path in (path for path in folder.rglob("*") if path.is_file()):
        data = lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()
        assert not any(bytes(place) in data for place in places), f"{path} holds a path of this machine."


def main(version):
    if (HERE / version).exists():
        sys.exit(f"{version} is recorded already.")
    print(f"Recording {Path(symobs.__file__).parent} as {version}.")
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        Path("record").mkdir()
        record(Path("record"))
        shutil.copytree("record", HERE / version)


if __name__ == "__main__":
    main(*sys.argv[1:])
