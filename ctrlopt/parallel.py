"""Run independent tasks here, or on any `concurrent.futures.Executor`."""

import concurrent.futures
import secrets
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ctrlopt.errors import CtrloptError, InputError
from ctrlopt.progress import progress

Task = TypeVar("Task")
Returned = TypeVar("Returned")

_BATCHES = 128  # enough to keep many workers busy, and few enough that sending them costs little


def _attempt(
    work: Callable[[Task], Returned], batch: Sequence[Task], ticket: str = ""
) -> list[Returned | Exception]:
    """Run a batch. A new ticket keeps Dask from answering with the outcome of an earlier call."""
    outcomes: list[Returned | Exception] = []
    for task in batch:
        try:
            outcomes.append(work(task))
        except Exception as error:
            # A worker must pickle what it returns, and only our exceptions are known to allow it.
            ours = isinstance(error, CtrloptError)
            outcomes.append(error if ours else CtrloptError(f"{type(error).__name__}: {error}"))
    return outcomes


def require_executor(executor: Any) -> None:
    """Refuse what is neither None nor an executor."""
    if executor is not None and not isinstance(executor, concurrent.futures.Executor):
        raise InputError(
            "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor() or a "
            f"Dask client's get_executor(); got {type(executor).__name__}"
        )


def attempt_all(
    work: Callable[[Task], Returned], tasks: Sequence[Task], executor: Any, label: str
) -> list[Returned | Exception]:
    """Return each task's outcome, or what it raised, in order. The executor is left running."""
    require_executor(executor)
    if executor is None:
        return [_attempt(work, [task])[0] for task in progress(tasks, label)]

    def submit(batch: Sequence[Task]) -> "concurrent.futures.Future[Any]":
        try:
            future = executor.submit(_attempt, work, batch, secrets.token_hex(8))
        except Exception as error:
            (future := concurrent.futures.Future()).set_exception(error)
        futures.append(future)
        return future  # type: ignore[no-any-return]

    def collect(batch: Sequence[Task], future: "concurrent.futures.Future[Any]") -> list[Any]:
        try:
            return list(future.result())
        except Exception as error:
            if len(batch) > 1:  # send each again alone, so that only the faulty task fails
                return [collect([task], submit([task]))[0] for task in batch]
            return [CtrloptError(f"the executor could not run it: {type(error).__name__}: {error}")]

    futures: list[concurrent.futures.Future[Any]] = []
    size = -(-len(tasks) // _BATCHES)
    try:
        sent = [(batch := tasks[i : i + size], submit(batch)) for i in range(0, len(tasks), size)]
        return [outcome for pair in progress(sent, label) for outcome in collect(*pair)]
    finally:
        for future in futures:
            future.cancel()
        futures.clear()


def run_all(
    work: Callable[[Task], Returned], tasks: Sequence[Task], executor: Any, label: str
) -> list[Returned]:
    """Return each task's outcome, or raise the first failure."""
    if executor is None:
        return [work(task) for task in progress(tasks, label)]
    outcomes = []
    for outcome in attempt_all(work, tasks, executor, label):
        if isinstance(outcome, Exception):
            raise outcome
        outcomes.append(outcome)
    return outcomes
