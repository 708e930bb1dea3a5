"""Batches: here, on threads, on processes and on a Dask cluster."""

import copy
import dataclasses
import multiprocessing
import os
import pickle
import signal
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import kr_cvx as kr
from tests.known_models import with_offset

NORM = kr.KRNorm(1, 0.1)
BLUR = kr.Convolution(kr.Gaussian(1), np.arange(11))
# Seconds after which a test that waits for another thread gives up.
PATIENCE = 60


def shifted(shift):
    loss = kr.LeastSquares(BLUR(kr.Measure([5 + shift], [2])), gamma=100)
    return kr.Problem(BLUR, loss, NORM, kr.Box(0, 10), kr.Measure([5], [2]))


PROBLEMS = [shifted(shift) for shift in (0.2, 0.4, 0.6, 0.8)]
# The gridless method refuses β = 0 with p = 1.
REFUSED = kr.Problem(BLUR, PROBLEMS[0].loss, kr.KRNorm(1), kr.Box(0, 10))


@dataclasses.dataclass
class Meddling:
    """A method that calls `action` before it solves one particular problem."""

    victim: kr.Problem
    action: object

    def minimise(self, problem, start, progress, callback):
        if np.array_equal(problem.loss.data, self.victim.loss.data):
            self.action()
        return kr.AGCG().minimise(problem, start, progress, callback)


@dataclasses.dataclass
class DieOnce:
    marker: Path

    def __call__(self):
        if not self.marker.exists():
            self.marker.write_text(str(os.getpid()))
            os._exit(1)


class AwkwardError(Exception):
    """Pickles, but cannot be unpickled."""

    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def raise_awkwardly():
    raise AwkwardError("this", "that")


def press_ctrl_c():
    raise KeyboardInterrupt


def blas_threads():
    counts = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
    return max(counts, default=1)


def tell_blas_threads():
    warnings.warn(f"threads: {blas_threads()}", stacklevel=1)


def set_blas_threads(count):
    # A thread that sets the number keeps the sole right to do so for as long as it lives.
    with ThreadPoolExecutor(1) as passing:
        passing.submit(threadpool_limits, count, "blas").result()


def on_each_worker(pool, function, *arguments):
    if hasattr(pool, "run"):
        return set(pool.run(function, *arguments).values())
    return {pool.submit(function, *arguments).result()}


def process_pool(workers):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def dask():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 2, "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            host="127.0.0.1", scheduler_kwargs=scheduler, **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def processes():
    with process_pool(1) as pool:
        yield pool


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.fixture(params=[None, "threads", "processes", "dask"])
def executor(request):
    return request.param and request.getfixturevalue(request.param)


def statuses(results):
    return [result.status for result in results]


def assert_as_if_solved_alone(results, problems):
    for result, problem in zip(results, problems, strict=True):
        alone = kr.solve(problem)
        assert result.problem is problem
        assert result.objective == pytest.approx(alone.objective, rel=1e-12)
        assert result.dual([4, 6]) == pytest.approx(alone.dual([4, 6]), rel=1e-9)
        assert result.proven


def clouds(count, size=6, seed=0):
    random = np.random.default_rng(seed)
    return [kr.Measure(random.random((size, 2)), random.random(size)) for _ in range(count)]


def diracs(positions):
    return [kr.Measure([x], [1]) for x in positions]


def dirac_distances(x, y):
    gaps = np.abs(np.subtract.outer(x, y))
    return np.where(gaps > 0, np.minimum(NORM.beta + gaps, 2 * NORM.alpha), 0)


def test_a_batch_gives_what_solve_gives_in_order(executor):
    assert_as_if_solved_alone(kr.solve_many(iter(PROBLEMS), executor=executor), PROBLEMS)


def test_the_method_is_passed_on_and_a_grid_solution_is_certified_on_return(processes):
    (result,) = kr.solve_many(PROBLEMS[:1], kr.Grid(11), executor=processes)
    assert result.objective == pytest.approx(kr.solve(PROBLEMS[0], kr.Grid(11)).objective)
    assert result.certificate.gap >= result.objective - kr.solve(PROBLEMS[0]).objective > 0


def test_one_failure_is_reported_and_the_rest_are_kept(executor):
    with pytest.warns(RuntimeWarning, match=r"^problem 1: left as a Failure \(ValueError.*beta"):
        first, failure, last = kr.solve_many([PROBLEMS[0], REFUSED, PROBLEMS[1]], executor=executor)
    assert_as_if_solved_alone([first, last], PROBLEMS[:2])
    assert isinstance(failure, kr.Failure)
    assert (failure.index, failure.status, type(failure.error)) == (1, "failed", ValueError)
    assert "agcg.py" in failure.traceback


