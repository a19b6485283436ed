"""``python -m edgehsi``."""

from edgehsi.cli.app import main

main()
