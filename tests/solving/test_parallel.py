"""Executors give the serial numbers, and problems and results survive the trip."""

import multiprocessing
import os
import pickle
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
from distributed import Client, LocalCluster

import apsmodel as aps

VARIANTS = {"APS": {}, "fixed": {"rule": aps.Fixed(0.02)}, "sampled": {"batch_size": 10}}


def phase_retrieval():
    rng = np.random.default_rng(0)
    A, signal = rng.standard_normal((40, 4)), rng.standard_normal(4)
    b = (A @ signal) ** 2
    return aps.Problem(lambda x: np.abs((A @ x) ** 2 - b).mean(), x0=signal + 0.3)


def numbers(study):
    return [
        ({**record, "time": 0}, study.x(*key).tolist(), study.history(*key)["metric"].tolist())
        for record in study.records
        for key in [(record["variant"], record["seed"])]
    ]


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def threads():
    with ThreadPoolExecutor(4) as pool:
        yield pool


@pytest.fixture
def any_executor(dask):
    return dask.get_executor(pure=False)


@pytest.fixture(params=["threads", "processes", "dask", "any_executor"])
def executor(request):
    return request.getfixturevalue(request.param)


def test_a_study_equals_the_serial_one(executor):
    def study(where):
        return aps.compare(phase_retrieval(), VARIANTS, 3, lambda x, seed: x[0] + seed, where, max_iter=6)

    assert numbers(study(executor)) == numbers(study(None))


def test_starts_equal_the_serial_ones_and_answer_to_the_callers_variables(executor):
    u, v = aps.Variable(2), aps.Variable()
    problem = aps.Problem(aps.Smooth(lambda u, v: np.sum(np.cos(3 * u) + u**2) + (v**2 - 1) ** 2)(u, v))
    there, here = (problem.solve(starts=5, seed=3, executor=where) for where in (executor, None))
    for a, b in zip([there, *there.others], [here, *here.others], strict=True):
        assert (a.fun, a[v], a[u].tolist()) == (b.fun, b[v], b[u].tolist())


def test_an_exception_that_cannot_be_unpickled_costs_one_run(processes):
    class AwkwardError(Exception):
        def __init__(self, a, b):
            super().__init__(f"{a} and {b}")

    problem = phase_retrieval()

    def make_problem(seed):
        if seed == 0:
            raise AwkwardError(1, 2)
        return problem

    with pytest.warns(UserWarning, match="AwkwardError: 1 and 2"):
        study = aps.compare(make_problem, {"APS": {}}, 2, executor=processes)
    assert [record["success"] for record in study.records] == [False, True]


@pytest.mark.parametrize("name", ["processes", "dask"])
def test_data_reaches_each_worker_once(name, request, tmp_path):
    log = tmp_path / "arrivals"

    def arrive():
        with log.open("a") as file:
            print(os.getpid(), file=file)
        return Data()

    class Data:
        def __reduce__(self):
            return arrive, ()

    data = Data()
    executor = request.getfixturevalue(name)
    aps.compare(phase_retrieval(), {"APS": {}}, 12, lambda x, seed: float(bool(data)), executor, max_iter=1)
    arrivals = log.read_text().split()
    assert 1 <= len(arrivals) == len(set(arrivals)) <= 2


def test_a_dask_worker_dies_midway(dask, tmp_path):
    mark, caller = tmp_path / "died", os.getpid()

    def metric(x, seed):
        if seed == 3 and os.getpid() != caller and not mark.exists():
            mark.touch()
            os._exit(1)
        return x[0]

    def study(where):
        return aps.compare(phase_retrieval(), VARIANTS, 6, metric, where, max_iter=4)

    assert numbers(study(dask)) == numbers(study(None)) and mark.exists()


def test_a_broken_pool_is_recorded_and_the_store_resumes(tmp_path):
    problem, caller, store = phase_retrieval(), os.getpid(), tmp_path / "study.jsonl"

    def make_problem(seed):
        return os._exit(1) if seed == 2 and os.getpid() != caller else problem

    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.warns(UserWarning, match="2 of 4 runs raised"):
        aps.compare(make_problem, {"APS": {}}, 4, executor=pool, store=store)
    assert all(record["success"] for record in aps.compare(make_problem, {"APS": {}}, 4, store=store).records)


def test_what_cannot_be_sent_is_named(processes, monkeypatch):
    lock = threading.Lock()
    with pytest.raises(aps.ModelError, match="lock"):
        aps.compare(phase_retrieval(), metric=lambda x, seed: lock.locked(), executor=processes)
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    with pytest.raises(ImportError, match="pip install"):
        aps.compare(phase_retrieval(), executor=processes)


def test_solved_problems_and_results_pickle():
    x, weight = aps.Variable(3), aps.Parameter(0.5)
    problem = aps.Problem(aps.SumSquares(x - [1, 2, 3]) + weight * aps.Norm1(x), [x <= 2])
    result = problem.solve()
    for module in (pickle, cloudpickle):
        np.testing.assert_allclose(
            pickle.loads(module.dumps(problem)).solve({x: np.ones(3)})[x], [0.75, 1.75, 2]
        )
        np.testing.assert_array_equal(pickle.loads(module.dumps(result))[x], result.x)
    with pytest.raises(KeyError):
        result[aps.Variable(3, name="x")]


def test_a_deep_graph_pickles():
    x = total = aps.Variable()
    for k in range(3000):
        total = total + (x - k) ** 2
    problem = aps.Problem(total)
    assert pickle.loads(pickle.dumps(problem)).value(2.0) == problem.value(2.0)


def test_threads_share_one_problem(threads):
    problem = phase_retrieval()
    starts = list(np.random.default_rng(1).standard_normal((16, 4)))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        together = list(threads.map(lambda x0: problem.solve(x0, max_iter=5, tol=0).x, starts))
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_array_equal(together, [problem.solve(x0, max_iter=5, tol=0).x for x0 in starts])
