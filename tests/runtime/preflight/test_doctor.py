import dataclasses
import json
import os
import sys
from types import SimpleNamespace

import pytest

from edgehsi.formats.artefacts.bundle import Bundle, open_bundle, store
from edgehsi.runtime import machine
from tests.support.programs import running


def failures(report):
    return {
        check["name"]: check["detail"] for check in report["checks"] if check["status"] == "failed"
    }


def test_a_damaged_bundle(own_bundle, cli):
    (own_bundle / "step.onnx").write_bytes(b"junk")
    assert (
        "Copy the bundle again" in failures(cli.json("doctor", own_bundle, status=1))["checksums"]
    )


def test_a_back_end_that_disagrees_with_the_stored_lines(own_bundle, cli):
    bundle = open_bundle(own_bundle)
    lines = bundle.stored_lines()
    other = dataclasses.replace(lines, probabilities=lines.probabilities[::-1])
    file = store(own_bundle, "stored_lines.npz", other.to_bytes())
    Bundle(own_bundle, dataclasses.replace(bundle.manifest, stored_lines=file)).save_manifest()
    assert list(failures(cli.json("doctor", own_bundle, status=1))) == [
        "self-test, native fp32",
        "self-test, onnxruntime fp32",
    ]


def test_a_full_disk(cli, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=10**6))
    assert "Free some space" in failures(cli.json("doctor", status=1))["disk"]


@pytest.fixture
def jetson(tmp_path, monkeypatch):
    for name, text in {
        "etc/nv_tegra_release": "# R36 (release), REVISION: 4.3, GCID: 1, BOARD: generic",
        "proc/device-tree/model": "NVIDIA Jetson Orin NX\0",
        "nvpmodel": "#!/bin/sh\necho 'NV Power Mode: 15W'; echo 2",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    (tmp_path / "nvpmodel").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    found = machine.hardware(tmp_path)
    monkeypatch.setattr(machine, "hardware", lambda: found)


def test_a_jetson_without_tensorrt(jetson, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    text = cli("doctor", status=1)
    assert "NVIDIA Jetson Orin NX, JetPack 6 (L4T 36.4.3)" in text
    assert "15W" in text and "runtime/setup-jetson.sh" in text


def test_an_onnx_runtime_that_dies_at_import_does_not_take_doctor_with_it(bundle, tmp_path):
    (tmp_path / "onnxruntime.py").write_text("import os; os.abort()")
    with running(
        "doctor", bundle, "--json", env=os.environ | {"PYTHONPATH": str(tmp_path)}
    ) as process:
        assert "does not load" in failures(json.loads(process.communicate()[0]))["onnxruntime"]
