"""`calibrate`: adding gated FP16 and INT8 graphs to a bundle."""

import dataclasses
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from edgehsi.calib import fp16, int8
from edgehsi.calib.gate import Gate, Rewrite
from edgehsi.calib.profile import Method, TargetProfile
from edgehsi.calib.ranges import measure_ranges
from edgehsi.calib.tiles import choose_tiles, read_excerpt
from edgehsi.errors import EdgeHSIError, InputError, require_that
from edgehsi.export.halves import store_halves, store_lead_in
from edgehsi.export.real_parser import tensorrt_problems
from edgehsi.files.records import override, read_settings, to_plain
from edgehsi.files.safe_writing import checksum
from edgehsi.formats.artefacts.bundle import Bundle, open_bundle, store
from edgehsi.formats.artefacts.manifest import BackendName, GateReport, GraphEntry, Precision
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.formats.labels.reading import read_labels
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.scene import Scene
from edgehsi.runtime.backends.onnx_runtime import OnnxRuntimeBackend
from edgehsi.runtime.backends.self_test import stored_lines_error

log = logging.getLogger(__name__)

# Another engine rounds in other places, so it is allowed twice this graph's error, and this much.
_SELF_TEST_MARGIN = 5e-3


@dataclass(frozen=True)
class _Candidate:
    """A kind of graph. `judged` makes what the gate runs, and `stored` what goes in the bundle."""

    precision: Precision
    backends: tuple[BackendName, ...]
    layers: list[str]
    judged: Rewrite
    stored: Rewrite


