import dataclasses

import numpy as np
import onnx
import pytest

import edgehsi
from edgehsi.calib import calibration, rewriting, tiles
from edgehsi.calib.gate import Judgement
from edgehsi.calib.kernel_gate import kernel_precisions
from edgehsi.calib.profile import BoardProfile
from edgehsi.calib.tiles import TileRunner, choose_tiles, measure_ranges, read_tile
from edgehsi.export.rules import check_rules
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.radiometry.scene import Scene
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.onnx_runtime import open_session
from tests.conftest import MODELS
from tests.support.scenes import WAVELENGTHS, write_envi


@pytest.fixture
def gate(bundle, scene):
    return calibration.make_gate(BoardProfile(), open_bundle(bundle), scene.cube, None)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_keeps_its_accuracy_and_tensorrts_rules(calibrated, scene, cli, name):
    made = calibrated(name)
    kernels = kernel_precisions(open_bundle(made.bundle), None)
    assert bool(kernels) == (name == "linenet" and bool(library.builds()))
    assert [graph["passed"] for graph in made.report["graphs"]] == [True] * (3 + len(kernels))
    oa = {
        precision: cli.json(
            "eval", made.bundle, scene.cube, scene.labels, "--precision", precision
        )["oa"]
        for precision in ("fp32", "fp16", "int8")
    }
    assert min(oa.values()) > oa["fp32"] - 0.01
    bundle = open_bundle(made.bundle)
    for precision, operator in (("fp16", "Cast"), ("int8", "QuantizeLinear")):
        graph = onnx.load_from_string(bundle.read(bundle.graph(precision, "tensorrt").file))
        onnx.checker.check_model(graph, full_check=True)
        assert check_rules(graph) == []
        assert sum(node.op_type == operator for node in graph.graph.node) > 1
        product = next(node for node in graph.graph.node if node.name == "/projection/Conv")
        weight = next(t for t in graph.graph.initializer if t.name in product.input)
        assert weight.data_type == onnx.TensorProto.FLOAT
    weights = {tensor.name for tensor in graph.graph.initializer}
    paired = [n.input[0] for n in graph.graph.node if n.op_type == "QuantizeLinear"]
    assert 0 < len(own := [name for name in paired if name in weights]) == len(set(own))
    assert cli.json("doctor", made.bundle)["ok"]


def test_tiles_span_the_flight_meet_every_class_and_share_no_line(bundle, scene):
    manifest, labels = open_bundle(bundle).manifest, scene.truth.copy()
    labels[14, 33] = 77
    chosen, others = choose_tiles(
        Scene(edgehsi.open_cube(scene.cube), edgehsi.Correction()), labels, manifest
    )
    lines = [
        {line for tile in tiles for line in range(48)[tile.rows]} for tiles in (chosen, others)
    ]
    assert not lines[0] & lines[1]
    assert all(min(part) < 6 and max(part) > 41 for part in lines)
    assert {int(i) for tile in chosen for i in labels[tile.rows, tile.columns].ravel()} == {
        1,
        3,
        10,
        11,
        77,
    }


@pytest.mark.parametrize("name", ["linenet", "ssfan"])
def test_a_tile_has_the_state_of_a_real_stream(trained, scene, name):
    bundle = open_bundle(trained(name).bundle)
    with edgehsi.StreamClassifier(bundle.path, probabilities=True) as classifier:
        whole = np.concatenate(
            [classifier.push(scene.array).probabilities, classifier.flush().probabilities]
        )
    corrected = Scene(edgehsi.open_cube(scene.cube), edgehsi.Correction())
    runner = TileRunner(onnx.load(bundle.path / "step.onnx"), bundle.manifest)
    for tile in choose_tiles(corrected, None, bundle.manifest)[0]:
        found, _ = runner.output([read_tile(corrected, tile, bundle.manifest.lookahead_lines)])
        np.testing.assert_allclose(
            found, whole[tile.rows].transpose(0, 2, 1).reshape(found.shape), atol=1e-5
        )


def test_percentile_and_entropy_clip_within_min_max(gate):
    groups = rewriting.activations(rewriting.int8_layers(gate.graph))
    widths = {}
    for method in ("minmax", "percentile", "entropy"):
        profile = BoardProfile(method=method, percentile=99)
        ranges = measure_ranges(gate.graph, gate.manifest, groups, gate.calibration, profile)
        widths[method] = np.array([high - low for low, high in ranges.values()])
    for method in ("percentile", "entropy"):
        assert (widths[method] <= widths["minmax"]).all()
        assert 0.2 < (widths[method] / widths["minmax"]).mean() < 1


def test_the_gate_returns_the_harmful_layer_to_float(gate):
    layers = rewriting.int8_layers(gate.graph)
    ranges = measure_ranges(
        gate.graph, gate.manifest, rewriting.activations(layers), gate.calibration, gate.profile
    )
    harmful = list(layers)[-2]
    ranges[f"{harmful}:in"] = (0, 1e5)

    def rewrite(chosen):
        return rewriting.to_int8(gate.graph, layers, ranges, "tensorrt", chosen)

    classifier = [name for name in layers if "classifier" in name]  # these leave novelty alone
    assert len(classifier) > 1 and not gate.passes(gate.judge(rewrite(classifier)))
    judgement = gate.admit(rewrite, classifier, [])
    assert gate.passes(judgement)
    assert judgement.report.float_layers == (harmful,)


