"""The `edgehsi` program. Commands import what is heavy only when they run."""

import contextlib
import inspect
import io
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from edgehsi import __version__
from edgehsi.cli import (
    assess,
    bench,
    build,
    calibrate,
    demo,
    detector,
    distill,
    doctor,
    evaluate,
    export,
    georef,
    import_model,
    info,
    label,
    output,
    reference,
    stream,
    train,
)
from edgehsi.cli.flag_groups import GroupedHelp, expanded_parameters, grouped_arguments
from edgehsi.cli.flight_console import reopen_closed_streams, unblocking_stderr
from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.extras import explaining_missing_extras

COMMANDS: dict[str, Callable[..., output.Report]] = {
    "demo": demo.command,
    "info": info.command,
    "train": train.command,
    "distill": distill.command,
    "eval": evaluate.command,
    "export": export.command,
    "import": import_model.command,
    "detector": detector.command,
    "calibrate": calibrate.command,
    "build": build.command,
    "reference": reference.command,
    "stream": stream.command,
    "georef": georef.command,
    "assess": assess.command,
    "label": label.command,
    "bench": bench.command,
    "doctor": doctor.command,
}

_BAD_PATHS = (
    FileNotFoundError,
    NotADirectoryError,
    IsADirectoryError,
    FileExistsError,
    PermissionError,
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"edgehsi {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Train or import a hyperspectral classifier, and run it on a camera's scan lines."""


def _report_of(command: Callable[..., output.Report], arguments: dict[str, Any]) -> output.Report:
    try:
        # Whatever a library prints must not get into the JSON.
        with (
            output.logging_to_stderr(),
            contextlib.redirect_stdout(sys.stderr),
            explaining_missing_extras(),
        ):
            return command(**arguments)
    except EdgeHSIError as error:
        return output.failure(error)
    except OSError as error:
        kind = InputError if isinstance(error, _BAD_PATHS) else EdgeHSIError
        where = f"{error.filename}: " if error.filename else ""
        return output.failure(
            kind(f"{where}{error.strerror or error}. Check the path and the disk.")
        )
    except MemoryError:
        return output.failure(EdgeHSIError("out of memory. Use a smaller block, batch or model."))


def _running(command: Callable[..., output.Report]) -> Callable[..., None]:
    """Print a command's report, or its error, and exit with the right status."""

    def run(**flags: Any) -> None:
        with unblocking_stderr() if command is stream.command else contextlib.nullcontext():
            report = _report_of(command, grouped_arguments(command, flags))
        output.emit(report, flags["as_json"])
        raise typer.Exit(report.exit_status)

    parameters = expanded_parameters(command)
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


for _name, _command in COMMANDS.items():
    # Given outright, the line in the list of commands is wrapped and not cut off.
    _help = inspect.getdoc(_command) or ""
    _summary = _help.partition("\n")[0]
    _help = _help.replace("\n\nExample", "\n\n\b\nExample")  # \b keeps its lines as they are
    app.command(_name, cls=GroupedHelp, help=_help, short_help=_summary)(_running(_command))


def main() -> None:
    reopen_closed_streams()
    # torch's threads otherwise spin while they wait for each other, which on a busy machine wastes
    # most of the time. It reads this once, when it is imported.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a class name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="replace")
    app(prog_name="edgehsi")
