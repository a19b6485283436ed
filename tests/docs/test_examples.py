import ast
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest

import edgehsi
from edgehsi.demo.indian_pines import write_indian_pines
from tests.conftest import ROOT
from tests.support.scenes import read_map, write_envi

EXAMPLES = ROOT / "examples"


@pytest.fixture
def example(monkeypatch, capsys):
    """Runs one as `python examples/NAME.py` would, but in this process. Gives what it printed."""

    def run(name, *arguments):
        path = str(EXAMPLES / f"{name}.py")
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [path, *map(str, arguments)])
        capsys.readouterr()
        runpy.run_path(path, run_name="__main__")
        return capsys.readouterr().out

    return run


def test_the_camera_callback_keeps_a_row_for_a_lost_frame(
    example, bundle, scene, classify, tmp_path
):
    example("camera_callback", bundle, scene.cube, tmp_path / "map.npy")
    expected = [classify(scene.array[:20]), np.zeros((1, 40)), classify(scene.array[21:])]
    np.testing.assert_array_equal(np.load(tmp_path / "map.npy"), np.concatenate(expected))


def test_the_camera_s_flight_is_stream_s_on_a_cube_with_gains(
    example, bundle, scene, cli, tmp_path
):
    gains = np.tile([0.5, 0.25], 12)
    counts, fields = scene.array / gains, f"data gain values = {{{', '.join(map(str, gains))}}}"
    expected = [np.zeros((1, 40))] * 3  # the camera loses the frame between the two parts
    for n, lines in enumerate([counts[:20], counts, counts[21:]]):
        cube = write_envi(tmp_path / f"{n}.hdr", lines.astype(np.uint16), extra=fields)
        if lines is not counts:
            cli("stream", bundle, cube, "--out", tmp_path / f"part{n}.hdr")
            expected[n] = read_map(tmp_path / f"part{n}.hdr")
    printed = example("camera_flight", bundle, tmp_path / "1.hdr", tmp_path / "map.hdr")
    np.testing.assert_array_equal(read_map(tmp_path / "map.hdr"), np.concatenate(expected))
    assert "Wrote 48 rows" in printed and "CRITICAL: lines are being lost, 1 so" in printed
    assert (expected[0] > 0).mean() > 0.9


def test_the_line_server_feeds_stream(bundle, scene, classify, cli, tmp_path):
    command = [sys.executable, EXAMPLES / "line_server.py", scene.cube, "--port=0", "--rate=500"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = server.stdout.readline().split()[-1]
            flags = ("--header", scene.cube, "--counter-bytes", 4, "--give-up-seconds", 1)
            cli("stream", bundle, address, *flags, "--out", tmp_path / "map.hdr")
            assert server.wait(30) == 0
        finally:
            server.kill()
    np.testing.assert_array_equal(read_map(tmp_path / "map.hdr"), classify(scene.array))


def test_your_own_model_learns_and_flies(example, scene, cli, tmp_path):
    assert "unseen ground" in example("own_model", scene.cube, scene.labels, tmp_path)
    cli("stream", tmp_path / "bundle", scene.cube, "--out", tmp_path / "map.hdr")
    labelled = scene.truth > 0
    assert (read_map(tmp_path / "map.hdr") == scene.truth)[labelled].mean() > 0.6


def test_trained_models_are_imported_and_stream_indian_pines(example, tmp_path):
    printed = example("import_models", *write_indian_pines(tmp_path), tmp_path, "--epochs", 2)
    shares = re.findall(r"(\w+): .* ([\d.]+)% of the ground is known, and ([\d.]+)%", printed)
    assert [name for name, *_ in shares] == ["network", "forest"]
    assert all(float(known) > 97 and float(same) >= 99.9 for _, known, same in shares)


def test_reading_a_map_counts_as_gdal_does(example, bundle, scene, cli, tmp_path):
    cli("stream", bundle, scene.cube, "--out", tmp_path / "map.hdr")
    labels, confidence = (read_map(tmp_path / name) for name in ("map.hdr", "map_confidence.hdr"))
    limit = float(np.quantile(confidence, 0.25, method="lower"))
    printed = example("read_map", tmp_path / "map.hdr", "--min-confidence", limit)
    counts = np.bincount(labels[confidence >= limit])
    assert printed.splitlines() == [
        "48 lines, of which 0 were lost",
        *(f"class {i}: {pixels} pixels" for i, pixels in enumerate(counts) if i and pixels),
    ]


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_an_example_is_listed_and_uses_only_the_public_api(path):
    assert f"({path.name})" in (EXAMPLES / "README.md").read_text()
    code = ast.unparse(ast.parse(path.read_text()))
    assert "from edgehsi" not in code
    assert set(re.findall(r"\bedgehsi\.(\w+)", code)) <= set(edgehsi.__all__)
