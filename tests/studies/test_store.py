"""The store of a study: resuming, damage, changed settings, and the format itself."""

import json
import os
import runpy
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import apsmodel as aps

FIXTURE = Path(__file__).with_name("study_v1.jsonl")
VARIANTS = {"APS": {}, 0.1: {"rule": aps.Fixed(0.1)}}


def maker(target=2.0, upper=5.0, start=1.0):
    def make_problem(seed):
        return aps.Problem(lambda x: np.abs(x**2 - target - seed).sum(), [aps.Box(0, upper)], [start, 3.0])

    return make_problem


def run(path, problem=None, variants=VARIANTS, seeds=2, metric=lambda x, seed: x[0], **options):
    """The study, and how many solves it took."""
    begun = []
    options = {"max_iter": 4, "callback": lambda state: begun.append(state.nit == 1)} | options
    return aps.compare(problem or maker(), variants, seeds, metric, store=path, **options), sum(begun)


def timeless(study):
    return [{name: value for name, value in record.items() if name != "time"} for record in study.records]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs" / "study.jsonl"


def test_a_study_resumes_grows_and_loads(path):
    first, solves = run(path)
    assert solves == 4
    again, solves = run(path)
    assert solves == 0 and again.records == first.records == aps.Study.load(path).records
    np.testing.assert_equal(again.history(0.1, 1), first.history(0.1, 1))
    np.testing.assert_equal(again.curves("APS"), first.curves("APS"))
    np.testing.assert_array_equal(again.x("APS"), first.x("APS"))
    assert run(path, seeds=3, variants=VARIANTS | {"plain": {"accelerate": False}})[1] == 5


@pytest.mark.parametrize(("cut", "lost"), [(1, 0), (200, 1), (-12, 4)])
def test_a_torn_last_line_costs_only_that_run(path, cut, lost):
    whole, _ = run(path)
    path.write_bytes(path.read_bytes()[:-cut])
    assert len(aps.Study.load(path).records) == 4 - lost
    resumed, solves = run(path)
    assert solves == lost and timeless(resumed) == timeless(whole) == timeless(aps.Study.load(path))


def test_a_damaged_line_is_reported_and_run_again(path):
    run(path)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join([*lines[:2], "{]\n", *lines[3:]]))
    with pytest.warns(UserWarning, match="Line 3"):
        assert run(path)[1] == 1


