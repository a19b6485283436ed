"""The builder and the back end, end to end, against the doubles of tensorrt and pycuda."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

import edgehsi
from edgehsi.formats.artefacts import engines
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.runtime.backends.tensor_rt import TensorRtBackend
from edgehsi.runtime.classifier.core import Core
from tests.conftest import MODELS
from tests.support.fake_tensorrt import VERSIONS
from tests.support.scenes import read_map, write_envi


@pytest.fixture
def built(gpu, own_bundle, cli):
    cli("build", own_bundle, "--samples", 40, "--block", 5)
    return own_bundle


@pytest.fixture
def stream(cli, scene, tmp_path):
    def run(bundle, *flags, status=0):
        return cli.json(
            "stream",
            bundle,
            scene.cube,
            "--out",
            tmp_path / "map.hdr",
            "--force",
            *flags,
            status=status,
        )

    return run


@pytest.mark.parametrize("gpu", VERSIONS, indirect=True)
@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_each_version_and_precision(
    gpu, calibrated, tmp_path, cli, stream, classify, scene, precision
):
    bundle = shutil.copytree(calibrated("linenet").bundle, tmp_path / "b")
    cli("build", bundle, "--samples", 40, "--precision", precision, "--workspace-mib", 64)
    (build,) = gpu.world.builds
    assert build._shapes["lines"] == ((1, 24, 40), (16, 24, 40), (16, 24, 40))
    assert build._workspace == 64 * 2**20
    assert "TF32" not in build._flags and build._aux_streams == 0
    if "FP16" in build._flags:
        assert "/projection/Conv" in build.pinned
        assert not any(
            name.startswith("/trunk") and "novelty" not in name and name.endswith("Conv")
            for name in build.pinned
        )
    result = stream(bundle, "--block", 7)
    assert (result["backend"], result["precision"]) == ("tensorrt", precision)
    assert "an engine matches" in cli.err
    same = (read_map(tmp_path / "map.hdr") == classify(scene.array)).mean()
    assert same == 1 if precision == "fp32" else same > 0.99


@pytest.mark.parametrize("name", MODELS)
def test_each_models_map_equals_the_cpus(gpu, trained, tmp_path, cli, stream, name):
    bundle, maps = shutil.copytree(trained(name).bundle, tmp_path / "b"), []
    cli("build", bundle, "--samples", 40, "--block", 4)
    for backend in ("tensorrt", "onnxruntime"):
        assert stream(bundle, "--backend", backend)["backend"] == backend
        maps.append(read_map(tmp_path / "map.hdr"))
    np.testing.assert_array_equal(*maps)


def test_steps_allocate_nothing_and_leave_the_state_on_the_device(gpu, built, scene, classify):
    with edgehsi.StreamClassifier(built, samples=40, backend="tensorrt") as classifier:
        allocations, copied = gpu.cuda.allocations, gpu.cuda.bytes_copied
        parts = [classifier.push(scene.array[:23])]
        assert gpu.cuda.bytes_copied - copied == 23 * 40 * 4 * (24 + 4)
        parts += [classifier.flush(), classifier.push(scene.array[23:]), classifier.flush()]
        assert gpu.cuda.allocations == allocations
        gpu.cuda.events.clear()
    assert list(dict.fromkeys(gpu.cuda.events)) == [
        "context",
        "engine",
        "runtime",
        "buffer",
        "event",
        "stream",
    ]
    expected = np.concatenate([classify(scene.array[:23]), classify(scene.array[23:])])
    np.testing.assert_array_equal(np.concatenate([part.labels for part in parts]), expected)


def test_a_camera_narrower_than_the_stored_lines(gpu, own_bundle, cli, scene, classify):
    cli("build", own_bundle, "--samples", 9)
    with edgehsi.StreamClassifier(own_bundle, backend="tensorrt") as classifier:
        labels = classifier.push(scene.array[:, :9]).labels
    np.testing.assert_array_equal(labels, classify(scene.array[:, :9])[: len(labels)])


def test_engines_and_timings_are_cached(gpu, built, cli):
    arguments = ("build", built, "--samples", 40, "--block", 5)
    assert cli.json(*arguments)["cached"]
    assert not cli.json(*arguments, "--force")["cached"]
    next(built.glob("engines/*.timings")).write_bytes(b"damaged")
    next(built.glob("engines/*.engine")).write_bytes(b"damaged")
    assert not cli.json(*arguments)["cached"]
    assert gpu.world.caches == [b"", b"timings", b"damaged", b""]


# What commit 2d50744 wrote for an engine of these bytes. The name is a hash of the key.
FORMAT_1_NAME, FORMAT_1_PLAN = "fp16-640-253de7013555", b"plan"
FORMAT_1_RECORD = """{
  "format_version": 1,
  "key": {
    "device": "Orin, compute 8.7, 8 multiprocessors",
    "tensorrt": "10.3.0",
    "graph_sha256": "abababababababababababababababababababababababababababababababab",
    "precision": "fp16",
    "samples": 640,
    "block": 16,
    "workspace_mib": 1024
  },
  "sha256": "64879f7d6b960a01909762d911a32d4582c20010c5641ee90278b644a9e3b525",
  "self_test_error": 0.0001
}
"""


def test_an_engine_record_of_format_1_still_loads(own_bundle):
    (folder := own_bundle / "engines").mkdir()
    (folder / f"{FORMAT_1_NAME}.json").write_text(FORMAT_1_RECORD)
    (folder / f"{FORMAT_1_NAME}.engine").write_bytes(FORMAT_1_PLAN)
    (record,) = engines.stored_engines(bundle := open_bundle(own_bundle))
    assert (record.format_version, record.key.precision, record.key.samples) == (1, "fp16", 640)
    assert record.read(bundle) == FORMAT_1_PLAN


def test_an_engine_of_format_1_flies_until_it_is_built_again(gpu, built, cli, stream):
    (path,) = built.glob("engines/*.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 1}))
    assert stream(built)["backend"] == "tensorrt"
    assert not cli.json("build", built, "--samples", 40, "--block", 5)["cached"]


STALE = {
    "version": "with TensorRT 10.3.0, and this is 10.4.0",
    "device": "and this is 'Thor",
    "power mode": "16 multiprocessors' (the power mode",
    "graph": "from an earlier int8 graph",
    "width": "for 41 samples, and the lines have 40",
    "damage": "missing or damaged",
}


@pytest.mark.parametrize("change", STALE)
def test_a_stale_engine_is_never_loaded(gpu, calibrated, stream, cli, scene, tmp_path, change):
    own_bundle = shutil.copytree(calibrated("linenet").bundle, tmp_path / "bundle")
    sizes = ("--samples", 40 + (change == "width"), "--block", 2)
    cli("build", own_bundle, *sizes, "--precision", "int8")
    if change == "power mode":
        gpu.cuda.multiprocessors = 16
    elif change == "version":
        gpu.trt.__version__ = "10.4.0"
    elif change == "device":
        gpu.cuda.device_name = "Thor"
    elif change == "graph":
        cli(
            "calibrate",
            own_bundle,
            scene.cube,
            "--precision",
            "int8",
            "--method",
            "minmax",
            "--force",
        )
    elif change == "damage":
        next(own_bundle.glob("engines/*.engine")).write_bytes(b"damaged")
    assert stream(own_bundle)["backend"] in ("native", "onnxruntime")
    (warning,) = (line for line in cli.err.splitlines() if line.startswith("warning: flying on"))
    assert "edgehsi build" in warning and STALE[change] in warning
    assert change == "width" or not cli.json("doctor", own_bundle, status=None)["ok"]
    assert "edgehsi build" in stream(own_bundle, "--backend", "tensorrt", status=None)["error"]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"parser_errors": ["In node 3: first", "second"]}, "In node 3: first\n  second"),
        ({"build_fails": True}, "could not build"),
        ({"wrong": ("state", slice(None))}, "does not reproduce the stored lines"),
        ({"wrong": ("labels", slice(None))}, "in its labels"),
        ({"wrong": ("labels", slice(333, 334))}, "in its labels"),
        ({"wrong": ("confidence", slice(-1, None))}, "in its confidence"),
        ({"wrong": ("novelty", slice(600, 608))}, "in its novelty"),
        ({"wrong": ("state", slice(100, 120))}, "does not reproduce the stored lines"),
        ({"execute_fails": True}, "could not run the engine"),
    ],
)
def test_a_failed_build_keeps_no_engine(gpu, own_bundle, cli, fault, message):
    vars(gpu.world).update(fault)
    assert message in cli.refuses("build", own_bundle, status=1)
    assert not list(own_bundle.glob("engines/*.engine"))


@pytest.mark.parametrize(
    ("output", "length", "block"),
    [("state", 1, 16), ("labels", 3, 16), ("state", 7, 16), ("novelty", 15, 16), ("state", 63, 64)],
)
def test_a_fault_at_one_length_of_step_is_found(gpu, own_bundle, cli, output, length, block):
    gpu.world.wrong = (output, slice(None), length)
    refusal = cli.refuses("build", own_bundle, "--samples", 40, "--block", block, status=1)
    assert f"in {length}-line steps" in refusal
    assert not list(own_bundle.glob("engines/*.engine"))


def test_a_fault_in_holding_lines_is_found(gpu, own_bundle, cli, monkeypatch):
    hold = TensorRtBackend.hold
    monkeypatch.setattr(TensorRtBackend, "hold", lambda self, x, valid: hold(self, 0 * x, valid))
    assert "in 2-line steps" in cli.refuses("build", own_bundle, "--samples", 40, status=1)


def test_errors_in_flight_close_in_order(gpu, built, stream):
    gpu.cuda.fail_allocation = gpu.cuda.allocations + 4
    assert "out of memory" in stream(built, "--backend", "tensorrt", status=1)["error"]
    gpu.world.execute_fails = True
    assert "could not run" in stream(built, "--backend", "tensorrt", status=1)["error"]


def test_doctor_and_bench_use_the_engine(gpu, built, cli):
    checks = {check["name"]: check["status"] for check in cli.json("doctor", built)["checks"]}
    assert checks["self-test, tensorrt fp32, 40 samples"] == "ok"
    results = cli.json("bench", built, "--samples", 40, "--seconds", 0.01, "--block", 9)["results"]
    measured = [(r["backend"], r["block"]) for r in results if r["backend"] != "native"]
    assert measured == [("onnxruntime", 9), ("tensorrt", 5)]


def test_without_tensorrt_it_says_so(own_bundle, cli, stream, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    assert "tensorrt is not installed" in cli.refuses("build", own_bundle, status=1)
    assert "not installed" in stream(own_bundle, "--backend", "tensorrt", status=1)["error"]


def test_lines_are_corrected_where_the_device_reads_them(gpu, built, stream, monkeypatch):
    """The first line also finds the engine warm."""
    correct, corrected, sent = Core._correct, [], []
    send = gpu.cuda.memcpy_htod_async

    def correcting(core, raw, values, valid):
        assert sent
        corrected.append(values)
        correct(core, raw, values, valid)

    def sending(device, host, queue):
        if host.shape[1:] == (24, 40):
            sent.append(host)
        send(device, host, queue)

    monkeypatch.setattr(Core, "_correct", correcting)
    monkeypatch.setattr(gpu.cuda, "memcpy_htod_async", sending)
    stream(built)
    direct = [host for host in sent if any(np.shares_memory(host, room) for room in corrected)]
    assert sum(map(len, direct)) == 48


def test_the_ring_is_never_overwritten_before_it_is_read(
    gpu, built, cli, scene, classify, tmp_path
):
    cube = np.random.default_rng(0).permutation(np.tile(scene.array, (15, 1, 1)))
    cli("stream", built, write_envi(tmp_path / "x.hdr", cube), "--out", tmp_path / "map.hdr")
    np.testing.assert_array_equal(read_map(tmp_path / "map.hdr"), classify(cube))


def test_the_gpu_path_never_imports_onnx_runtime(gpu, own_bundle, cli, stream, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)  # the double has its own hold on it
    cli("build", own_bundle, "--samples", 40)
    assert stream(own_bundle)["backend"] == "tensorrt"
    modules = "edgehsi.cli.app, edgehsi.calib.engine, edgehsi.runtime.preflight.flight"
    code = f"import sys, {modules}; sys.exit('onnxruntime' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_missing_dla_library_has_its_own_remedy(own_bundle, cli, tmp_path, monkeypatch):
    (tmp_path / "tensorrt.py").write_text("raise ImportError('libnvdla_compiler.so: cannot open')")
    monkeypatch.syspath_prepend(tmp_path)
    assert "apt install nvidia-l4t-dla-compiler" in cli.refuses("build", own_bundle, status=1)
