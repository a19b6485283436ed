"""`genicam://`, against Aravis's simulated camera in a namespace that has only loopback."""

import json
import signal

import numpy as np
import pytest
import yaml

from edgehsi.alarms.board import Board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.cubes.envi_header import read_header
from edgehsi.runtime.classifier.rows import Gap
from edgehsi.runtime.genicam.device import Frame
from edgehsi.runtime.genicam.pixels import FORMATS
from edgehsi.runtime.preflight.inputs import SOCKET_LIMIT
from edgehsi.runtime.sources.genicam import FrameNumbering
from tests.support.fake_camera import CODES, FIRST_ID
from tests.support.programs import read_log, running, wait_until
from tests.support.scenes import read_gdal, read_map, write_envi


@pytest.fixture
def edgehsi(inside, pines, tmp_path):
    """Starts a command on a profile for the simulated camera, beside it."""

    def start(*arguments, **changes):
        profile = {
            "bundle": str(pines.bundle),
            "source": "genicam://127.0.0.1",
            "header": str(pines.header),
            "out": "map.hdr",
            "record": "raw.hdr",
            "rate": 200,
            "give_up_seconds": 1.5,
        }
        (path := tmp_path / "flight.yaml").write_text(yaml.safe_dump(profile | changes))
        return running(*arguments, "--config", path, "--json", inside=inside)

    return start


def ending(process, status=0):
    out, err = process.communicate(timeout=90)
    assert process.returncode == status and b"Traceback" not in err, err.decode()
    return json.loads(out), err.decode()


def lines_of(header):
    return read_header(header).integer("lines") if header.exists() else 0


def ends_with(header, cube):
    return np.array_equal(read_gdal(header)[-len(cube) :], cube)


def check_the_replay(cli, pines, folder):
    cli("stream", pines.bundle, folder / "raw.hdr", "--out", folder / "again.hdr")
    for name in ("", "_confidence"):
        assert np.allclose(
            *(read_map(folder / f"{m}{name}.hdr") for m in ("map", "again")), 0, 1e-5
        )


@pytest.mark.parametrize("name", [name for name in CODES if name not in ("Mono10", "Mono10Packed")])
def test_the_map_is_the_files_in_each_format_and_across_the_wrap(
    name, camera, edgehsi, pines, cli, tmp_path
):
    cube, settings = pines.array, {"pixel_format": name}
    cube = cube >> max(0, 12 - FORMATS[name.lower()].bits)
    with camera(cube, "--count", len(cube)), edgehsi("stream", camera=settings) as flight:
        result, _ = ending(flight)
    assert (result["lines_in"], result["lines_dropped"], result["lines_recorded"]) == (145, 0, 145)
    assert np.array_equal(read_gdal(tmp_path / "raw.hdr"), cube)
    assert np.array_equal(found := read_map(tmp_path / "map.hdr"), pines.classify(cube))
    assert len(np.unique(found)) > 5
    ids = [int(row["counter"]) for row in read_log(tmp_path / "map.hdr")]
    assert ids == [*range(FIRST_ID, 65_536), *range(1, 11)]


@pytest.mark.parametrize("kind", ["u2", "f4"])
def test_saturation_is_seen_in_a_format_that_only_the_camera_knows(
    kind, camera, edgehsi, pines, cli, tmp_path
):
    cube = pines.array[:60].copy()
    cube[20:30, 50:55, 7] = 4095
    header = write_envi(tmp_path / "camera.hdr", cube.astype(kind))
    with (
        camera(cube, "--count", 60, "--format", "Mono12"),
        edgehsi("stream", header=str(header)) as flight,
    ):
        assert ending(flight)[0]["bad_pixels"] == 50
    assert not read_map(tmp_path / "map.hdr")[20:30, 50:55].any()
    check_the_replay(cli, pines, tmp_path)


def test_the_first_frame_is_whole_though_it_outsizes_the_usual_buffer(
    camera, edgehsi, pines, tmp_path
):
    if int(SOCKET_LIMIT.read_text()) < 2**22:
        pytest.skip("net.core.rmem_max is under 4 MiB")
    cube = np.tile(pines.array[:2], (1, 1, 60))[:, :, :1900]
    header = write_envi(tmp_path / "camera.hdr", cube)
    flags = ("--out", tmp_path / "dark.hdr", "--lines", 2)
    with camera(cube, "--count", 2), edgehsi("reference", *flags, header=str(header)) as taking:
        assert ending(taking)[0]["lines"] == 2