def test_a_killed_process_resumes(path):
    script = f"""
import os, runpy
names = runpy.run_path({__file__!r})
names["run"]({str(path)!r}, metric=lambda x, seed: os._exit(9) if seed else x[0])
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 9
    assert run(path)[1] == 2


def test_errors_are_stored_and_tried_again(path):
    with pytest.warns(UserWarning, match="raised"):
        run(path, problem=lambda seed: maker()(seed) if seed else 1 / 0)
    assert [record["status"] for record in aps.Study.load(path).records].count("error") == 2
    assert run(path)[1] == 2
    assert "error" not in [record["status"] for record in aps.Study.load(path).records]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_iter": 5}, "max_iter = 4, and it is now 5"),
        ({"max_iter": 5, "seeds": [7]}, "max_iter"),
        ({"variants": {0.1: {"rule": aps.Fixed(0.2)}}}, "gamma0"),
        ({"variants": {0.1: {"rule": aps.Backtracking(0.1)}}}, "rule = Fixed"),
        ({"problem": maker(target=2.001)}, "another problem"),
        ({"problem": maker(target=3), "variants": {"new": {}}, "seeds": [7]}, "another problem"),
        ({"problem": maker(upper=6)}, "another problem"),
        ({"problem": maker(start=1.1)}, "another problem"),
        ({"x0": [2.0, 2.0]}, "another problem"),
        ({"metric": lambda x, seed: x[1]}, "metric"),
        ({"metric": None}, "metric"),
    ],
)
def test_other_settings_are_refused(path, change, message):
    run(path)
    before = path.read_bytes()
    with pytest.raises(aps.ModelError, match=message):
        run(path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "not the store"),
        ("notes", "not the store"),
        ('{"format": "apsmodel-study", "version": 2}\n', "version 2"),
    ],
)
def test_other_files_are_left_alone(tmp_path, text, message):
    path = tmp_path / "other"
    path.write_text(text)
    with pytest.raises(aps.ModelError, match=message):
        run(path)
    assert path.read_text() == text


def test_the_fixture_loads_and_new_lines_have_its_format(path):
    study = aps.Study.load(FIXTURE)
    assert study.variants == ["APS", 0.1] and len(study.records) == 4
    # Steps of 0.1 on |x² - 2| multiply x by 1.2 until the kink is in reach.
    assert study.curves(0.1)[1][0][:2] == pytest.approx([1, 1.2])
    run(path, metric=None)

    def lines(file):
        return [json.loads(line, parse_constant=pytest.fail) for line in file.read_text().splitlines()]

    old, new = lines(FIXTURE), lines(path)
    assert old[0] == new[0] and list(old[1]) == list(new[1]) and new[1]["initial"]["metric"] == "nan"


SAVED = {
    "no last newline": lambda text: text.rstrip().encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "CRLF and a mark": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16, big-endian with no mark or last newline": lambda text: text.rstrip().encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "blank lines": lambda text: ("\n \n" + text.replace("\n", " \n\n") + "\t").encode(),
    "joined to a copy": lambda text: (text.rstrip() + text).encode(),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("how", SAVED)
def test_a_store_that_an_editor_saved_resumes_and_grows(path, how):
    first, _ = run(path, seeds=1)
    path.write_bytes(before := SAVED[how](path.read_text()))
    assert run(path, seeds=1)[0].records == first.records and path.read_bytes() == before
    grown, solves = run(path)
    assert solves == 2 and path.read_bytes().startswith(before)
    assert aps.Study.load(path).records == grown.records


def test_a_code_page_is_refused_and_a_last_note_is_kept(path):
    run(path, seeds=1)
    whole = path.read_bytes()
    path.write_bytes(before := whole.replace(b'"variant": "APS"', '"variant": "é"'.encode("cp1252")))
    with pytest.raises(aps.ModelError, match=r"Line 2 .* UTF-8"):
        run(path)
    assert path.read_bytes() == before
    path.write_bytes(whole + b"to do")
    with pytest.warns(UserWarning, match="Line 4"):
        run(path)
    assert path.read_bytes().startswith(whole + b"to do\n")


def test_writers_at_once_lose_nothing(path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda k: run(path, seeds=range(k, 12, 4), max_iter=1), range(4)))
    assert len(aps.Study.load(path).records) == len(path.read_text().splitlines()) - 1 == 24


def test_a_writer_stops_when_another_adds_a_different_problem(path):
    def intrude(state):
        if len(path.read_text().splitlines()) == 1:
            run(path, problem=maker(target=3), seeds=[5])

    with pytest.raises(aps.ModelError, match="another problem"):
        run(path, callback=intrude)
    assert {record["seed"] for record in aps.Study.load(path).records} == {5}


def test_a_complete_store_need_not_be_writable(path):
    run(path)
    path.chmod(0o444)
    before = path.stat().st_mtime_ns
    assert run(path)[1] == 0 and path.stat().st_mtime_ns == before
    if not os.access(path, os.W_OK):  # the superuser may write anything
        with pytest.raises(aps.ModelError, match="cannot be written"):
            run(path, seeds=3)


def test_a_store_does_not_depend_on_how_the_objective_is_classified(path):
    def hidden(seed):
        return aps.Problem(aps.Smooth(lambda x: float(np.sum((x - seed) ** 2))), x0=[1.0, 3.0])

    run(path, problem=hidden)
    assert (
        run(path, problem=lambda seed: aps.Problem(aps.SumSquares(aps.Variable(2) - seed), x0=[1, 3]))[1] == 0
    )


def test_the_first_release_s_store_resumes_however_it_is_traced_now(tmp_path):
    written = runpy.run_path(str(FIXTURE.with_name("released_study.py")))
    path = Path(shutil.copy(FIXTURE.with_name("released_study.jsonl"), tmp_path))
    before, stored = path.read_bytes(), aps.Study.load(path).records
    assert [record["accelerated"] for record in stored] == [True] * 6 + [False] * 6
    for seed in range(6):
        with pytest.raises(aps.ModelError, match="another problem"):
            written["study"](path, [seed], scale=1.001)
    assert written["study"](path, range(6)).records == stored and path.read_bytes() == before
    assert len(written["study"](path, range(7)).records) == 14 == len(aps.Study.load(path).records)


def test_an_old_digest_that_differs_leaves_the_constraints_in_doubt(tmp_path):
    path = Path(shutil.copy(FIXTURE, tmp_path))
    assert run(path)[1] == 0
    with pytest.warns(UserWarning, match="constraints"):
        assert run(path, problem=maker(upper=6))[1] == 0
    with pytest.raises(aps.ModelError, match="another problem"):
        run(path, problem=maker(upper=1.5))
