"""The one kind of thread that a flight starts."""

import contextvars
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Worker(threading.Thread, Generic[T]):
    """A named thread that calls `work`, with its maker's board of alarms, and keeps the outcome.

    It never holds up the program's exit, so whoever needs its work done must wait for it.
    """

    def __init__(self, name: str, work: Callable[..., T], *arguments: Any) -> None:
        super().__init__(name=name, daemon=True)
        self._call: tuple[Callable[..., T], tuple[Any, ...]] | None = (work, arguments)
        self._makers_context = contextvars.copy_context()
        self._error: BaseException | None = None

    def run(self) -> None:
        assert self._call
        work, arguments = self._call
        self._call = None  # so that nothing is kept alive by a thread that has ended
        try:
            self._value = self._makers_context.run(work, *arguments)
        except BaseException as error:
            self._error = error

    def result(self) -> T:
        """Wait for what `work` returns, or raise what it raised."""
        self.join()
        if self._error:
            raise self._error
        return self._value


def start_worker(name: str, work: Callable[..., T], *arguments: Any) -> Worker[T]:
    worker = Worker(name, work, *arguments)
    worker.start()
    return worker