def test_the_profile_sets_the_camera_up(camera, edgehsi, pines, tmp_path):
    settings = {
        "binning": [1, 1],
        "region": [0, 0, 32, 144],
        "exposure_ms": 2.5,
        "packet_size": 4000,
        "features": {"GainRaw": 3, "TestBoolean": True, "TriggerMode": "Off"},
        "transposed": True,
        "reverse_bands": True,
    }
    sideways = pines.array[..., ::-1].transpose(0, 2, 1)
    with camera(sideways, "--count", 60) as simulator:
        with edgehsi("stream", camera=settings, rate=50) as flight:
            ending(flight)
        assert simulator.stdout.readline().split() == ["2500", "3"]
    assert np.array_equal(read_gdal(tmp_path / "raw.hdr"), pines.array[:60])
    times = [float(row["time"]) for row in read_log(tmp_path / "map.hdr")]
    assert np.median(np.diff(times)) >= 0.019


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"transposed": True}, "Change 'camera.transposed'"),
        ({"region": [0, 0, 100, 32]}, "100 wide and 32 high"),
        ({"features": {"Nonesuch": 1}}, "'camera.features.Nonesuch'"),
        ({"features": {"GainRaw": "loud"}}, "'camera.features.GainRaw'"),
    ],
)
def test_a_camera_that_does_not_fit_is_refused(settings, message, camera, edgehsi, pines, tmp_path):
    with camera(pines.array), edgehsi("stream", camera=settings) as flight:
        assert message in ending(flight, 2)[1]
    assert not list(tmp_path.glob("*.img"))


def test_with_packet_loss_every_frame_is_accounted_for(camera, edgehsi, pines, cli, tmp_path):
    with camera(pines.array, "--count", 400, "--loss", 0.01), edgehsi("stream") as flight:
        result, said = ending(flight)
    log, raw = read_log(tmp_path / "map.hdr"), read_gdal(tmp_path / "raw.hdr")
    sent = (np.array([int(row["counter"]) for row in log]) - FIRST_ID) % 65_535
    lost = np.array(["missing" in row["flags"] for row in log])
    assert "damaged" in said and 10 < lost.sum() == result["lines_dropped"] < 100
    assert (np.diff(sent) == 1).all() and len(sent) >= 397  # nothing shows a loss at either end
    assert np.array_equal(raw[~lost], pines.array[sent[~lost] % 145]) and not raw[lost].any()
    assert not read_map(tmp_path / "map.hdr")[lost].any()
    check_the_replay(cli, pines, tmp_path)


def test_a_camera_that_is_killed_is_set_up_again(camera, edgehsi, pines, cli, tmp_path):
    settings, out = {"exposure_ms": 3, "pixel_format": "Mono12p"}, tmp_path / "map.hdr"
    with edgehsi("stream", camera=settings, give_up_seconds=None) as flight:
        with camera(pines.array):
            wait_until(lambda: lines_of(out) > 50)
        with camera(pines.array, "--count", 100) as second:
            assert second.stdout.readline().split()[0] == "3000"
            wait_until(lambda: ends_with(tmp_path / "raw.hdr", pines.array[:100]))
            flight.send_signal(signal.SIGTERM)
            result, said = ending(flight)
    log, raw = read_log(out), read_gdal(tmp_path / "raw.hdr")
    lost = np.flatnonzero(["missing" in row["flags"] for row in log])
    before, after = lost[0], lost[-1] + 1
    assert "is back" in said and after - before == result["lines_dropped"] == len(lost)
    assert np.array_equal(raw[:before], pines.array[np.arange(before) % 145])
    assert np.array_equal(raw[after:], pines.array[:100])
    outage = float(log[after]["time"]) - float(log[before - 1]["time"])
    assert len(lost) == pytest.approx(200 * outage, rel=0.5)
    check_the_replay(cli, pines, tmp_path)


def test_after_a_kill_the_recording_opens_in_gdal(camera, edgehsi, pines, tmp_path):
    with camera(pines.array), edgehsi("stream") as flight:
        wait_until(lambda: lines_of(tmp_path / "raw.hdr") > 150)
        flight.kill()
    raw = read_gdal(tmp_path / "raw.hdr")
    assert len(raw) > 150 and np.array_equal(raw, pines.array[np.arange(len(raw)) % 145])


