import json
import os
import shutil
import signal
import subprocess
import sys

import pytest

from symobs.cli.main import main
from tests.support import ROOT, model, same

JO, CUBIC, VDP, SIR = (
    str(ROOT / "examples" / f"{name}.sys") for name in ("jo-4-1", "cubic-damping", "van-der-pol", "sir-decimal")
)


@pytest.fixture
def symobs_cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments, status=0):
        assert main(arguments) == status
        captured = capsys.readouterr()
        assert bool(captured.err) == bool(status)
        return json.loads(captured.out) if "--json" in arguments else captured.out + captured.err

    return call


def test_the_main_job(symobs_cli, tmp_path):
    output = symobs_cli("report", JO, "-o", "out")
    assert "no plain normal form; the dynamic extension (1, 0) gives one" in output.splitlines()[0]
    assert "2 spans    fails" in output
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert names == {"report.html", "derivation.tex", "simulation.png", "simulation.csv", "observer.py"}


def test_a_report_without_an_observer_still_has_its_derivation(symobs_cli, tmp_path):
    record = symobs_cli("report", CUBIC, "--method", "normal-form", "-o", "out", "--json", status=1)
    assert (record["design"], record["check"]["normal_form"]["witness"]) == (None, ["0", "-6*x2"])
    assert "condition fails" in (tmp_path / "out" / "derivation.tex").read_text()


def test_a_report_without_values_says_why_it_has_no_plot(symobs_cli, tmp_path):
    (tmp_path / "m.sys").write_text("params a\nx' = -a*x\noutput y = x\n")
    assert "simulation.png" in symobs_cli("report", "m.sys", "-o", "out", "--set", "a=2")
    output = symobs_cli("report", "m.sys", "-o", "out")
    assert "--set a=1" in " ".join(output.split())
    assert "not from this report: simulation.png" in output


def test_check(symobs_cli):
    record = symobs_cli("check", JO, "--json")
    observability = [record["observability"][key] for key in ("dimension", "rank", "indices", "unobservable")]
    assert observability == [3, 3, [2, 1], []]
    questions = ("normal_form", "output_transformation", "dynamic_extension")
    assert [record[key]["verdict"] for key in questions] == ["no", "yes", "yes"]
    assert all(record[key]["reason"] for key in questions)
    assert record["dynamic_extension"]["orders"] == [1, 0]
    assert record["methods"] == ["extension", "output-transformation", "high-gain", "ekf", "state-affine", "lmi"]
    assert symobs_cli("check", JO, "--orders", "0,1", "--json")["dynamic_extension"]["verdict"] == "no"


def test_observability(symobs_cli):
    record = symobs_cli("observability", SIR, "--unknown", "beta,gamma", "--json")
    assert (record["rank"], record["dimension"], record["unobservable"]) == (4, 5, ["R"])
    assert symobs_cli("observability", SIR).startswith("sir: not observable, rank 2 of 3")


def test_design(symobs_cli):
    record = symobs_cli("design", JO, "--json")
    assert (record["method"], record["chains"], record["filters"]) == ("output-transformation", [2, 1], {})
    record = symobs_cli("design", JO, "--method", "extension", "--json")
    assert (record["method"], record["chains"], record["filters"]) == ("extension", [2, 2], {"w1": "-w1 + x1"})
    read = model("|".join(["params x1, x2, x3, w1", *(f"z{i}' = {z}" for i, z in enumerate(record["transformation"]))]))
    assert same(read.f, ["x1 - x3", "w1", "x2 - x3**2/2", "x3"])


@pytest.mark.parametrize(
    "poles",
    [["--poles=-1+2j,-1-2j"], ["--poles", "-1+2j,-1-2j"], ["--poles", "-1+2j", "-1-2j"], ["--poles", "-1+2i, -1-2i"]],
)
def test_poles_as_people_type_them(symobs_cli, poles):
    assert symobs_cli("design", *poles, VDP, "--json")["gain_values"] == [[5], [2]]


