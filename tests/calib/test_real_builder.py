"""Every graph before NVIDIA's real parser and builder, in TensorRT-RTX. Nothing built can run."""

import dataclasses
import shutil
import sys

import onnx
import pytest
from sklearn.decomposition import PCA

import edgehsi
from edgehsi import EdgeHSIError
from edgehsi.calib import engine
from edgehsi.export import bundling
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.artefacts.engines import EngineKey
from edgehsi.runtime.backends.nvidia import load_rtx
from edgehsi.runtime.backends.tensor_rt import TensorRtBackend
from tests.conftest import MODELS, folder_named_by
from tests.sharing.test_networks import compiled

PRECISIONS = ("fp32", "fp16", "int8")


@pytest.fixture
def rtx(monkeypatch):
    folder = folder_named_by("EDGEHSI_RTX")
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("PYTHONPATH", str(folder))
    yield load_rtx()
    for name in ("tensorrt_rtx_libs", "tensorrt_rtx_bindings"):  # or later exports would find it
        del sys.modules[name]


def graph_of(bundle, precision):
    return bundle.read(bundle.graph(precision, "tensorrt").file)


def build(rtx, path, precision, tmp_path):
    bundle = open_bundle(shutil.copytree(path, tmp_path / "bundle"))
    block = min(16, TensorRtBackend.block_limit(bundle.manifest, 640))
    key = EngineKey("none", rtx.version, "", precision, 640, block, 1024)
    return bundle, lambda bundle=bundle: engine.compile_engine(
        rtx, bundle, graph_of(bundle, precision), key, 640
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_parser_takes_every_graph(calibrated, name, precision, request):
    bundle = open_bundle(calibrated(name).bundle)
    parsed = request.getfixturevalue("rtx").parse(graph_of(bundle, precision))
    assert parsed.errors == []
    outputs = {parsed.network.get_output(n).name for n in range(parsed.network.num_outputs)}
    assert {"labels", "confidence", "novelty", "next_state_0"} <= outputs


OTHERS = [pytest.param(name, marks=pytest.mark.every_engine) for name in MODELS]


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", [pytest.param("linenet", id="default"), *OTHERS])
def test_the_builder_makes_an_engine(rtx, calibrated, tmp_path, name, precision):
    assert len(build(rtx, calibrated(name).bundle, precision, tmp_path)[1]()) > 10_000


def test_the_builder_refuses_shapes_that_contradict_the_graph(rtx, bundle, tmp_path):
    opened, compile_engine = build(rtx, bundle, "fp32", tmp_path)
    first, *others = opened.manifest.states
    states = (dataclasses.replace(first, margin=first.margin + 2), *others)
    wrong = dataclasses.replace(
        opened, manifest=dataclasses.replace(opened.manifest, states=states)
    )
    with pytest.raises(EdgeHSIError, match="could not build"):
        compile_engine(wrong)


def test_export_and_calibrate_ask_the_real_parser(trained, rtx, scene, tmp_path, cli, monkeypatch):
    run, traced = trained("linenet").run, bundling.step_graph
    cli("export", run, "--out", tmp_path / "good")
    assert "parser takes the graph" in cli.err
    cli("calibrate", tmp_path / "good", scene.cube)
    assert cli.err.count("parser takes the graph") == 2

    def with_a_stranger(*arguments):
        """A dead end that keeps the documented rules: only a real parser objects to it."""
        graph = traced(*arguments)
        node = onnx.helper.make_node("MaxPool", ["lines"], ["strange", "places"], kernel_shape=[2])
        graph.graph.node.append(node)
        return graph

    monkeypatch.setattr(bundling, "step_graph", with_a_stranger)
    problems = cli.json("export", run, "--out", tmp_path / "bad")["verification"][
        "tensorrt_problems"
    ]
    assert problems and all("RTX's parser" in problem for problem in problems)
    assert "ONNX Runtime only" in cli.err


@pytest.mark.parametrize("name", ["branches", "hybridsn", "ssftt"])
def test_the_parser_takes_every_form_that_the_compiler_makes(rtx, name):
    for form in compiled(name, pad="reflect").forms():
        assert rtx.parse(form.graph.SerializeToString()).errors == []


@pytest.mark.every_engine
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", ["small", "branches", "hybridsn", "ssftt"])
def test_the_builder_makes_an_engine_of_an_imported_network(rtx, scene, tmp_path, name, precision):
    model, spectra = compiled(name), scene.array.reshape(-1, scene.array.shape[2])
    options = {"patch": model.patch, "layout": "nchw", "pad": "reflect"}
    projection = PCA(model.features, whiten=True).fit(spectra)
    bundle = tmp_path / "imported"
    edgehsi.import_model(model.module, scene.cube, out=bundle, projection=projection, **options)
    if precision != "fp32":
        (tmp_path / "lenient.yaml").write_text("min_agreement: 0.5")
        edgehsi.calibrate(bundle, scene.cube, precision=precision, config=tmp_path / "lenient.yaml")
    assert len(build(rtx, bundle, precision, tmp_path)[1]()) > 10_000