def test_no_camera_is_a_clear_failure(camera, edgehsi):
    with edgehsi("stream", give_up_seconds=0.5) as flight:
        assert "no lines came" in ending(flight, 1)[1]


def test_doctor_and_reference_take_lines_from_it(camera, edgehsi, pines, tmp_path):
    settings = {"pixel_format": "Mono12"}
    with camera(pines.array):
        # With a rate, a busy machine's simulator would be rightly warned of as too slow.
        with edgehsi("doctor", camera=settings, view=8000, rate=None) as doctor:
            checks = {check["name"]: check["status"] for check in ending(doctor)[0]["checks"]}
        assert {checks[name] for name in ("lines", "exposure", "recording", "view")} == {"ok"}
        assert "socket buffer" in checks and not list(tmp_path.glob("*.img"))
    panel = np.random.default_rng(0).integers(2900, 3000, (20, 144, 32))
    with camera(panel), edgehsi("reference", "--out", tmp_path / "white.hdr", camera=settings) as r:
        result, _ = ending(r)
    assert result["ok"] and result["saturation"] == 4095
    assert np.allclose(read_gdal(tmp_path / "white.hdr")[0], panel.mean(axis=0))


@pytest.mark.parametrize("address", ["", "192.168.1", "1.2.3.4:5", "255.255.255.255", "224.0.0.1"])
def test_what_is_not_one_cameras_address_is_refused(address, inside, pines, tmp_path):
    flags = ("--header", pines.header, "--out", tmp_path / "map.hdr", "--json")
    with running("stream", pines.bundle, f"genicam://{address}", *flags, inside=inside) as flight:
        assert "not one camera's address" in ending(flight, 2)[1]


def test_a_clock_that_goes_back_gives_way_to_arrival_times_and_is_warned_of_once(events):
    numbering, line = FrameNumbering(1), np.zeros((1, 1, 1))
    frames = [Frame(n + 1, stamp, line) for n, stamp in enumerate([49, 50, 51, 9, 10, 1, 2])]
    times = [next(numbering.take(frame, 100 + frame.id)).arrived[0] for frame in frames]
    assert times == [101, 102, 103, 104, 105, 106, 107]
    assert [event.kind for event in events] == [AlarmKind.CAMERA_CLOCK_JUMPED]


@pytest.mark.parametrize("pace", [1, 0.1, 0.694, 1 / 0.694, 10, 0.001, 1000])
@pytest.mark.parametrize("seed", range(3))
def test_lines_are_on_time_whatever_the_pace_of_the_camera_s_stamps(pace, seed, events):
    taken, rng = np.arange(0, 30, 0.01), np.random.default_rng(seed)
    arrived = np.maximum.accumulate(taken + rng.exponential(0.002, len(taken)))
    arrived[:30] = arrived[30]  # the first frames waited in a buffer
    arrived[2000:2100] = arrived[2100]  # and this machine stalled for a second
    times, line = [], np.zeros((1, 1, 1))
    with Board(lambda: arrived[len(times)]).in_use():
        numbering = FrameNumbering(100)
    for n, stamp in enumerate(7 + pace * taken):
        times.append(next(numbering.take(Frame(n + 1, stamp, line), arrived[n])).arrived[0])
    error = abs(times - taken)
    assert error[30:2000].max() < 0.03 and error[2100:].max() < 0.03
    assert (error[2000:2100].max() < 0.01) == (pace == 1)
    assert [event.kind for event in events] == [AlarmKind.CAMERA_CLOCK_UNTRUE] * (pace != 1)


@pytest.mark.parametrize("seed", range(20))
def test_every_id_between_the_first_and_the_last_gets_one_row(seed):
    rng, line = np.random.default_rng(seed), np.zeros((1, 1, 1))
    first, wraps = (65_500, True) if seed % 2 else (2**32 - 40, False)
    numbering, rows, ids = FrameNumbering(300), [], []
    for n in range(80):
        ids.append((first + n - 1) % 65_535 + 1 if wraps else first + n)
        fate = rng.choice(4, p=(0.6, 0.15, 0.15, 0.1)) if 0 < n < 79 else 0
        frames = [(ids[-1], line), (ids[-1], None), (ids[0], None)][fate : fate + 1]
        for number, data in frames:
            for item in numbering.take(Frame(number, 7 + n / 300, data), 100 + n / 300):
                rows += range(
                    item.counter, item.counter + (item.lines if isinstance(item, Gap) else 1)
                )
    assert rows == ids
