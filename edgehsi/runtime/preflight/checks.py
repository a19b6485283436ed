"""Gathering findings from the errors and warnings of the code that flies."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from edgehsi.errors import EdgeHSIError
from edgehsi.extras import explaining_missing_extras
from edgehsi.runtime.preflight.machine import Check


class Checks(logging.Handler):
    """The findings so far. Inside `of`, an error fails that check and a warning marks it."""

    def __init__(self, found: list[Check]) -> None:
        super().__init__(logging.WARNING)
        self.found, self._warnings = found, list[str]()

    def emit(self, record: logging.LogRecord) -> None:
        if record.name != "edgehsi.runtime.telemetry.link":
            self._warnings.append(record.getMessage())

    @contextmanager
    def of(self, name: str) -> Iterator[list[str]]:
        """Gives a list, for what there is to say if all is well."""
        details, logger = list[str](), logging.getLogger("edgehsi")
        self._warnings.clear()
        logger.addHandler(self)
        try:
            with explaining_missing_extras():
                yield details
        except (EdgeHSIError, OSError) as error:
            remedy = ". Check the path and the disk." * isinstance(error, OSError)
            self.found.append(Check(name, "failed", f"{error}{remedy}"))
        else:
            detail = " ".join([*details, *self._warnings])
            self.found.append(Check(name, "warning" if self._warnings else "ok", detail))
        finally:
            logger.removeHandler(self)

    def warn(self, message: str) -> None:
        self._warnings.append(message)
