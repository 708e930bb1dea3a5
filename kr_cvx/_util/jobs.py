"""Run independent jobs, here or on an executor, and keep and report whatever becomes of each."""

import pickle
import queue
import sys
import traceback
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._util.limits import current_limits, limits
from kr_cvx._util.threads import Shared, one_blas_thread

Job = Callable[[], Any]
T = TypeVar("T")

# On Windows, Ctrl-C cannot break a wait, so no wait is longer than this many seconds.
_PATIENCE = 0.2


class Unfinished(KeyboardInterrupt):
    """Raised by a job that caught Ctrl-C, to hand over what it has and to stop the others."""

    def __init__(self, value: object) -> None:
        self.value = value


@dataclass
class Outcome:
    """What became of one job."""

    value: Any = None
    error: BaseException | None = None
    traceback: str = ""
    warnings: list[Warning] = field(default_factory=list)

    @classmethod
    def of_error(cls, error: BaseException) -> "Outcome":
        text = "".join(traceback.format_exception(error))
        return cls(error=error.with_traceback(None), traceback=text)  # Frames hold large arrays.

    @property
    def interrupted(self) -> bool:
        return isinstance(self.error, KeyboardInterrupt)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # One exception that cannot be unpickled would break a whole process pool.
        error = None if self.error is None else _portable(self.error, RuntimeError)
        warnings = [_portable(warning, UserWarning) for warning in self.warnings]
        return Outcome, (self.value, error, self.traceback, warnings)


def as_list(name: str, items: Iterable[T], kind: type[T]) -> list[T]:
    """Check every item of a batch before any work begins."""
    if not isinstance(items, Iterable):
        raise ValueError(f"{name} must be a list of {kind.__name__}s, not {type(items).__name__}")
    listed = list(items)
    for k, item in enumerate(listed):
        if not isinstance(item, kind):
            raise ValueError(f"{name}[{k}] must be a {kind.__name__}, not {type(item).__name__}")
    return listed


def as_executor(executor: Any) -> Executor | None:
    """Check the user's executor, and take a Dask client for the executor that it offers."""
    if executor is None:
        return None
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ValueError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(4), or a "
            f"Dask client, not {executor!r}"
        )
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


def run_jobs(jobs: Sequence[Job], executor: Executor | None, progress: bool) -> list[Outcome]:
    """One outcome for each job, in order. Ctrl-C ends the run, and is the error of the rest."""
    outcomes: dict[int, Outcome] = {}
    futures: list[Future[Outcome]] = []
    arrivals = _in_turn(jobs) if executor is None else _as_completed(jobs, executor, futures)
    try:
        with suppress(KeyboardInterrupt):
            for index, outcome in arrivals:
                outcomes[index] = outcome
                if progress:
                    print(f"{len(outcomes)} of {len(jobs)} jobs done", file=sys.stderr)
                if outcome.interrupted:
                    break
    finally:
        for index, future in reversed(list(enumerate(futures))):
            if index not in outcomes and not future.cancel() and future.done():
                outcomes[index] = _outcome_of(future)
    return [outcomes.get(k) or Outcome(error=KeyboardInterrupt()) for k in range(len(jobs))]


def _in_turn(jobs: Sequence[Job]) -> Iterator[tuple[int, Outcome]]:
    for index, job in enumerate(jobs):
        yield index, _attempt(job, current_limits(), alone=True)


def _as_completed(
    jobs: Sequence[Job], executor: Executor, futures: list[Future[Outcome]]
) -> Iterator[tuple[int, Outcome]]:
    """Submit the jobs, adding to `futures` one by one so that Ctrl-C can cancel them."""
    # Unlike `concurrent.futures.as_completed`, callbacks also see futures that a shutdown cancels.
    done: queue.SimpleQueue[int] = queue.SimpleQueue()
    for index, job in enumerate(jobs):
        futures.append(_submit(job, executor))
        futures[-1].add_done_callback(partial(lambda index, _: done.put(index), index))
    waiting = len(jobs)
    while waiting:
        with suppress(queue.Empty):
            index = done.get(timeout=_PATIENCE)
            waiting -= 1
            yield index, _outcome_of(futures[index])