def calibrate(
    bundle: Path | str,
    cube: Path | str,
    labels: Path | str | None = None,
    *,
    precision: Precision | None = None,
    method: Method | None = None,
    correction: Correction | None = None,
    config: Path | str | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Add FP16 and INT8 graphs to a bundle. The arguments are those of `edgehsi calibrate`.

    Returns:
        What the command prints with `--json`. A graph that fails the gate is not added.
    """
    profile = read_settings(TargetProfile, config)
    profile = override(profile, precision=precision, method=method, correction=correction)
    return calibrate_to(
        profile, open_bundle(bundle), Path(cube), Path(labels) if labels else None, force
    )


def calibrate_to(
    profile: TargetProfile, bundle: Bundle, cube: Path, labels: Path | None, force: bool
) -> dict[str, Any]:
    """Calibrate as a complete profile says."""
    require_that(profile.precision != "fp32", "the bundle is FP32 already. Choose fp16 or int8.")
    precisions = (profile.precision,) if profile.precision else ("fp16", "int8")
    bundle.verify()
    old = [graph for graph in bundle.manifest.graphs if graph.precision in precisions]
    if old and not force:
        raise InputError(
            f"{bundle.path}: already has an {old[0].precision} graph. Add --force to replace it."
        )
    gate = make_gate(profile, bundle, cube, labels)

    entries, results = [], []
    for candidate in _candidates(gate, precisions):
        report, entry = _try(candidate, gate, bundle)
        entries += [entry] if entry else []
        size = entry and (bundle.path / entry.file.name).stat().st_size
        outcome = {"precision": candidate.precision, "backends": list(candidate.backends)}
        results.append(outcome | {"passed": bool(entry), "bytes": size} | to_plain(report))
    if not entries:
        raise EdgeHSIError(
            f"{bundle.path}: no {' or '.join(precisions)} graph passes the gate, so the bundle is "
            "unchanged. Try another --method or more representative lines, or fly FP32."
        )
    graphs = (*(graph for graph in bundle.manifest.graphs if graph not in old), *entries)
    Bundle(bundle.path, dataclasses.replace(bundle.manifest, graphs=graphs)).save_manifest()
    kept = {file.name for graph in graphs for file in graph.files}
    for name in {file.name for graph in old for file in graph.files} - kept:
        (bundle.path / name).unlink()
    return {"bundle": str(bundle.path), "method": profile.method, "graphs": results}


def make_gate(profile: TargetProfile, bundle: Bundle, cube: Path, labels: Path | None) -> Gate:
    """Read the pieces of a flight that calibration and the gate will use."""
    manifest = bundle.manifest
    scene = Scene(open_raster(cube, profile.reading), profile.correction, manifest.input)
    ids = read_labels(labels, scene.cube, profile.reading, manifest.classes).ids if labels else None
    chosen, others = choose_tiles(scene, ids, manifest)
    calibration, held_out = (
        [read_excerpt(scene, tile, manifest.lookahead_lines) for tile in tiles]
        for tiles in (chosen, others)
    )
    if not all(any(excerpt.good.any() for excerpt in part) for part in (calibration, held_out)):
        raise InputError(
            f"{cube}: the lines sampled have no good pixel. Calibrate on another flight."
        )
    truth = np.zeros(0, int)
    if ids is not None:
        pairs = zip(others, held_out, strict=True)
        truth = np.concatenate(
            [ids[tile.rows, tile.columns][excerpt.good] for tile, excerpt in pairs]
        )
    graph = onnx.load_from_string(bundle.read(bundle.graph("fp32", "onnxruntime").file))
    return Gate(graph, manifest, calibration, held_out, truth, profile)


def _candidates(gate: Gate, precisions: tuple[str, ...]) -> Iterator[_Candidate]:
    graph = gate.graph
    backends = next(g.backends for g in gate.manifest.graphs if g.precision == "fp32")
    if "fp16" in precisions:
        simulated = partial(fp16.halve, graph, simulate=True)
        yield _Candidate(
            "fp16", backends, fp16.find_modules(graph), simulated, partial(fp16.halve, graph)
        )
    if "int8" in precisions:
        layers = int8.find_layers(graph)
        ranges = measure_ranges(
            graph, gate.manifest, int8.activations(layers), gate.calibration, gate.profile
        )
        for backend in backends:
            rewrite = partial(int8.quantise, graph, layers, ranges, backend)
            yield _Candidate("int8", (backend,), list(layers), rewrite, rewrite)


def _try(candidate: _Candidate, gate: Gate, bundle: Bundle) -> tuple[GateReport, GraphEntry | None]:
    """Put a candidate through the gate and the rule check, and store it if it passes both."""
    name = f"{candidate.precision} for {' and '.join(candidate.backends)}"
    log.info("Checking %s.", name)
    patterns = gate.profile.exclude
    excluded = [layer for layer in candidate.layers if any(fnmatch(layer, p) for p in patterns)]
    layers = [layer for layer in candidate.layers if layer not in excluded]
    if not layers:
        log.warning("%s is not offered: no layer is left to reduce.", name)
        return GateReport(0, 0, float_layers=tuple(excluded)), None
    report = gate.admit(candidate.judged, layers, excluded)
    if not gate.passes(report):
        log.warning("%s is not offered: even one layer of it fails the gate.", name)
        return report, None
    graph = candidate.stored(report.reduced_layers)
    if "tensorrt" in candidate.backends and (violations := tensorrt_problems(graph)):
        log.warning("%s is not offered: %s. List that layer in 'exclude'.", name, violations[0])
        return report, None

    stored = bundle.stored_lines()
    judged = candidate.judged(report.reduced_layers).SerializeToString()
    with OnnxRuntimeBackend(bundle.manifest, judged, stored.valid.shape[1], 8) as backend:
        tolerance = 2 * stored_lines_error(backend, stored)[0] + _SELF_TEST_MARGIN
    # The hash in the name keeps the old graph whole until the manifest no longer points to it.
    data = graph.SerializeToString()
    stem = f"step-{candidate.precision}-{checksum(data)[:8]}"
    file, halves, lead_in = store(bundle.path, f"{stem}.onnx", data), None, None
    if "onnxruntime" in candidate.backends:
        halves = store_halves(bundle.path, stem, graph, bundle.manifest.macs_per_pixel)
        if bundle.graph("fp32", "onnxruntime").lead_in:
            lead_in = store_lead_in(bundle.path, stem, graph)
    return report, GraphEntry(
        file, candidate.precision, candidate.backends, tolerance, report, halves, lead_in
    )
