"""Every tensorrt name and signature that edgehsi uses, against the real bindings.

The code runs against a double that has nothing else, so it is the double that is checked here.
"""

import enum
import inspect
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import ROOT
from tests.support.fake_cuda import Cuda
from tests.support.fake_tensorrt import VERSIONS, make_tensorrt


def real_api(version):
    if not (folder := os.environ.get("EDGEHSI_TENSORRT_BINDINGS")):
        pytest.skip("EDGEHSI_TENSORRT_BINDINGS is not set: see make bindings")
    command = [sys.executable, ROOT / "tests/support/real_bindings.py", Path(folder, version)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "TensorRT: a message through the real ILogger" in done.stderr
    return json.loads(done.stdout)


def takes(signature, names):
    """Whether a real signature can be called with just these parameters."""
    parameters = re.findall(r"(?:^|, )(\w+): ([^,]*)", signature)
    rest = parameters[len(names) :]
    return [name for name, _ in parameters[: len(names)]] == names and all(
        "=" in t for _, t in rest
    )


def differences(double, real, path):
    if issubclass(double, enum.Enum):
        yield from (f"{path}.{m.name}" for m in double if real["enum"].get(m.name) != m.value)
        return
    for name, member in vars(double).items():
        if name.startswith("_") and name != "__init__":
            continue
        if (found := real["members"].get(name)) is None:
            yield f"{path}.{name}"
        elif isinstance(member, type):
            yield from differences(member, found, f"{path}.{name}")
        elif inspect.isfunction(member):
            names = list(inspect.signature(member).parameters)
            if not (names[-1].startswith("_") or any(takes(s, names) for s in found["signatures"])):
                yield f"{path}.{name}{names}"
        elif "property" not in found or not (isinstance(member, property) or found["property"]):
            yield f"{path}.{name} as an attribute"


@pytest.mark.parametrize("version", VERSIONS)
def test_the_double_is_a_subset_of_the_real_api(version):
    real, double = real_api(version), make_tensorrt(version, Cuda())
    assert real["version"] == double.__version__
    classes = {name: item for name, item in vars(double).items() if isinstance(item, type)}
    assert len(classes) > 12
    assert [
        d for name, c in classes.items() for d in differences(c, real["classes"][name], name)
    ] == []

    class Builder:
        def build_engine(self, network, config): ...
        def create_network(self, bits): ...

    assert len(list(differences(Builder, real["classes"]["Builder"], ""))) == 1 + (version != "8.6")


def test_the_source_names_nothing_that_the_double_lacks():
    source = "".join(path.read_text() for path in (ROOT / "edgehsi").rglob("*.py"))
    used, double = set(re.findall(r"\btrt((?:\.\w+)+)", source)), make_tensorrt("8.6", Cuda())
    assert len(used) > 8
    for dotted in used:
        thing = double
        for name in dotted.split(".")[1:]:
            thing = getattr(thing, name)
