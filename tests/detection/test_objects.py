"""Objects of any size become one find each, and nothing hides those that follow it."""

import numpy as np
import pytest
from scipy.ndimage import label

import edgehsi
from edgehsi.detection.bundling import DetectorRequest, write_detector
from edgehsi.runtime.classifier.rows import joined
from tests.detection.conftest import GRASS, JACKET, NM, ODD, TARP, meadow, stream
from tests.support.scenes import write_envi
from tests.support.sensor import Sensor

ANOMALY, TARP_ID, JACKET_ID = 2, 3, 4
STRANGE = 4800 - ODD  # which is like neither target
KINDS = [(ANOMALY, STRANGE), (TARP_ID, TARP)]


class Flight:
    """A meadow, with the map that it should give."""

    def __init__(self, lines, samples=160):
        self.cube = meadow(lines, samples)
        self.truth = np.ones((lines, samples), int)

    def plant(self, kind, line, sample, lines, samples=None):
        where = np.s_[line : line + lines, sample : sample + (samples or lines)]
        shape, rng = self.cube[where].shape, np.random.default_rng(line)
        self.cube[where] = kind[1] * rng.normal(1, 0.05, (*shape[:2], 1)) + rng.normal(0, 25, shape)
        self.truth[where] = kind[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("width", [1, 2, 4, 7, 12, 25, 40, 60])
def test_an_object_of_any_size_is_outlined_with_no_flag(search, kind, width):
    flight = Flight(200)
    flight.plant(kind, 70 + width % 11, 43, width)
    rows = stream(search.bundle, flight.cube)
    np.testing.assert_array_equal(rows.labels, flight.truth)
    assert len(set(rows.confidence[flight.truth > 1].round(1))) <= 2


def test_the_look_ahead_is_under_128_lines(search):
    assert edgehsi.StreamClassifier(search.bundle).lookahead_lines < 128


def test_size_limits_anomalies_and_not_targets(search, tmp_path):
    targets = (search.cube.with_name("targets.csv"),)
    made = write_detector(DetectorRequest(search.cube, targets, size=8), tmp_path / "b")
    flight = Flight(220)
    flight.plant(KINDS[0], 60, 20, 8)
    flight.plant(KINDS[1], 100, 100, 50)
    flight.plant((1, STRANGE), 120, 20, 40)
    np.testing.assert_array_equal(stream(tmp_path / "b", flight.cube).labels, flight.truth)
    assert made.lookahead_lines == 50


def test_a_car_with_its_windows_is_one_object(search):
    flight = Flight(160)
    flight.plant(KINDS[0], 70, 50, 22, 48)
    flight.plant((ANOMALY, 0.1 * TARP), 73, 60, 16, 8)
    flight.plant((ANOMALY, 3 * STRANGE), 75, 85, 2)
    np.testing.assert_array_equal(stream(search.bundle, flight.cube).labels, flight.truth)


def test_targets_that_touch_keep_their_names(search):
    flight = Flight(160)
    flight.plant(KINDS[1], 70, 50, 20)
    flight.plant((JACKET_ID, JACKET), 70, 70, 20)
    np.testing.assert_array_equal(stream(search.bundle, flight.cube).labels, flight.truth)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("width", "apart"), [(4, 8), (5, 30), (12, 20), (25, 40)])
@pytest.mark.parametrize("line", [10, 100])
def test_a_row_of_panels_hides_neither_itself_nor_a_later_one(search, kind, width, apart, line):
    flight = Flight(line + 130)
    for n in range(3):
        flight.plant(kind, line, 25 + n * apart, width)
    flight.plant(kind, line + 75, 60, width)
    np.testing.assert_array_equal(stream(search.bundle, flight.cube).labels, flight.truth)


@pytest.mark.parametrize(("kind", "lines"), [(KINDS[0], 30), (KINDS[1], 30), (KINDS[1], 200)])
def test_what_fills_the_swath_hides_nothing_after_it(search, kind, lines):
    flight = Flight(lines + 190, 100)
    flight.plant(kind, 120, 0, lines, 100)
    flight.truth[flight.truth == ANOMALY] = 1  # it is a road, and not an object
    flight.plant(kind, 135 + lines, 40, 4)
    np.testing.assert_array_equal(stream(search.bundle, flight.cube).labels, flight.truth)


