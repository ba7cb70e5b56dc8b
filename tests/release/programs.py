"""Running the small programs that a record holds. Each is one Python expression or one command line.

The recorded numbers depend on the helpers here, so add new ones and leave the old ones as they are.
"""

import contextlib
import functools
import io
import json
import lzma
import pickle
import re
import shlex
import tarfile
from pathlib import Path

import numpy as np
import openpyxl
import sympy as sp

import symobs
from symobs.cli.main import main

HERE = Path(__file__).parent
VERSIONS = sorted(path.name for path in HERE.glob("v[0-9]*"))

# "auto" may come to choose a better method. Where it has, the record is held against the method that it chose then.
RECHOSEN = {
    "v1": {
        "design spring.sys": "design spring.sys --method normal-form",
        "report spring.sys --t-end 1 -o out": "report spring.sys --t-end 1 -o out --method normal-form",
        "design cubic.sys --method=auto": "design cubic.sys --method=auto --poles=-2,-3",
        "symobs.design(model('spring'), ).method": "symobs.design(model('spring'), 'normal-form').method",
        "with_runs(symobs.design(model('cubic'), 'auto'))": "with_runs(symobs.design(model('cubic'), 'high-gain'))",
    }
}


@functools.cache
def recorded(version, part):
    path = HERE / version / f"{part}.json"
    return json.loads(path.read_bytes() if path.exists() else lzma.decompress(Path(f"{path}.xz").read_bytes()))


def as_chosen(version, program):
    return RECHOSEN.get(version, {}).get(program, program)


def entries(part):
    """Each version with each name in one part of its record."""
    return [(version, name) for version in VERSIONS for name in recorded(version, part)]


@functools.cache
def pickles(version):
    with tarfile.open(HERE / version / "pickles.tar.xz") as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def unpickled(version, name):
    """A result as it was when new and, if that differs, after its fields were read and filled its caches."""
    for file in (f"{name}.pickle", f"{name}.read.pickle"):
        if file in pickles(version):
            yield pickle.loads(pickles(version)[file])


def write_inputs(files, folder):
    for name, text in files.items():
        Path(folder, name).write_text(text, encoding="utf-8")
    book = openpyxl.Workbook()
    for title, level in (("first", 1), ("second", 2)):
        sheet = book.create_sheet(title)
        for row in (("t", "u", "y"), *((k / 10, 0, level) for k in range(5))):
            sheet.append(row)
    book.save(Path(folder, "book.xlsx"))


def model(name):
    return symobs.load(f"{name}.sys")


def log_for(observer, gaps=False):
    """Twenty rows that suit the observer's timing, with outputs near the plant's first ones."""
    plant, k = observer.plant, np.arange(20)
    if plant.sampling is not None:
        t = 0.05 * k
    else:
        t = float(plant.sample_time) * k if plant.is_discrete else 0.02 * k + 0.004 * np.sin(k)
    start = {**dict.fromkeys((*plant.states, *plant.inputs), 0), **plant.values, **plant.initial}
    log = {"t": t} | {u.name: np.sin(k * k + i) for i, u in enumerate(plant.inputs)}
    for i, (y, h) in enumerate(zip(plant.outputs, plant.h, strict=True)):
        log[y.name] = float(h.subs(start)) + 0.1 * np.sin(k / 5 + i)
        log[y.name][[3, 9, 10, 11, 12] if gaps else []] = np.nan
    return log


def with_runs(observer):
    end = 20 * float(observer.plant.sample_time) if observer.plant.is_discrete else 1
    return {
        "observer": observer,
        "simulated": symobs.simulate(observer, times=np.linspace(0, end, 11)),
        "measured": symobs.estimate(observer, log_for(observer, gaps=True)),
    }


def caught(work):
    try:
        work()
    except symobs.SymobsError as error:
        return error
    raise AssertionError("Nothing was raised.")


def after(subject, work):
    work(subject)
    return subject


def columns(path):
    """A CSV file, as a mapping from titles to numbers."""
    titles, *rows = (line.split(",") for line in Path(path).read_text(encoding="utf-8").splitlines())
    return dict(zip(titles, np.array(rows, dtype=float).T, strict=True))


def table(run):
    symobs.write_csv(run, "written.csv")
    return columns("written.csv")


def is_drawn(figure):
    return any(len(line.get_xdata()) > 2 for axes in figure.axes for line in axes.lines)


def sections(result):
    """The headings of a derivation in LaTeX."""
    return re.findall(r"section\*?\{(.*)\}", symobs.derive(result))


def evaluate(expression, **names):
    helpers = (model, log_for, with_runs, caught, after, table, is_drawn, sections)
    names |= {helper.__name__: helper for helper in helpers} | {"symobs": symobs, "np": np, "sp": sp}
    return eval(expression, names | {name: sp.Symbol(name) for name in ("x1", "x2", "p")})


def outcome(expression):
    """The expression's value, or the error that symobs raised."""
    try:
        return evaluate(expression)
    except (symobs.InputError, symobs.DesignError) as error:
        return "raises InputError" if isinstance(error, symobs.InputError) else "raises DesignError"


def command(line):
    """The exit status and the standard output."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
    return status, printed.getvalue()


def flags_in_help(name):
    """Each flag of a command, with the placeholder of its value and the number that is named as its default."""
    text, found = re.sub(r"\x1b\[[0-9;]*m", "", command(f"{name} --help")[1]), {}
    for entry in re.split(r"\n(?=  -)", text)[1:]:
        spellings = [part.split(" ", 1) for part in re.split(r"  +|\n", entry.strip())[0].split(", ")]
        default = re.search(r"\(default:\s+([-+.e\d]+)\)", entry)
        for flag, *_ in spellings:
            found[flag] = {"value": "".join(spellings[-1][1:]), "default": default and float(default[1])}
    return found
