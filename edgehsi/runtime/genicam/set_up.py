"""Setting a camera up as a profile says, from whatever state it was left in."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.files.records import from_plain
from edgehsi.formats.cubes.cube import CaptureSettings
from edgehsi.runtime.genicam.aravis import CameraRefusalError, call
from edgehsi.runtime.genicam.features import Features
from edgehsi.runtime.genicam.pixels import FORMATS
from edgehsi.runtime.genicam.settings import WAIT, CameraSettings, wait_seconds

_CONTINUOUS = 0  # values of Aravis's enums
_CHECK_RANGES = 1
_EXPOSURE_TOLERANCE = 0.05  # a sensor rounds an exposure to a whole number of its rows' times

# Makers, and one maker's generations, have different names for the same feature.
_RATES = ("AcquisitionFrameRate", "AcquisitionFrameRateAbs")
_RESULTING_RATES = ("ResultingFrameRate", "ResultingFrameRateAbs", "AcquisitionResultingFrameRate")
_RATE_SWITCHES = (
    "AcquisitionFrameRateEnable",
    "AcquisitionFrameRateEnabled",
    "EnAcquisitionFrameRate",
)
_GAMMA_SWITCHES = ("GammaEnable", "GammaEnabled")
# The last stays selected, for a profile's own `TriggerMode`.
_TRIGGERS = ("AcquisitionStart", "FrameBurstStart", "FrameStart")
# With any of these on, counts are not in a fixed proportion to the light.
_ALTERING_COUNTS = (
    "ExposureAuto",
    "GainAuto",
    "BlackLevelAuto",
    "LUTEnable",
    "TestPattern",
    "TestImageSelector",
    "EnStatusLine",
)


class SetUp:
    """Writes a profile's settings to one open camera, and reads back what the camera made of them.

    The rate and its switches are written here by name. Aravis's own function for that misses the
    FX10's switch, and before 0.8.22 fails on a camera that has no `TriggerSelector`.
    """

    def __init__(self, name: str, features: Features, settings: CameraSettings) -> None:
        self._name = name
        self._features = features
        self._settings = settings
        self._camera = features.camera
        self._asked = {name for name, _ in settings.steps("features")}

    def apply(self, rate: float | None, on_network: bool) -> None:
        """Each step may limit those after it, so their order matters."""
        call("arv_camera_set_range_check_policy", self._camera, _CHECK_RANGES)
        self._stop()
        self._make_linear()
        self._shape_frames(on_network)
        if rate:
            self._turn_triggers_off()
            with suppress(CameraRefusalError):  # some want a rate that they can keep first
                self._turn_rate_on()
        if exposure_ms := self._settings.exposure_ms:
            self._expose(exposure_ms)
        limited = False
        if rate:
            with self._setting("rate"):
                limited = self._write_rate(rate) != rate
                self._turn_rate_on()
        self.take_steps("features")
        if rate and limited:  # one of those features may have lifted the limit
            with suppress(CameraRefusalError):
                self._write_rate(rate)
        if self._features.is_on("TriggerMode"):  # a rate of its own would make it miss triggers
            for name in set(_RATE_SWITCHES) - self._asked:
                with suppress(CameraRefusalError):
                    self._features.switch(name, False)
        self._check_exposure()

    def take_steps(self, key: str) -> None:
        """Those of `features`, `open_shutter` or `close_shutter`."""
        for name, text in self._settings.steps(key):
            if name == WAIT:
                time.sleep(wait_seconds(text, key))
                continue
            where = f"camera.{key}.{name}"
            with self._setting(where):
                value_type = self._features.type_of(name)
                value = from_plain(value_type, text, self._name, where) if value_type else None
                self._features.write(name, value)

    @contextmanager
    def _setting(self, key: str) -> Iterator[None]:
        try:
            yield
        except CameraRefusalError as error:
            raise InputError(
                f"{self._name}: refuses '{key}' ({error}). Look up what it takes in its manual."
            ) from None

    def _stop(self) -> None:
        """A camera whose program was killed is still acquiring, with its settings locked."""
        with suppress(CameraRefusalError):  # some refuse to stop when they are idle
            call("arv_camera_stop_acquisition", self._camera)
        for name in ("TLParamsLocked", "ChunkModeActive"):
            with suppress(CameraRefusalError):
                self._features.switch(name, False)
        with suppress(CameraRefusalError):  # some have no other mode, and no such feature
            call("arv_camera_set_acquisition_mode", self._camera, _CONTINUOUS)

    def _make_linear(self) -> None:
        """The profile's `features` come later, and may turn any of these on again."""
        features = self._features
        for name in _ALTERING_COUNTS:
            with self._turning_off(name):
                features.switch(name, False)
        with self._turning_off("Gamma"):
            switches = list(filter(features.has, _GAMMA_SWITCHES))
            for name in switches:
                features.switch(name, "Gamma" in self._asked)
            if not switches and features.read("Gamma") not in (None, 1):
                features.write("Gamma", 1)

    @contextmanager
    def _turning_off(self, name: str) -> Iterator[None]:
        try:
            yield
        except CameraRefusalError as error:
            AlarmKind.NOT_LINEAR.report(
                f"{self._name}: will not turn {name} off ({error}), so its counts may not match "
                "the references or the model. Turn it off with the maker's program."
            )

    def _shape_frames(self, on_network: bool) -> None:
        settings = self._settings
        present_format = call("arv_camera_get_pixel_format", self._camera)
        if settings.binning:
            self._set("binning", "arv_camera_set_binning", *settings.binning)
        if settings.region:
            self._set("region", "arv_camera_set_region", *settings.region)
        if settings.pixel_format:
            code = FORMATS[settings.pixel_format].code
            if code != present_format:
                self._set("pixel_format", "arv_camera_set_pixel_format", code)
        if on_network and settings.packet_size:
            self._set("packet_size", "arv_camera_gv_set_packet_size", settings.packet_size)

    def _set(self, key: str, function: str, *values: int) -> None:
        with self._setting(f"camera.{key}"):
            call(function, self._camera, *values)

    def _turn_triggers_off(self) -> None:
        for trigger in _TRIGGERS:
            with suppress(CameraRefusalError):  # no camera has them all, and some have no selector
                self._features.write("TriggerSelector", trigger)
            with suppress(CameraRefusalError):  # then no lines come, which is reported
                self._features.switch("TriggerMode", False)

    def _turn_rate_on(self) -> None:
        for name in _RATE_SWITCHES:
            self._features.switch(name, True)
        self._features.switch("AcquisitionFrameRateAuto", False)

    def _write_rate(self, rate: float) -> float:
        """Write the nearest rate that the camera takes now, and give that."""
        name = next(filter(self._features.has, _RATES), _RATES[0])
        nearest = self._features.nearest(name, rate)
        self._features.write(name, nearest)
        return nearest

    def _expose(self, milliseconds: float) -> None:
        """The rate limits the exposure, and the exposure the rate. So slow down while it is set."""
        before = self._features.read(*_RATES)
        with suppress(CameraRefusalError):
            self._features.write("ExposureMode", "Timed")
        with suppress(CameraRefusalError):  # while its switch is off, and then it limits nothing
            self._write_rate(min(before or math.inf, 1000 / (2 * milliseconds)))
        try:
            with self._setting("camera.exposure_ms"):
                call("arv_camera_set_exposure_time", self._camera, 1000 * milliseconds)
        finally:
            if before:
                with suppress(CameraRefusalError):
                    self._write_rate(before)

    def _check_exposure(self) -> None:
        asked = self._settings.exposure_ms
        found = self.capture_settings().exposure_ms
        if asked and found and abs(found / asked - 1) > _EXPOSURE_TOLERANCE:
            AlarmKind.WRONG_EXPOSURE.report(
                f"{self._name}: exposes for {found:g} ms, and not {asked:g}. Check "
                "'camera.exposure_ms' against its limits, and against 'camera.features'.",
                ms=found,
            )

    def exposure_ms(self) -> float | None:
        """As it is now, even if it is automatic."""
        with suppress(CameraRefusalError):
            return call("arv_camera_get_exposure_time", self._camera) / 1000 or None
        return None

    def capture_settings(self) -> CaptureSettings:
        """What a reference must share with a flight. What the camera varies is not known."""
        features = self._features
        timed = features.read("ExposureMode") in (None, "Timed")
        exposure = self.exposure_ms() if timed and not features.is_on("ExposureAuto") else None
        gain = None if features.is_on("GainAuto") else features.read("Gain", "GainRaw", "GainAbs")
        words = (
            features.read("DeviceVendorName"),
            features.read("DeviceModelName"),
            features.read("DeviceSerialNumber") or features.read("DeviceID"),
        )
        return CaptureSettings(
            exposure_ms=exposure,
            gain=float(gain) if isinstance(gain, int | float) else None,
            camera=" ".join(str(word).strip() for word in words if word) or None,
        )

    def stated_rate(self) -> float | None:
        """The rate that the camera expects to keep. The one that was written is only a limit."""
        features = self._features
        if features.is_on("TriggerMode"):
            return None
        free_running = False in map(features.is_on, _RATE_SWITCHES)
        names = _RESULTING_RATES if free_running else _RESULTING_RATES + _RATES
        return features.read(*names) or None
