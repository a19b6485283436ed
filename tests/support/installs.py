"""Running edgehsi with only what one kind of install has."""

import functools
import os
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.conftest import ROOT

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib  # which pytest brings


def _installed_for(requirements, extras=()):
    """The distributions that pip installs for those requirements."""
    names = set()
    for wanted in map(Requirement, requirements):
        marker = wanted.marker
        if not marker or any(marker.evaluate({"extra": extra}) for extra in ("", *extras)):
            names.add(canonicalize_name(wanted.name))
            names |= _installed_for(metadata.requires(wanted.name) or (), wanted.extras)
    return names


@functools.cache
def lacking(extra=None):
    """The modules of this environment that the base install, or that extra, would not have."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + project["optional-dependencies"].get(extra, [])
    present = {"edgehsi", *_installed_for(wanted)}
    return {
        module
        for module, owners in metadata.packages_distributions().items()
        if module.isidentifier() and not present & set(map(canonicalize_name, owners))
    } - {"tests", *sys.stdlib_module_names}


def _run(command, **options):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)


def without(modules, *arguments, **options):
    """Run edgehsi as if those modules were not installed."""
    code = f"import sys; sys.modules.update(dict.fromkeys({modules})); import edgehsi.__main__"
    return _run([sys.executable, "-c", code, *arguments], **options)


def in_install(extra, *arguments, cwd):
    """Run edgehsi in the real venv of an extra, or of None for the base, if one is named."""
    if not (venv := os.environ.get(f"EDGEHSI_{(extra or 'base').upper()}_INSTALL")):
        return without(lacking(extra), *arguments, cwd=cwd)
    assert not list(Path(venv).glob("lib/*/site-packages/torch"))
    alone = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return _run([Path(venv, "bin/edgehsi").absolute(), *arguments], cwd=cwd, env=alone)
