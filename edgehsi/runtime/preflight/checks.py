"""`doctor`'s findings, gathered from the errors and the events of the code that flies."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from edgehsi.errors import EdgeHSIError
from edgehsi.events import Event, Severity, listening
from edgehsi.extras import explaining_missing_extras


@dataclass(frozen=True)
class Check:
    """One finding of `doctor`. All but "ok" carry a remedy in `detail`."""

    name: str
    status: Literal["ok", "warning", "failed"]
    detail: str


class Checks:
    """Collects findings. Inside `of`, an error fails that check, and an event marks it."""

    def __init__(self, found: list[Check]) -> None:
        self.found = found
        self._warnings: list[str] = []

    def _hear(self, event: Event) -> None:
        if event.severity > Severity.NOTICE:
            self.warn(event.long)

    @contextmanager
    def of(self, name: str) -> Iterator[list[str]]:
        """Run one check. Gives a list, for what there is to say if all is well."""
        details: list[str] = []
        self._warnings.clear()
        try:
            with listening(self._hear), explaining_missing_extras():
                yield details
        except EdgeHSIError as error:
            self.found.append(Check(name, "failed", str(error)))
        except OSError as error:
            self.found.append(Check(name, "failed", f"{error}. Check the path and the disk."))
        else:
            detail = " ".join([*details, *self._warnings])
            self.found.append(Check(name, "warning" if self._warnings else "ok", detail))

    def warn(self, message: str) -> None:
        self._warnings.append(message)