@pytest.mark.parametrize("highest", [6e4, 1e12])
def test_a_garbled_line_hides_nothing_after_it(search, highest):
    flight = Flight(170)
    flight.cube[70] = np.random.default_rng(0).uniform(0, highest, flight.cube[70].shape)
    flight.plant(KINDS[0], 80, 20, 4)
    flight.plant(KINDS[1], 80, 60, 4)
    flight.plant(KINDS[0], 90, 100, 25)
    np.testing.assert_array_equal(stream(search.bundle, flight.cube).labels, flight.truth)


@pytest.mark.parametrize("apart", range(-7, 8, 2))
def test_a_garbled_line_hides_no_speck_beside_it(search, apart):
    flight = Flight(130)
    flight.cube[70] = np.random.default_rng(0).uniform(0, 6e4, flight.cube[70].shape)
    flight.plant(KINDS[0], 70 + apart, 20, 1, 2)
    np.testing.assert_array_equal(stream(search.bundle, flight.cube).labels, flight.truth)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("line", [0, 10, 20])
def test_a_wide_object_in_the_first_lines_is_found(search, kind, line):
    flight = Flight(110, 256)
    flight.plant(kind, line, 40, 60)
    np.testing.assert_array_equal(stream(search.bundle, flight.cube).labels, flight.truth)


