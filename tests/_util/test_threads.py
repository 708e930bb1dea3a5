"""Work that is shared among threads behaves as if one thread did it."""

import threading
import time

import pytest

import kr_cvx as kr
from kr_cvx._util import threads
from kr_cvx._util.limits import OutOfTime, current_limits, time_limit
from kr_cvx._util.threads import in_threads, kept_threads

PATIENCE = 30  # Seconds after which a test that waits for another thread gives up.


@pytest.fixture
def meeting(monkeypatch):
    """Three threads on any machine, and a barrier at which they all meet."""
    monkeypatch.setattr(threads, "_free_cores", lambda: 3)
    return threading.Barrier(3, timeout=PATIENCE)


def test_results_keep_their_order_and_every_thread_sees_the_callers_limits(meeting):
    def square(number):
        meeting.wait()
        return number**2, current_limits()["arcs"]

    with kr.limits(arcs=7):
        assert in_threads(square, range(9)) == [(number**2, 7) for number in range(9)]


@pytest.mark.parametrize("error", [IndexError, MemoryError])
def test_the_first_items_error_is_raised_and_no_other_item_starts(meeting, error):
    started = []

    def fail(number):
        started.append(number)
        meeting.wait()
        raise error(number)

    with pytest.raises(error, match="0"):
        in_threads(fail, range(9))
    assert sorted(started) == [0, 1, 2]


def test_an_interruption_leaves_no_thread_at_work(meeting):
    workers = []

    def interrupted(number):
        if number < 3:
            workers.append(threading.current_thread())
            meeting.wait()
        if threading.current_thread() is caller:
            raise KeyboardInterrupt
        time.sleep(0.02)

    caller = threading.current_thread()
    with pytest.raises(KeyboardInterrupt):
        in_threads(interrupted, range(9))
    assert [worker for worker in workers if worker.is_alive()] == [caller]


def test_kept_threads_serve_many_calls_and_end_with_their_block(meeting):
    def worker(_):
        meeting.wait()
        return threading.current_thread()

    with kept_threads():
        workers = {thread for _ in range(5) for thread in in_threads(worker, range(3))}
    assert len(workers) <= threads.MOST_THREADS
    assert [thread for thread in workers if thread.is_alive()] == [threading.current_thread()]


@pytest.mark.usefixtures("meeting")
def test_the_caller_does_all_the_work_if_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with kept_threads():
        assert [in_threads(abs, [-1, -2, 3]) for _ in range(2)] == [[1, 2, 3]] * 2


@pytest.mark.parametrize("cores", [1, 3])
def test_no_item_starts_after_the_time_limit(cores, monkeypatch):
    monkeypatch.setattr(threads, "_free_cores", lambda: cores)
    started = []
    with time_limit(1, since=time.perf_counter() - 2), pytest.raises(OutOfTime):
        in_threads(started.append, range(9))
    assert not started