def test_derive(symobs_cli, tmp_path):
    assert symobs_cli("derive", JO).startswith("% Written by symobs")
    symobs_cli("derive", CUBIC, "-o", "no.tex", "--fragment")
    assert "documentclass" not in (tmp_path / "no.tex").read_text()
    symobs_cli("derive", JO, "--method", "normal-form", "-o", "asked.tex", status=1)
    assert "Condition 2 fails" in (tmp_path / "asked.tex").read_text()


def test_simulate(symobs_cli, tmp_path):
    options = ["--t-end", "2", "--signal", "u=max(t, 1)", "--estimate", "x2=1", "--set", "mu=0.5"]
    record = symobs_cli("simulate", VDP, *options, "--csv", "a.csv", "--plot", "a.pdf", "--json")
    assert (record["status"], record["t_end"], record["files"]) == ("completed", 2, ["a.csv", "a.pdf"])
    assert (tmp_path / "a.csv").read_text().splitlines()[1] == "0.0,1.0,1.0,1.0,0.0,0.0,1.0"
    assert "blows up" in symobs_cli("simulate", JO, "--initial", "x2=2, x3=2")
    assert "reached t = 10" in symobs_cli("simulate", CUBIC, "--plant-only")


def test_codegen(symobs_cli, tmp_path):
    symobs_cli("codegen", VDP, "--lang", "python", "-o", "code", "--set", "mu=3")
    assert "PARAMETERS = {'mu': 3.0}" in (tmp_path / "code" / "observer.py").read_text()


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["check", "missing.sys"], 2, "missing.sys: Cannot read"),
        (["check", "."], 2, "Cannot read"),
        (["check"], 2, "--help"),
        (["check", VDP, "--set", "nu=1"], 2, "no parameter 'nu'"),
        (["check", VDP, "--set", "mu"], 2, "NAME=VALUE"),
        (["check", VDP, "--time-limit", "nan"], 2, "positive"),
        (["design", VDP, "--poles", "-1"], 2, "needs 2 poles"),
        (["design", VDP, "--poles", ""], 2, "poles"),
        (["design", VDP, "--method", "magic"], 2, "no method 'magic'"),
        (["codegen", VDP, "--lang", "cobol", "-o", "x"], 2, "Choose python"),
        (["simulate", VDP, "--plot", "a.docx"], 2, ".png"),
        (["simulate", VDP, "--csv", "a.png", "--plot", "a.png"], 2, "would replace"),
        (["design", CUBIC, "--method", "normal-form"], 1, "Condition 3 fails"),
        (["design", JO, "--time-limit", "1e-6"], 1, "--time-limit"),
    ],
)
def test_failures(symobs_cli, tmp_path, arguments, status, words):
    assert words in symobs_cli(*arguments, status=status)
    assert symobs_cli(*arguments, "--json", status=status)["error"]
    assert not list(tmp_path.iterdir())


def test_the_model_is_never_overwritten(symobs_cli, tmp_path):
    shutil.copy(JO, tmp_path / "m.sys")
    assert "would replace the model" in symobs_cli("derive", "m.sys", "-o", "./m.sys", status=2)


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize(
    ("source", "name", "arguments"),
    [
        ("m.sys", "out/report.html", ["report", "m.sys", "-o", "out"]),
        ("m.sys", "out/observer.py", ["codegen", "m.sys", "-o", "out"]),
        ("m.sys", "out/a.csv", ["simulate", "m.sys", "--csv", "out/a.csv"]),
        ("log.csv", "out/a.csv", ["estimate", "m.sys", "log.csv", "--csv", "out/a.csv"]),
    ],
)
def test_another_name_of_an_input_is_no_output(symobs_cli, tmp_path, link, source, name, arguments):
    inputs = {"m.sys": "x' = -x\noutput y = x\n", "log.csv": "t,y\n0,1\n1,2\n"}
    for file, text in inputs.items():
        (tmp_path / file).write_text(text)
    (tmp_path / "out").mkdir()
    link(tmp_path / source, tmp_path / name)
    assert "would replace the" in symobs_cli(*arguments, status=2)
    assert (tmp_path / source).read_text() == inputs[source]