def test_the_workers_warnings_reach_the_caller_once_with_their_problems(executor):
    with pytest.warns(kr.ConvergenceWarning) as caught:
        results = kr.solve_many(PROBLEMS * 2, kr.AGCG(max_iterations=0), executor=executor)
    assert statuses(results) == ["iteration limit"] * 8
    (warning,) = caught
    assert str(warning.message).startswith("problems 0, 1, 2, 3, 4 and 3 more: AGCG ended")
    assert warning.filename == __file__


def test_the_callers_limits_hold_on_the_workers_for_that_call_only(executor):
    with kr.limits(scan_nodes=10), pytest.warns(RuntimeWarning, match="scan nodes"):
        (result,) = kr.solve_many(PROBLEMS[:1], executor=executor)
    assert isinstance(result.error, kr.TooLargeError)
    assert statuses(kr.solve_many(PROBLEMS[:1], executor=executor)) == ["optimal"]


@pytest.mark.parametrize("name", ["threads", "processes", "dask"])
def test_workers_use_one_blas_thread_and_get_their_own_number_back(request, name):
    pool = request.getfixturevalue(name)
    before = max(on_each_worker(pool, blas_threads))
    on_each_worker(pool, set_blas_threads, 2)
    try:
        if on_each_worker(pool, blas_threads) != {2}:
            pytest.skip("this BLAS has no number of threads for the whole process")
        with pytest.warns(UserWarning, match="problems 0, 1, 2, 3: threads: 1"):
            kr.solve_many(PROBLEMS[:1] * 4, Meddling(PROBLEMS[0], tell_blas_threads), executor=pool)
        assert on_each_worker(pool, blas_threads) == {2}
    finally:
        on_each_worker(pool, set_blas_threads, before)


def test_overlapping_threads_keep_their_own_warnings_and_restore_the_filters(threads):
    both_inside = threading.Barrier(2, timeout=PATIENCE)

    class Talkative:
        def minimise(self, problem, start, progress, callback):
            both_inside.wait()
            warnings.warn(f"number {PROBLEMS.index(problem)}", stacklevel=1)
            both_inside.wait()
            return kr.AGCG().minimise(problem, start, progress, callback)

    with pytest.warns(UserWarning, match="number") as caught:  # noqa: PT031
        before = list(warnings.filters), warnings.showwarning
        kr.solve_many(PROBLEMS, Talkative(), executor=threads)
        assert (warnings.filters, warnings.showwarning) == before
    assert [str(w.message) for w in caught] == [f"problem {k}: number {k}" for k in range(4)]


def test_an_error_that_cannot_travel_does_not_break_the_pool(processes):
    with pytest.warns(RuntimeWarning, match="AwkwardError: this and that"):
        results = kr.solve_many(
            PROBLEMS, Meddling(PROBLEMS[0], raise_awkwardly), executor=processes
        )
    assert statuses(results) == ["failed", "optimal", "optimal", "optimal"]


@pytest.mark.parametrize("name", ["processes", "dask"])
def test_a_problem_that_cannot_be_pickled_fails_alone(request, name):
    stuck = copy.copy(PROBLEMS[0])
    vars(stuck)["lock"] = threading.Lock()
    with pytest.warns(RuntimeWarning, match="problem 0: left as a Failure"):
        results = kr.solve_many([stuck, PROBLEMS[1]], executor=request.getfixturevalue(name))
    assert statuses(results) == ["failed", "optimal"]


def test_a_broken_process_pool_keeps_what_had_finished(tmp_path):
    method = Meddling(PROBLEMS[2], DieOnce(tmp_path / "died"))
    with process_pool(1) as pool, pytest.warns(RuntimeWarning, match="problems 2, 3"):
        results = kr.solve_many(PROBLEMS, method, executor=pool)
    assert_as_if_solved_alone(results[:2], PROBLEMS[:2])
    assert isinstance(results[2].error, BrokenProcessPool)


def test_a_shutdown_that_cancels_jobs_ends_the_batch():
    pool = ThreadPoolExecutor(1)
    stop = Meddling(PROBLEMS[1], lambda: pool.shutdown(wait=False, cancel_futures=True))
    with pool, pytest.warns(RuntimeWarning, match="cancel|shutdown"):
        results = kr.solve_many(PROBLEMS, stop, executor=pool)
    assert statuses(results) == ["optimal", "optimal", "failed", "failed"]


def test_a_dask_batch_survives_the_loss_of_a_worker(dask, tmp_path):
    workers = dask.run(os.getpid).values()
    method = Meddling(PROBLEMS[2], DieOnce(tmp_path / "died"))
    results = kr.solve_many(PROBLEMS, method, executor=dask.get_executor())
    assert int((tmp_path / "died").read_text()) in workers
    assert_as_if_solved_alone(results, PROBLEMS)
    dask.wait_for_workers(2, timeout=PATIENCE)


