"""The table in docs/jetson.md: the layers and event operations in each network's FP16 step.

TensorRT-RTX counts them with no GPU: pip install '.[rtx]'. Jetson's TensorRT fuses otherwise.
The last release's step is its own graph, with auxiliary streams and the CPU's limit on lines.
"""

import logging
import re
from collections.abc import Iterator
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np
import onnx
from camera import SAMPLES, start
from programs import code_of
from study import Study, arguments, print_table

import edgehsi
from edgehsi.calib.engine import builder_config
from edgehsi.calib.profile import BoardProfile
from edgehsi.calib.rewriting import fp16_modules, to_fp16
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.artefacts.engines import EngineKey
from edgehsi.runtime.backends import nvidia
from edgehsi.runtime.backends.base import Backend
from edgehsi.runtime.backends.tensor_rt import TensorRtBackend

_RELEASE = "cdb2e9b"
# The counts do not depend on the weights, so each network trains for an epoch on a small crop.
_CROP = np.s_[56:76, 16:36]
_RECIPES = {
    "linenet": "model: linenet\nnetwork: {dilations: [1, 2, 4], vote_radius: 3, hidden: [64, 32]}",
    "ssfan": "model: ssfan",
    "dessa": "model: dessa",
    "acas2f2n": "model: acas2f2n",
    "ssarin-compact": "model: ssarin\nnetwork: {width: 0.125}",
}


def bundles(study: Study, name: str) -> tuple[Path, Path]:
    """One run, exported by the release and by this checkout."""
    folder, first = code_of(_RELEASE, study.folder)
    run, then, now = (folder / f"layers-{name}-{part}" for part in ("run", "then", "now"))
    if not then.exists():
        cube, labels, recipe = (folder / file for file in ("crop.npy", "ids.npy", "layers.yaml"))
        np.save(cube, edgehsi.open_cube(study.cube).read()[_CROP])
        np.save(labels, study.ids()[_CROP])
        recipe.write_text(f"{_RECIPES[name]}\nepochs: 1\nsplit: random\n")
        train = "train", cube, labels, "--config", recipe, "--out", run, "--force"
        for command in (train, ("export", run, "--out", then)):
            process = start(*command, first=first)
            answer = process.communicate()[0]
            assert not process.returncode, answer
    edgehsi.export(run, now, force=True)
    return then, now


def count(path: Path, as_released: bool) -> tuple[int, int, int]:
    """The lines, layers and event operations of a step, from the builder's own log."""
    rtx, bundle, profile = nvidia.load_rtx(), open_bundle(path), BoardProfile()
    model = onnx.load_from_string(bundle.read(bundle.graph("fp32", "tensorrt").file))
    parsed = rtx.parse(to_fp16(model, fp16_modules(model)).SerializeToString())
    limit = (Backend if as_released else TensorRtBackend).block_limit(bundle.manifest, SAMPLES)
    key = EngineKey("", "", "", "fp16", SAMPLES, min(profile.block, limit), profile.workspace_mib)
    config = builder_config(rtx, parsed, bundle.manifest, key, SAMPLES, one_stream=not as_released)
    config.profiling_verbosity = rtx.trt.ProfilingVerbosity.DETAILED
    config.num_compute_capabilities = 1
    config.set_compute_capability(rtx.trt.ComputeCapability.SM86, 0)  # the nearest to Orin's 8.7
    nvidia.log.addHandler(log := BufferingHandler(capacity=10**9))
    assert parsed.builder.build_serialized_network(parsed.network, config)
    nvidia.log.removeHandler(log)
    kinds = re.findall(r"LayerType: (\w+)", "\n".join(each.getMessage() for each in log.buffer))
    events = sum(kind in ("signal", "wait") for kind in kinds)
    assert kinds, "the builder's log lists no layers"
    return key.block, len(kinds) - events, events


def rows(study: Study) -> Iterator[list[str]]:
    for name in _RECIPES:
        then, now = bundles(study, name)
        pairs = zip(count(then, as_released=True), count(now, as_released=False), strict=True)
        yield [f"`{name}`", *(f"{before} → {after}" for before, after in pairs)]


def main() -> None:
    study = Study(arguments(__doc__).parse_args().out)
    nvidia.log.setLevel(logging.DEBUG)
    nvidia.log.propagate = False
    print_table(("Network", "Lines a step", "Layers", "Signals and waits"), rows(study))


if __name__ == "__main__":
    main()