@pytest.mark.parametrize("output", ["loop", "loop/a.tex"])
def test_a_circle_of_links_is_refused(symobs_cli, tmp_path, output):
    (tmp_path / "loop").symlink_to("loop")
    assert "Choose another place" in symobs_cli("derive", VDP, "-o", output, status=2)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_run_without_a_traceback(tmp_path):
    (tmp_path / "stiff.sys").write_text("x' = -1e9*(x - sin(t))\n")
    code = (
        "from symobs.cli.main import run; from symobs.limits import listening\n"
        "with listening(lambda task: print(task, flush=True)): run()"
    )
    command = [sys.executable, "-c", code, "simulate", str(tmp_path / "stiff.sys"), "--plant-only", "--t-end", "1e6"]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stdout if line.startswith("simulating"))
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1] == "symobs: Interrupted.\n"
    assert process.returncode == 130


def test_observability_with_its_options(symobs_cli, tmp_path):
    (tmp_path / "m.sys").write_text("params a, b\ninputs u\nx' = -a*x + b*u\noutput y = x\n")
    options = [
        "--unknown",
        "all",
        "--inputs",
        "u=constant",
        "--bias",
        "y",
        "--target",
        "a",
        "--target",
        "b, a*y_bias + b*u",
    ]
    record = symobs_cli("observability", "m.sys", *options, "--seed", "7", "--latex", "m.tex", "--json")
    assert (record["rank"], record["unobservable"], record["seed"]) == (3, ["x", "b", "y_bias"], 7)
    assert record["targets"] == {"a": True, "b": False, "a*y_bias + b*u": True}
    assert record["directions"] == [{"kind": "general", "components": {"x": "-u", "b": "-a", "y_bias": "u"}}]
    assert 0 < record["error_probability"] < 1e-9
    assert "What cannot be observed" in (tmp_path / "m.tex").read_text()


def test_a_linear_system_shows_its_decomposition(symobs_cli, tmp_path):
    (tmp_path / "m.sys").write_text("A = eye(2)\nC = [1 1]\n")
    found = symobs_cli("observability", "m.sys", "--json")["decomposition"]
    assert (found["modes"], found["mode_values"], found["detectable"]["verdict"]) == (["1"], [[1, 0]], "no")
    assert "T = [1, 1; 0, 1]" in symobs_cli("observability", "m.sys")


def test_sensors(symobs_cli):
    record = symobs_cli("sensors", SIR, "--json")
    assert (record["sets"], record["minimal"]) == ([["R"]], True)
    assert symobs_cli("sensors", SIR, "--candidates", "S, S + I + R", "--json")["sets"] == [["I + R + S"]]
    assert symobs_cli("sensors", SIR, "--candidates", "S").startswith("sir: no set of the candidates will do")
    assert symobs_cli("sensors", JO).startswith("jo_4_1: nothing to add")
    assert symobs_cli("sensors", JO, "--from-scratch", "--json")["sets"] == [["x1"]]


@pytest.mark.parametrize(("step", "method"), [("w", "kalman"), ("w - sin(a)/10", "ekf")])
def test_auto_takes_a_filter_for_code_with_a_gate(symobs_cli, tmp_path, step, method):
    lines = ["discrete every 1", "a[k+1] = a + w", f"w[k+1] = {step}", "output y = a", "poles 0.1, 0.2"]
    (tmp_path / "m.sys").write_text("\n".join([*lines, "Q = eye(2)", "R = 1", "P0 = eye(2)"]))
    assert symobs_cli("codegen", "m.sys", "--lang", "c", "--gate", "5", "-o", "code", "--json")["method"] == method