def test_a_target_that_covers_much_of_the_first_lines_is_warned_of(search):
    flight = Flight(110)
    flight.plant(KINDS[1], 0, 40, 60)
    with edgehsi.StreamClassifier(search.bundle) as classifier:
        classifier.push(flight.cube)
        assert [alarm.name for alarm in classifier.alarms] == ["target_is_ground"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_panel_at_take_off_is_not_kept_as_ground(search, kind):
    flight = Flight(260, 100)
    flight.plant(kind, 0, 0, 40, 100)
    flight.plant(kind, 200, 40, 4)
    with edgehsi.StreamClassifier(search.bundle) as classifier:
        labels = joined([classifier.push(flight.cube), classifier.flush()]).labels
        alarms = [alarm.name for alarm in classifier.alarms]
    np.testing.assert_array_equal(labels[40:], flight.truth[40:])
    assert alarms == (["target_is_ground"] if kind[0] == TARP_ID else [])


def push_but_for(classifier, cube, lost):
    seen = np.setdiff1d(np.arange(len(cube)), lost)
    return joined([*(classifier.push(cube[n], counter=n) for n in seen), classifier.flush()])


@pytest.mark.parametrize("seed", range(4))
def test_short_gaps_give_the_map_of_the_lines_that_came(search, seed):
    flight, rng = Flight(240, 100), np.random.default_rng(seed)
    flight.plant(KINDS[0], 60, 20, 12)
    flight.plant(KINDS[1], 130, 50, 30)
    lost = 1 + np.flatnonzero(rng.random(238) < 0.1 + 0.15 * seed)
    with edgehsi.StreamClassifier(search.bundle, probabilities=True) as classifier:
        rows = push_but_for(classifier, flight.cube, lost)
    flight.truth[lost] = 0
    np.testing.assert_array_equal(rows.labels, flight.truth)
    np.testing.assert_array_equal(rows.counters, np.arange(240))
    np.testing.assert_array_equal(np.flatnonzero(rows.flags == 2), lost)
    np.testing.assert_array_equal(np.flatnonzero(rows.flags == 4), np.setdiff1d(lost + 1, lost))
    assert not rows.bad_pixels.any() and not rows.probabilities[lost].any()
    unbroken = stream(search.bundle, np.delete(flight.cube, lost, axis=0))
    np.testing.assert_allclose(np.delete(rows.scores, lost, axis=0), unbroken.scores, atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_the_background_goes_on_across_a_gap_and_not_past_a_flush(search, kind):
    flight = Flight(160, 100)
    flight.plant(kind, 142, 20, 16, 64)  # too much of the lines after the gap, were they alone
    flight.truth[100:141] = 0
    before, after = flight.cube[:100], flight.cube[141:]
    with edgehsi.StreamClassifier(search.bundle) as classifier:
        parts = [classifier.push(before, counter=0), classifier.push(after, counter=141)]
        np.testing.assert_array_equal(joined([*parts, classifier.flush()]).labels, flight.truth)
        afresh = joined([classifier.push(after), classifier.flush()])
    np.testing.assert_array_equal(afresh.scores, stream(search.bundle, after).scores)


def test_new_ground_is_learnt(search):
    flight = Flight(420, 100)
    flight.cube[200:] = flight.cube[200:, :, ::-1]
    flight.cube[330:334, 40:44] += 300 * np.cos(np.arange(48) / 3)  # faint beside the change
    flight.truth[330:334, 40:44] = ANOMALY
    np.testing.assert_array_equal(stream(search.bundle, flight.cube).labels, flight.truth)


def test_a_flawed_sensor_adds_no_object(search, tmp_path):
    flight, sensor = Flight(200), Sensor(160, 48)
    flight.plant(KINDS[0], 60, 30, 30)
    flight.plant(KINDS[1], 130, 90, 12)
    correction = edgehsi.Correction(**sensor.references(tmp_path), exposure_ratio=1)
    write_detector(DetectorRequest(search.cube), tmp_path / "b")
    labels = stream(tmp_path / "b", sensor.expose(flight.cube / 6000), correction=correction).labels
    assert label(labels == ANOMALY)[1] == 2 and ((labels > 1) == (flight.truth > 1)).all()


def test_each_object_is_one_find_down_to_one_pixel(search, cli, tmp_path):
    flight = Flight(200)
    for n, width in enumerate((1, 12, 40)):
        flight.plant(KINDS[n % 2], 30 + 45 * n, 20 + 30 * n, width)
    cube = write_envi(tmp_path / "cube.hdr", flight.cube, wavelengths=NM)
    flags = "stream", search.bundle, cube, "--out", tmp_path / "m.hdr", "--watch", "anomaly,tarp"
    finds = [(each["class_name"], each["pixels"]) for each in cli.json(*flags)["finds"]]
    assert finds == [("anomaly", 1), ("tarp", 144), ("anomaly", 1600)]
    assert len(cli.json(*flags, "--force", "--find-pixels", 4)["finds"]) == 2


@pytest.mark.parametrize(
    ("watch", "warned"), [("anomaly,tarp", True), ("anomaly,tarp,jacket", False), ("tarp", False)]
)
def test_watching_anomalies_warns_of_targets_left_out(search, cli, tmp_path, events, watch, warned):
    cli("stream", search.bundle, search.cube, "--out", tmp_path / "m.hdr", "--watch", watch)
    assert ("targets_unwatched" in [event.name for event in events]) == warned


@pytest.mark.parametrize("corrected", [True, False])
def test_a_lens_cap_is_told_and_hides_nothing_after_it(search, tmp_path, corrected):
    flight, sensor = Flight(300), Sensor(160, 48).sound()
    flight.cube[:128] = 0
    flight.plant(KINDS[0], 140, 60, 4)
    counts = sensor.expose(flight.cube / 6000)
    correction = edgehsi.Correction(**sensor.references(tmp_path)) if corrected else None
    write_detector(DetectorRequest(search.cube), tmp_path / "b")
    with edgehsi.StreamClassifier(tmp_path / "b", correction=correction) as classifier:
        parts = [classifier.push(counts[:128])]
        assert [alarm.name for alarm in classifier.alarms] == ["search_blind"]
        parts += [classifier.push(counts[128:]), classifier.flush()]
        assert not classifier.alarms
    np.testing.assert_array_equal(joined(parts).labels, flight.truth)


def test_a_flight_under_a_lens_cap_says_so(search, cli, tmp_path, events):
    counts = Sensor(40, 48).expose(np.zeros((130, 1, 1)))
    cube = write_envi(tmp_path / "cube.hdr", counts, wavelengths=NM)
    cli("stream", search.bundle, cube, "--out", tmp_path / "m.hdr")
    assert [event.name for event in events].count("search_blind") == 1


@pytest.mark.parametrize(("spectrum", "texture"), [(GRASS, 0), (np.full(48, 2000), 0.02)])
def test_smooth_ground_and_grey_ground_are_not_a_lens_cap(search, spectrum, texture):
    rng = np.random.default_rng(0)
    cube = spectrum * rng.normal(1, texture, (130, 40, 1)) + rng.normal(0, 25, (130, 40, 48))
    with edgehsi.StreamClassifier(search.bundle) as classifier:
        classifier.push(cube)
        assert not classifier.alarms


@pytest.mark.parametrize("width", [2, 20])
def test_an_object_is_found_on_blank_ground(search, width):
    flight = Flight(160)
    flight.cube[:] = np.random.default_rng(0).normal(2000, 25, flight.cube.shape)
    flight.plant(KINDS[0], 75, 60, width)
    np.testing.assert_array_equal(stream(search.bundle, flight.cube).labels, flight.truth)