def test_ctrl_c_between_steps_keeps_what_has_finished():
    with pytest.warns(RuntimeWarning, match=r"problems 2, 3: left as a Failure \(interrupted\)"):
        results = kr.solve_many(PROBLEMS, Meddling(PROBLEMS[2], press_ctrl_c))
    assert_as_if_solved_alone(results[:2], PROBLEMS[:2])
    assert isinstance(results[3].error, KeyboardInterrupt)


def test_fifty_models_get_the_same_answers_in_turn_in_spawned_processes_and_on_dask(
    processes, dask
):
    built = [with_offset(radius) for radius in np.linspace(0.02, 0.3, 50)]
    models = [model for model, *_ in built]
    in_turn = kr.solve_many(models)
    assert all(result.proven for result in in_turn)
    assert (np.diff([result.objective for result in in_turn]) < 0).all()
    for executor in processes, dask:
        results = kr.solve_many(models, executor=executor)
        for (_, *keys), result, expected in zip(built, results, in_turn, strict=True):
            assert (result.objective, result.bound) == (expected.objective, expected.bound)
            assert [result[key] for key in keys] == [expected[key] for key in keys]


def test_ctrl_c_that_a_solver_catches_keeps_its_iterate_and_still_ends_the_batch(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("kr_cvx._gridless.agcg.descend", interrupt)
    with pytest.warns(kr.ConvergenceWarning), pytest.warns(RuntimeWarning, match="1, 2, 3"):
        results = kr.solve_many(PROBLEMS)
    assert statuses(results) == ["interrupted", "failed", "failed", "failed"]


def test_ctrl_c_while_waiting_keeps_what_has_finished_and_cancels_the_rest():
    release, submitted, futures = threading.Event(), threading.Event(), []

    class Watched(ThreadPoolExecutor):
        def submit(self, *arguments):
            futures.append(super().submit(*arguments))
            if len(futures) == len(PROBLEMS):
                submitted.set()
            return futures[-1]

    def interrupt_and_hang():
        submitted.wait(PATIENCE)
        signal.raise_signal(signal.SIGINT)
        release.wait(PATIENCE)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(RuntimeWarning, match="interrupted"), Watched(1) as pool:  # noqa: PT031
            results = kr.solve_many(
                PROBLEMS, Meddling(PROBLEMS[1], interrupt_and_hang), executor=pool
            )
            release.set()
    finally:
        signal.signal(signal.SIGINT, previous)
    assert statuses(results) == ["optimal", "failed", "failed", "failed"]
    assert futures[2].cancelled()


def test_nothing_is_printed_unless_asked(capsys):
    kr.solve_many(PROBLEMS[:2])
    assert capsys.readouterr() == ("", "")
    kr.solve_many(PROBLEMS[:2], progress=True)
    assert capsys.readouterr() == ("", "1 of 2 jobs done\n2 of 2 jobs done\n")


def test_a_matrix_of_several_blocks_is_symmetric_and_right(executor):
    x = np.random.default_rng(0).uniform(0, 4, 31)
    matrix = kr.pairwise_distances(diracs(x), NORM, executor=executor)
    assert matrix == pytest.approx(dirac_distances(x, x), rel=1e-14)
    assert (matrix == matrix.T).all()


def test_rows_and_columns_may_differ():
    x, y = np.linspace(0, 3, 16), np.linspace(1, 2, 29)
    assert kr.pairwise_distances(diracs(x), NORM, diracs(y)) == pytest.approx(dirac_distances(x, y))


def test_measures_so_large_that_each_pair_is_a_job(capsys):
    line = np.arange(3000) * 10.0
    combs = [kr.Measure(line + x, np.ones(3000)) for x in (0, 0.25, 1)]
    matrix = kr.pairwise_distances(combs, NORM, progress=True)
    assert matrix == pytest.approx(3000 * dirac_distances([0, 0.25, 1], [0, 0.25, 1]))
    assert "3 of 3" in capsys.readouterr().err


def test_empty_batches_and_empty_measures():
    assert kr.solve_many([]) == []
    assert kr.pairwise_distances([], NORM).shape == (0, 0)
    assert kr.pairwise_distances(clouds(2), NORM, []).shape == (2, 0)
    assert kr.pairwise_distances(clouds(1), NORM).tolist() == [[0]]
    assert kr.pairwise_distances([kr.Measure.empty(), kr.Measure([[1, 2]], [3])], NORM)[0, 1] == 3


def test_a_failing_pair_is_nan_and_its_neighbours_are_kept(executor):
    small, large = clouds(1, size=2), clouds(2, size=20, seed=1)
    with kr.limits(arcs=100), pytest.warns(RuntimeWarning, match=r"^pair \[0, 1\]: left as NaN"):
        matrix = kr.pairwise_distances(large + small, NORM, executor=executor)
    assert np.argwhere(np.isnan(matrix)).tolist() == [[0, 1], [1, 0]]
    assert matrix[2, 1] == pytest.approx(NORM.distance(small[0], large[1]))


def test_ctrl_c_keeps_each_finished_distance():
    x, calls = np.arange(30) / 10, iter(range(1000))

    class Interrupted(kr.KRNorm):
        def distance(self, a, b):
            return press_ctrl_c() if next(calls) == 100 else super().distance(a, b)

    with pytest.warns(RuntimeWarning, match=r"and 330 more: left as NaN \(interrupted\)"):
        matrix = kr.pairwise_distances(diracs(x), Interrupted(NORM.alpha, NORM.beta))
    kept = ~np.isnan(matrix)
    assert kept.sum() == 30 + 2 * 100
    assert matrix[kept] == pytest.approx(dirac_distances(x, x)[kept])


def test_scikit_learn_takes_the_matrix_as_precomputed():
    cluster = pytest.importorskip("sklearn.cluster")
    neighbors = pytest.importorskip("sklearn.neighbors")
    labels = np.arange(12) % 2
    shapes = [
        kr.Measure(cloud.points + 5 * label, np.full(6, 1 / 6))
        for cloud, label in zip(clouds(12), labels, strict=True)
    ]
    known, new = shapes[:8], shapes[8:]
    matrix = kr.pairwise_distances(known, NORM)
    found = cluster.DBSCAN(1.8, min_samples=2, metric="precomputed").fit_predict(matrix)
    assert found.tolist() == labels[:8].tolist()
    model = neighbors.KNeighborsClassifier(3, metric="precomputed").fit(matrix, labels[:8])
    assert model.predict(kr.pairwise_distances(new, NORM, known)).tolist() == labels[8:].tolist()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: kr.solve_many(PROBLEMS[0]), "problems must be a list of Problems"),
        (lambda: kr.solve_many([PROBLEMS[0], None]), r"problems\[1\] must be a Problem"),
        (lambda: kr.solve_many(PROBLEMS, kr.AGCG), "method must be"),
        (lambda: kr.solve_many(PROBLEMS, executor=4), "executor must be"),
        (lambda: kr.solve_many(PROBLEMS, executor=ThreadPoolExecutor), "executor must be"),
        (lambda: kr.pairwise_distances(np.eye(2), NORM), r"measures\[0\] must be a Measure"),
        (lambda: kr.pairwise_distances(clouds(1), clouds(1)), "norm must be a KRNorm"),
        (lambda: kr.pairwise_distances(clouds(1), NORM, [1]), r"others\[0\]"),
        (lambda: kr.pairwise_distances(clouds(1), NORM, diracs([0])), "same dimension"),
    ],
)
def test_bad_input_is_refused_before_any_work(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("method", [kr.AGCG(), kr.Grid(21)])
def test_an_unpickled_solution_certifies_and_restarts_like_the_original(method):
    solution = kr.solve(PROBLEMS[0], method)
    twin, twin_method = pickle.loads(pickle.dumps((solution, method)))
    assert twin.measure == solution.measure
    assert twin.certificate.gap == pytest.approx(solution.certificate.gap, abs=1e-12)
    again = kr.solve(twin.problem, twin_method, start=twin)
    assert again.objective == pytest.approx(solution.objective, rel=1e-8)


def arrays_in(value):
    if isinstance(value, np.ndarray):
        yield value
    elif type(value).__module__.startswith("kr_cvx"):
        for part in vars(value).values():
            yield from arrays_in(part)


@pytest.mark.parametrize(
    "operator",
    [BLUR, kr.ImageConvolution(kr.Gaussian([1, 2]), (9, 9))],
)
def test_pickles_leave_caches_behind_and_come_back_read_only(operator):
    d = operator.dimension
    loss = kr.LeastSquares(operator(kr.Measure([[4.5] * d], [2])), gamma=1000)
    parts = operator, loss, NORM, kr.Box([0] * d, [8] * d), kr.Measure([[4] * d], [2])
    problem = kr.Problem(*parts, background=np.ones(operator.size))
    fresh = len(pickle.dumps(problem))
    solution = kr.solve(problem)
    assert len(pickle.dumps(problem)) == fresh
    twin = pickle.loads(pickle.dumps(solution, protocol=4))
    arrays = [twin.fitted, *arrays_in(twin.dipoles), *arrays_in(twin.problem)]
    assert len(arrays) > 10
    assert not any(array.flags.writeable for array in arrays)