def test_a_layer_that_moves_only_novelty_returns_to_float(gate):
    layers = rewriting.int8_layers(gate.graph)
    ranges = measure_ranges(
        gate.graph, gate.manifest, rewriting.activations(layers), gate.calibration, gate.profile
    )
    smoothing = next(iter(layers))
    ranges[f"{smoothing}:in"] = (0, 1e-3)

    def rewrite(chosen):
        return rewriting.to_int8(gate.graph, layers, ranges, "tensorrt", chosen)

    gate.profile = BoardProfile(min_agreement=0)
    assert gate.judge(rewrite(layers)).novelty_error > 0.05
    judgement = gate.admit(rewrite, list(layers), [])
    assert judgement.novelty_error <= 0.05 and smoothing in judgement.report.float_layers


def test_the_limits_of_the_gate(gate):
    report, novelty_error = gate.judge(gate.graph)

    def passes(novelty_error=0, **figures):
        return gate.passes(Judgement(dataclasses.replace(report, **figures), novelty_error))

    assert (report.agreement, novelty_error) == (1, 0)
    assert not passes(agreement=0.989)
    assert passes(oa_fp32=0.9, oa=0.895) and not passes(oa_fp32=0.9, oa=0.894)
    assert passes(0.05) and not passes(0.051)


@pytest.mark.parametrize("fault", ["of these labels right", "held-out pixels are labelled"])
def test_labels_that_cannot_show_a_loss_leave_the_gate_to_agreement(
    bundle, scene, tmp_path, caplog, fault
):
    labels = np.roll(scene.truth, 10, axis=1)
    if "labelled" in fault:
        labels = scene.truth * (np.arange(40) == 5)
    np.save(path := tmp_path / "labels.npy", labels)
    gate = calibration.make_gate(BoardProfile(), open_bundle(bundle), scene.cube, path)
    assert fault in caplog.text and "checks agreement with FP32 instead" in caplog.text
    shuffled = gate.fp32._replace(probabilities=np.roll(gate.fp32.probabilities, 1, axis=1))
    judgement = gate.judge_output(shuffled)
    assert judgement.report.oa is None and not gate.passes(judgement)


def test_a_cube_of_unknown_ground_is_refused(own_bundle, scene, cli, tmp_path):
    noise = np.random.default_rng(0).integers(1, 4000, scene.array.shape, np.uint16)
    cube = write_envi(tmp_path / "noise.hdr", noise, wavelengths=WAVELENGTHS)
    assert "100% of the pixels sampled are unknown" in cli.refuses("calibrate", own_bundle, cube)
    assert len(open_bundle(own_bundle).manifest.graphs) == 1


def test_a_graph_that_fails_is_never_offered(own_bundle, scene, cli, monkeypatch, tmp_path):
    before = {path.name: path.read_bytes() for path in own_bundle.iterdir()}
    monkeypatch.setattr(
        calibration, "measure_ranges", lambda _, __, groups, *___: dict.fromkeys(groups, (0, 1e6))
    )
    (tmp_path / "p.yaml").write_text("exclude: ['trunk.[012]/*']")
    arguments = (own_bundle, scene.cube, "--precision", "int8")
    assert "unchanged" in cli.refuses(
        "calibrate", *arguments, "--config", tmp_path / "p.yaml", status=1
    )
    assert {path.name: path.read_bytes() for path in own_bundle.iterdir()} == before
    assert "no int8 graph" in cli.refuses("stream", *arguments, "--out", tmp_path / "m.hdr")


def test_calibrating_again_needs_force_and_leaves_no_litter(own_bundle, scene, cli):
    arguments = ("calibrate", own_bundle, scene.cube, "--precision", "int8")
    assert "in INT8: " in cli(*arguments, "--labels", scene.labels)
    assert "fares worst" in cli.out
    assert "--force" in cli.refuses(*arguments)
    cli(*arguments, "--method", "minmax", "--force")
    graphs = open_bundle(own_bundle).manifest.graphs
    assert len(graphs) == 3
    assert {p.name for p in own_bundle.glob("*.onnx")} == {f.name for g in graphs for f in g.files}


def test_precision_all_overrides_a_profiles(own_bundle, scene, cli, tmp_path):
    (profile := tmp_path / "p.yaml").write_text("precision: fp16")
    made = cli.json("calibrate", own_bundle, scene.cube, "--config", profile, "--precision", "all")
    assert {graph["precision"] for graph in made["graphs"]} >= {"fp16", "int8"}


def test_simulated_fp16_rounds_and_overflows_as_numpy_does():
    text = '<ir_version: 8, opset_import: ["": 17]> g (float[3] x) => (float[3] y)'
    model = onnx.parser.parse_model(text + "{ s = Mul(x, x) y = Sqrt(s) }")
    for node in model.graph.node:
        node.name = f"/layer/{node.op_type}"
    x = np.array([1.0004, 3.3, 300], np.float32)
    session = open_session(
        rewriting.to_fp16(model, ["layer"], simulate=True).SerializeToString(), 1
    )
    with np.errstate(over="ignore"):
        np.testing.assert_array_equal(
            session.run(None, {"x": x})[0], np.sqrt(x.astype(np.float16) ** 2)
        )


@pytest.mark.parametrize("method", ["percentile", "entropy"])
def test_an_activation_that_hardly_varies_is_not_clipped(method):
    values = np.float32([1, 1 + 2e-7, -1] * 100)
    assert tiles._threshold(values, BoardProfile(method=method)) == np.inf