def _submit(job: Job, executor: Executor) -> Future[Outcome]:
    try:
        return executor.submit(_attempt, job, current_limits())
    except Exception as error:  # The pool is broken, or the job cannot be pickled.
        refused: Future[Outcome] = Future()
        refused.set_exception(error)
        return refused


def _attempt(job: Job, sizes: dict[str, float], alone: bool = False) -> Outcome:
    """Run a job under the caller's size limits. This is all that a worker does."""
    with limits(**sizes), collected_warnings() as warnings:
        try:
            with nullcontext() if alone else one_blas_thread():
                outcome = Outcome(job())
        except Unfinished as stop:
            outcome = Outcome(stop.value, KeyboardInterrupt())
        except (Exception, KeyboardInterrupt) as error:
            outcome = Outcome.of_error(error)
    outcome.warnings = warnings
    return outcome


def _outcome_of(future: Future[Outcome]) -> Outcome:
    if future.cancelled():
        return Outcome(error=RuntimeError("the executor cancelled this job"))
    error = future.exception()
    return future.result() if error is None else Outcome.of_error(error)


def _portable(error: BaseException, stand_in: type[Exception]) -> BaseException:
    """The exception if it survives pickling, and otherwise a plain one with its name and text."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return stand_in(f"{type(error).__name__}: {error}")
    return error


_collected: ContextVar[list[Warning] | None] = ContextVar("kr_cvx_warnings", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Gather this thread's warnings in a list, for the caller's filters to judge."""
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        with _diverted_warnings:
            yield collected
    finally:
        _collected.reset(token)


@Shared
@contextmanager
def _diverted_warnings() -> Iterator[None]:
    show = warnings.showwarning

    def divert(message: Any, *details: Any, **options: Any) -> None:
        collected = _collected.get()
        if collected is None:
            show(message, *details, **options)
        else:
            collected.append(message)

    with warnings.catch_warnings():
        for category in UserWarning, RuntimeWarning:
            warnings.simplefilter("always", category)
        warnings.showwarning = divert
        yield


Trouble = tuple[type[Warning], str]

# A warning names this many of the items that it is about.
_NAMED = 5


class Report:
    """Troubles by their text. Items are numbers, of shape (n,), or pairs, of shape (n, 2)."""

    def __init__(self, noun: str, fate: str) -> None:
        self._noun, self._fate = noun, fate
        self._counts: Counter[Trouble] = Counter()
        self._named: dict[Trouble, list[object]] = defaultdict(list)

    def add_warnings(self, caught: Iterable[Warning], items: ArrayLike = ()) -> None:
        for trouble in dict.fromkeys((type(warning), str(warning)) for warning in caught):
            self._add(trouble, items)

    def add_failures(self, why: str, items: ArrayLike) -> None:
        if np.size(items):
            self._add((RuntimeWarning, f"{self._fate} ({why})"), items)

    def warn(self) -> None:
        """Issue the warnings, from the line that called this method's caller."""
        for (category, text), named in self._named.items():
            count = self._counts[category, text]
            more = f" and {count - _NAMED} more" * (count > _NAMED)
            subject = f"{self._noun}{'s' * (count > 1)} {', '.join(map(str, named))}{more}: "
            warnings.warn(subject + text if count else text, category, stacklevel=3)

    def _add(self, trouble: Trouble, items: ArrayLike) -> None:
        listed, named = np.asarray(items), self._named[trouble]
        self._counts[trouble] += len(listed)
        named += listed[: _NAMED - len(named)].tolist()


def reason(error: BaseException) -> str:
    """An error in one line."""
    interrupted = isinstance(error, KeyboardInterrupt)
    return "interrupted" if interrupted else f"{type(error).__name__}: {error}"
