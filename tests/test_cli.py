"""The command line."""

import json
import subprocess
import sys

import pytest

from apsmodel.cli import main

SCRIPT = """
import numpy as np
import apsmodel as aps

print("loading")
problem = aps.Problem(lambda x: np.abs(x**2 - [4, 9]).sum(), x0=[1.0, 1.0])
if __name__ == "__main__":
    raise SystemExit("the main block ran")
"""


@pytest.fixture
def call(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line, script=SCRIPT):
        (tmp_path / "model.py").write_text(script)
        return main(line.split()), *capsys.readouterr()

    return call


def test_explain(call):
    code, out, _ = call("explain model.py")
    assert code == 0 and "prox-linear" in out
    assert json.loads(call("explain model.py --json --method proximal-point")[1])["form"] == "proximal-point"


def test_solve(call, tmp_path):
    code, out, err = call("solve model.py --json --plot run.png")
    assert code == 0 and json.loads(out)["x"] == pytest.approx([2, 3]) and "loading" in err
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    code, out, _ = call("solve model.py --json --rule fixed --gamma0 0.01 --max-iter 2")
    assert code == 1 and json.loads(out)["history"]["gamma"] == [0.01, 0.01]
    assert len(json.loads(call("solve model.py --json --starts 3")[1])["others"]) == 2


def test_compare(call, tmp_path):
    code, out, _ = call("compare model.py --plot study.svg")
    assert code == 0 and "proximal-point" in out and (tmp_path / "study.svg").exists()
    script = SCRIPT + "variants = {'a': {}, 'b': {'accelerate': False}}\nmetric = lambda x, seed: x[0]"
    code, out, _ = call("compare model.py --json --seeds 2 --store runs.jsonl", script)
    assert code == 0 and [record["metric"] for record in json.loads(out)] == pytest.approx([2] * 4)
    assert call("compare model.py --store runs.jsonl --max-iter 3", script)[0] == 2
    assert call("compare model.py --method prox-gradient")[0] == 1


def test_a_comparison_on_one_budget_of_samples(call, tmp_path):
    script = SCRIPT + "A = np.cos(np.arange(40.0) ** 2).reshape(20, 2)\n"
    script += "problem = aps.Problem(lambda x: np.abs(A @ (x - 1)).mean(), x0=[3.0, 0.0])"
    flags = "--method truncated --batch-size 1 --max-samples 3 --momentum 0.5 --tol 0"
    flags += " --rule geometric --gamma0 1 --ratio 0.5"
    result = json.loads(call(f"solve model.py --json {flags}", script)[1])
    assert result["form"] == "truncated" and result["history"]["gamma"] == [1, 0.5, 0.25]
    assert call(f"compare model.py {flags} --table out.tex --plot out.png", script)[0] == 0
    assert "tabular" in (tmp_path / "out.tex").read_text()
    assert call("solve model.py --rtol 0.01", script)[0] == 0


@pytest.mark.parametrize(
    ("line", "script", "message"),
    [
        ("solve missing.py", SCRIPT, "no file"),
        ("solve model.py", "x = 1", "does not define `problem`"),
        (
            "solve model.py",
            "import apsmodel as a\nproblem = a.Problem(a.Norm1(), x0=[None])",
            "model.py, line 2",
        ),
        ("solve model.py", "1 / 0", "ZeroDivisionError"),
        ("solve model.py --rule fixed", SCRIPT, "--gamma0"),
        ("solve model.py --gamma0 -1", SCRIPT, "gamma0 must be"),
        ("solve model.py --rule geometric --gamma0 1", SCRIPT, "--ratio"),
        ("compare model.py --table out.txt", SCRIPT, ".csv"),
        ("solve model.py --plot run.txt", SCRIPT, "png"),
        ("solve model.py --jobs 2", SCRIPT, "--starts"),
    ],
)
def test_mistakes_exit_with_2(call, line, script, message):
    code, out, err = call(f"{line} --json", script)
    assert code == 2 and message in err and json.loads(out)["status"] == "error"


def test_as_a_module_with_processes_and_a_neighbouring_import(tmp_path):
    (tmp_path / "neighbour.py").write_text("def wells(x):\n    return x**4 - 3 * x**2 - x")
    script = tmp_path / "model.py"
    script.write_text(
        "import apsmodel, neighbour\nproblem = apsmodel.Problem(lambda x: neighbour.wells(x), x0=1)"
    )
    command = [sys.executable, "-m", "apsmodel", "solve", script, "--json", "--starts", "3", "--jobs", "2"]
    done = subprocess.run(command, capture_output=True, timeout=120, check=True)
    assert json.loads(done.stdout)["x"] == pytest.approx(1.30084, abs=1e-5)
