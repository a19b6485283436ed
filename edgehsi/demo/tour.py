"""`demo`: train, export, calibrate, stream and georeference."""

import logging
from pathlib import Path
from typing import Any

from edgehsi.calib.calibration import calibrate
from edgehsi.demo.indian_pines import CREDIT, write_indian_pines
from edgehsi.demo.survey import fly_over
from edgehsi.export.bundling import export
from edgehsi.files.records import to_json
from edgehsi.files.safe_writing import staged_folder
from edgehsi.geo.mosaic import georef
from edgehsi.runtime.flight.stream import fly
from edgehsi.runtime.profile import FlightProfile
from edgehsi.training.trainer import train

log = logging.getLogger(__name__)

_SUMMARY = "demo.json"


def run_demo(out: Path, force: bool) -> dict[str, Any]:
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
        flown = fly(FlightProfile(bundle, str(cube), folder / "map.hdr"))
        log.info("6/6 Simulating a flight over the scene, and putting its map on the ground.")
        survey, settings = fly_over(cube, folder)
        fly(FlightProfile(bundle, str(survey), survey_map := folder / "survey_map.hdr"))
        placed = georef(
            [survey_map],
            folder / "mosaic.tif",
            settings,
            vectors=folder / "patches.geojson",
            note="A simulated flight over Indian Pines, at about its place.",
        )
        result = {key: unseen[key] for key in ("split", "protocol", "oa", "aa", "kappa")}
        result |= {key: value for key, value in flown.items() if key.startswith("lines_")}
        result |= {
            "random_split_oa": papers["oa"],
            "precisions": sorted({g["precision"] for g in calibration["graphs"] if g["passed"]}),
            "picture": str(out / "run" / "map.png"),
            "map": str(out / "map.hdr"),
            "bundle": str(out / "bundle"),
            "mosaic": str(out / "mosaic.tif"),
            "mosaic_picture": str(out / "mosaic.png"),
            "agreement": placed["agreement"],
            "credit": CREDIT,
        }
        (folder / _SUMMARY).write_text(to_json(result))
    return result
