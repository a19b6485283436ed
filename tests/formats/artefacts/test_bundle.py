import json
import random

import pytest

from edgehsi import InputError
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.artefacts.run_record import read_run_record


@pytest.fixture
def stream(own_bundle, scene, tmp_path):
    return "stream", own_bundle, scene.cube, "--out", tmp_path / "map.hdr"


def edit(bundle, change):
    manifest = json.loads((bundle / "manifest.json").read_text())
    del manifest["checksum"]
    change(manifest)
    (bundle / "manifest.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.update(format_version=99, later=1), "version 99 is newer"),
        (lambda m: m.pop("classes"), "'classes' is missing"),
        (lambda m: m.update(lookahead_lines=3), "disagrees"),
        (lambda m: m["classes"].pop(), "does not describe"),
        (lambda m: m["graphs"][0]["file"].update(name="../step.onnx"), "inside the bundle"),
        (lambda m: m["stored_lines"].update(name="/etc/hostname"), "inside the bundle"),
    ],
)
def test_a_wrong_manifest(cli, stream, own_bundle, tmp_path, change, message):
    edit(own_bundle, change)
    for backend in ("native", "onnxruntime"):
        assert message in cli.refuses(*stream, "--backend", backend)
    assert not list(tmp_path.glob("map*"))


def test_a_state_that_is_not_the_graphs(cli, stream, own_bundle):
    edit(own_bundle, lambda m: m["states"][0].update(margin=99))
    assert "does not describe" in cli.refuses(*stream, "--backend", "onnxruntime")


@pytest.mark.parametrize("name", ["step.onnx", "manifest.json", "stored_lines.npz"])
def test_a_damaged_file(cli, stream, own_bundle, name):
    (own_bundle / name).write_bytes((own_bundle / name).read_bytes()[:-9])
    assert f"{name}: damaged" in cli.refuses(*stream)


def test_a_link_out_of_the_bundle(cli, stream, own_bundle, tmp_path):
    (own_bundle / "step.onnx").symlink_to((own_bundle / "step.onnx").rename(tmp_path / "away"))
    assert "outside the bundle" in cli.refuses(*stream)


def test_mutated_manifests_give_a_map_or_a_clear_error(cli, stream, own_bundle):
    original, rng = (own_bundle / "manifest.json").read_text(), random.Random(2)
    junk = [None, -1, 0, 1, 10**30, 1e-300, float("nan"), "", "x", [], {}, True, [[1]]]

    def mutate(node):
        key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if isinstance(node[key], dict | list) and node[key] and rng.random() < 0.8:
            mutate(node[key])
        else:
            node[key] = rng.choice(junk)

    statuses = set()
    for _ in range(200):
        (own_bundle / "manifest.json").write_text(original)
        edit(own_bundle, mutate)
        found = cli.json(*stream, "--force", status=None)
        assert "error" in found or found["lines_classified"] == 48
        statuses.add(cli.status)
    assert statuses == {0, 2}


def test_no_flipped_bit_in_a_manifest_or_a_run_s_record_goes_unnoticed(trained, tmp_path):
    rng = random.Random(0)
    for folder, name, read in (
        (trained("linenet").bundle, "manifest.json", lambda: open_bundle(tmp_path).manifest),
        (trained("linenet").run, "run.json", lambda: read_run_record(tmp_path)),
    ):
        (tmp_path / name).write_bytes(sound := (folder / name).read_bytes().replace(b"\n", b"\r\n"))
        right, refusals = read(), 0
        for _ in range(300):
            damaged = bytearray(sound)
            damaged[rng.randrange(len(sound))] ^= 1 << rng.randrange(8)
            (tmp_path / name).write_bytes(damaged)
            try:
                assert read() == right  # as with a float's seventeenth digit
            except InputError:
                refusals += 1
        assert refusals > 280


def test_doctor_fails_a_bundle_with_a_changed_wavelength(cli, own_bundle):
    path = own_bundle / "manifest.json"
    path.write_text(path.read_text().replace("440.0", "441.0"))
    assert "do not match its checksum" in cli.refuses("doctor", own_bundle)


def test_an_oversized_file_is_not_read(cli, own_bundle):
    with (own_bundle / "step.onnx").open("r+b") as file:
        file.truncate(2**31 + 1)
    assert "step.onnx: larger than" in cli.refuses("info", own_bundle)
