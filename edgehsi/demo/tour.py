"""`demo`: train, export, calibrate, stream and georeference."""

import logging
from dataclasses import dataclass
from pathlib import Path

from edgehsi.calib.calibration import calibrate
from edgehsi.demo.indian_pines import CREDIT, fly_over, write_indian_pines, write_plots
from edgehsi.export.bundling import export
from edgehsi.files.records import to_json
from edgehsi.files.safe_writing import staged_folder
from edgehsi.geo.mosaic import make_mosaic
from edgehsi.geo.settings import GivenSettings
from edgehsi.results import as_json
from edgehsi.runtime.flight.flight import Flight
from edgehsi.training.trainer import train

log = logging.getLogger(__name__)

_SUMMARY = "demo.json"


@dataclass(frozen=True)
class DemoResult:
    """The demo's accuracy on unseen ground, its streaming speed, and the files that it wrote."""

    split: str
    protocol: str
    oa: float
    aa: float
    kappa: float
    tested_classes: int
    fields: int
    oa_interval: list[float]
    lines_expected: int | None
    lines_in: int
    lines_classified: int
    lines_dropped: int
    lines_per_second: float
    random_split_oa: float
    precisions: list[str]
    picture: Path
    map: Path
    bundle: Path
    mosaic: Path
    mosaic_picture: Path
    agreement: float | None
    credit: str = CREDIT


def run_demo(out: Path, force: bool) -> DemoResult:
    """Do the whole job in `out`. The model that is streamed is the one tested on unseen ground."""
    with staged_folder(out, _SUMMARY, force) as folder:
        cube, labels = write_indian_pines(folder)
        log.info("1/6 Training, with whole blocks of ground held out.")
        unseen = train(cube, labels, out=folder / "run")
        log.info("2/6 Training again on a random 10%, as the papers do.")
        papers = train(cube, labels, out=folder / "run-random", split="random")
        log.info("3/6 Exporting.")
        bundle = folder / "bundle"
        export(folder / "run", bundle)
        log.info("4/6 Calibrating.")
        calibration = calibrate(bundle, cube)
        log.info("5/6 Streaming.")
        flown = Flight(bundle, cube, out=folder / "map.hdr").run()
        log.info("6/6 Simulating a flight over the scene, and putting its map on the ground.")
        survey, settings = fly_over(cube, folder)
        write_plots(labels, folder / "plots.geojson")
        survey_map = folder / "survey_map.hdr"
        Flight(bundle, survey, out=survey_map).run()
        placed = make_mosaic(
            [survey_map],
            folder / "mosaic.tif",
            GivenSettings(settings),
            vectors=folder / "patches.geojson",
            note="A simulated flight over Indian Pines, at about its place.",
        )
        result = DemoResult(
            **{key: unseen[key] for key in ("split", "protocol", "oa", "aa", "kappa")},
            **{key: unseen[key] for key in ("tested_classes", "fields", "oa_interval")},
            **{key: value for key, value in as_json(flown).items() if key.startswith("lines_")},
            random_split_oa=papers["oa"],
            precisions=sorted({g["precision"] for g in calibration["graphs"] if g["passed"]}),
            picture=out / "run" / "map.png",
            map=out / "map.hdr",
            bundle=out / "bundle",
            mosaic=out / "mosaic.tif",
            mosaic_picture=out / "mosaic.png",
            agreement=placed.agreement,
        )
        (folder / _SUMMARY).write_text(to_json(as_json(result)))
    return result
