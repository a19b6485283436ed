"""`edgehsi doctor`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from edgehsi.cli import options
from edgehsi.cli.output import Report


def command(
    bundle: Annotated[
        Path | None, Argument(metavar="BUNDLE", help="A bundle to check and self-test.")
    ] = None,
    disk: Annotated[
        Path, options.flag("FOLDER", "With no --config, check the room for maps here.")
    ] = Path(),
    config: options.Flight = None,
    as_json: options.Json = False,
) -> Report:
    """Check this machine, and a bundle or a whole flight.

    Examples:
      edgehsi doctor bundle
      edgehsi doctor --config flight.yaml
    """
    from edgehsi.runtime.preflight.checks import examine

    if config:
        from edgehsi.runtime.preflight.flight import examine_flight
        from edgehsi.runtime.profile import read_profile

        checks = examine_flight(options.with_flags(read_profile(config), bundle=bundle))
    else:
        checks = examine(bundle, disk)
    ok = all(check.status != "failed" for check in checks)
    text = [f"{check.status:8}{check.name}: {check.detail}" for check in checks]
    return Report({"ok": ok, "checks": checks}, text, int(not ok))
