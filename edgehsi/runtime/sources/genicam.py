"""Lines from a GenICam camera, which is set up again whenever it comes back."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.files.records import override
from edgehsi.formats.cubes.cube import CaptureSettings
from edgehsi.runtime.classifier.counters import LineCounter
from edgehsi.runtime.classifier.rows import Flag, Gap
from edgehsi.runtime.clocks import CameraClock
from edgehsi.runtime.genicam import aravis
from edgehsi.runtime.genicam.aravis import CameraRefusalError, CameraSilentError
from edgehsi.runtime.genicam.device import Device, Frame, parse_address
from edgehsi.runtime.genicam.pixels import FORMATS, PixelFormat
from edgehsi.runtime.profile import SourceSettings
from edgehsi.runtime.sources.base import LAST_CALL_SECONDS, POLL_SECONDS, Lines
from edgehsi.runtime.sources.reconnecting import ReconnectingSource
from edgehsi.runtime.threads import start_worker

_ASK_SECONDS = 0.5  # a camera that is silent for this long is asked whether it is there
_PATIENCE_SECONDS = 10.0  # one that answers, and still sends nothing, is set up again
_RETRY_SECONDS = 0.5  # between attempts to connect
_REOPEN_SECONDS = 5.0  # a GigE camera obeys only a lost connection for 3 s more
_PERIODS_AVERAGED = 64  # for the time between lines, by which an outage's lines are counted
_LAST_ID = 65_535  # GigE Vision's ids go from this to 1. Longer ids, modulo it, show the same gaps
_DAMAGED_AHEAD = 1000  # a damaged frame's id that is further ahead is not believed
# What each setting up of the camera finds anew.
_OF_THE_SET_UP = (AlarmKind.NOT_LINEAR, AlarmKind.WRONG_EXPOSURE, AlarmKind.PADDING_GUESSED)


class CameraSource(ReconnectingSource):
    """The source for a GigE Vision or USB3 Vision camera.

    Attributes:
        dark: Set it before `read`, to have the shutter closed meanwhile if the profile says how.
    """

    fault = "it sent no whole frame"
    remedy = "Check the camera's power, its cable and its address."

    def __init__(self, name: str, settings: SourceSettings) -> None:
        self.address = parse_address(name)
        super().__init__(name, settings)
        counts = self.layout.dtype if self.layout.dtype.kind in "iu" else np.dtype(np.uint16)
        self.layout = replace(self.layout, dtype=counts.newbyteorder("="), interleave="bil")
        if pixel_format := settings.camera.pixel_format:
            self._saturate_with(FORMATS[pixel_format])
        aravis.functions()
        self._period = 0.0
        self._is_after_outage = False
        self.dark = self._shutter_closed = False
        self._wanted = settings.camera
        self._found: CaptureSettings | None = None
        self.line_rate.remedy = (
            "Shorten 'camera.exposure_ms', or if the link is the limit, choose a packed "
            "'camera.pixel_format'. Otherwise lower 'rate', and fly slower."
        )

    def _saturate_with(self, pixel_format: PixelFormat) -> None:
        """Unless the profile names the format, this is known only once the camera answers."""
        ceiling = min(pixel_format.ceiling, self.metadata.ceiling or math.inf)
        self.metadata = replace(self.metadata, ceiling=ceiling)
        self.saturation.ceiling = ceiling

    def _receive(self, stop: threading.Event) -> None:
        try:
            self._keep_connected(stop)
        finally:
            if self._shutter_closed:
                self._reopen_shutter()

    def _take_one_connection(self, stop: threading.Event) -> None:
        device = Device(self.address, self.layout, self._wanted)
        is_answering = True
        try:
            numbering = self._start(device)
            is_answering = self._capture(device, numbering, stop)
        except (CameraSilentError, CameraRefusalError, InputError) as error:
            if self._last_line_at is not None:
                self.report_disconnected(f"{self.name}: cannot be set up again yet ({error}).")
            elif isinstance(error, InputError):
                raise
            self.fault = str(error)
        finally:
            if is_answering:
                device.close()
            else:  # its last commands must time out, and the next connection need not wait
                start_worker("camera's closing", device.close)

    def _wait_to_retry(self, stop: threading.Event) -> None:
        self.silence()
        stop.wait(_RETRY_SECONDS)

    def _start(self, device: Device) -> "FrameNumbering":
        """Set the camera up, learn what it made of that, and have it begin to send."""
        device.open()
        for kind in _OF_THE_SET_UP:
            self._board.clear(kind)
        device.prepare(self.settings.rate)
        set_up = device.set_up
        if self.dark and self._wanted.steps("close_shutter"):
            self._shutter_closed = True  # first, since its steps may fail half-way
            set_up.take_steps("close_shutter")
        else:
            set_up.take_steps("open_shutter")
        # A power cut may reset the format, and counts of another depth would suit nothing.
        self._wanted = override(self._wanted, pixel_format=device.format.name)
        self._saturate_with(device.format)
        self._learn(set_up.capture_settings())
        rate = set_up.stated_rate()
        self.line_rate.compare(rate)
        self._period = self._period or 1 / (rate or self.settings.rate or 1)
        numbering = FrameNumbering(rate, (set_up.exposure_ms() or 0) / 1000)
        device.acquire()
        return numbering

    def _learn(self, found: CaptureSettings) -> None:
        before = self._found = self._found or found
        changes = [
            f"{key} {getattr(found, key)}, not {getattr(before, key)}"
            for key in ("exposure_ms", "gain", "camera")
            if getattr(found, key) != getattr(before, key)
        ]
        if changes:
            long = (
                f"{self.name}: came back with {'; '.join(changes)}. Put its exposure and gain in "
                "the profile, so that they are set each time."
            )
            self._board.set(AlarmKind.CAMERA_CHANGED, long, cause=long)
        else:
            self._board.clear(AlarmKind.CAMERA_CHANGED)
        self.learn_settings(found)

    def _reopen_shutter(self) -> None:
        """On a connection of its own, since the one that closed the shutter may have been lost."""
        deadline = time.monotonic() + _REOPEN_SECONDS
        while self._shutter_closed:
            try:
                with closing(Device(self.address, self.layout, self._wanted)) as device:
                    device.open()
                    device.set_up.take_steps("open_shutter")
                self._shutter_closed = False
            except (CameraSilentError, CameraRefusalError, InputError) as error:
                if isinstance(error, InputError) or time.monotonic() > deadline:
                    AlarmKind.SHUTTER_CLOSED.report(
                        f"{self.name}: its shutter could not be opened again ({error}). Check the "
                        "camera and 'camera.open_shutter', and then run edgehsi doctor --config."
                    )
                    return
                time.sleep(_RETRY_SECONDS)

    def _capture(self, device: Device, numbering: "FrameNumbering", stop: threading.Event) -> bool:
        """Take frames until a stop or a long silence. Says whether the camera still answers."""
        self._is_after_outage = self._last_line_at is not None
        began = asked_at = time.monotonic()
        last_call_ends = math.inf
        room = self.buffers.next()[1]
        while time.monotonic() <= last_call_ends:
            is_stopping = stop.is_set()
            if is_stopping:
                last_call_ends = min(last_call_ends, time.monotonic() + LAST_CALL_SECONDS)
            frame = device.frame(0 if is_stopping else POLL_SECONDS, room.raw)
            now = time.monotonic()
            if frame:
                room = self._take_frame(frame, now, numbering, room)
                continue
            quiet = now - max(began, self._silent_since)  # the time to set it up does not count
            if is_stopping or self.given_up(quiet) or quiet > _PATIENCE_SECONDS:
                break
            self.silence()
            if now - max(asked_at, self._silent_since) > _ASK_SECONDS:
                if not device.is_ours():
                    self.report_disconnected(f"{self.name}: has gone. Reconnecting.")
                    return False
                asked_at = now
        return True

    def _take_frame(
        self, frame: Frame, arrived: float, numbering: "FrameNumbering", room: Lines
    ) -> Lines:
        """Deliver a frame that was unpacked into `room`. Gives the room for the next."""
        self.heard()
        self._silent_since = arrived
        for item in numbering.take(frame, arrived):
            if isinstance(item, Lines):
                item = replace(room, arrived=item.arrived, counter=item.counter)
                room = self.buffers.next()[1]
            self._queue(item)
        if frame.line is None:
            self._warn_of_damage()
        return room

    def _queue(self, item: Lines | Gap) -> None:
        when = item.noticed if isinstance(item, Gap) else float(item.arrived[0])
        if self._last_line_at is not None:
            seconds = when - self._last_line_at
            if self._is_after_outage:
                self._estimate_outage(seconds, when)
            elif isinstance(item, Lines) and 0 < seconds < _ASK_SECONDS:
                self._period += (seconds - self._period) / _PERIODS_AVERAGED
        self._is_after_outage = False
        self._last_line_at = when
        self.deliver(item)

    def _estimate_outage(self, seconds: float, ended: float) -> None:
        missing = max(1, round(seconds / self._period) - 1)
        long = f"The {missing} lines marked missing are what it would have sent meanwhile."
        self.report_missed(f"{self.name}: is back after {seconds:.1f} s. {long}", missing)
        self.deliver(Gap(missing, Flag.MISSING, ended))

    def _warn_of_damage(self) -> None:
        remedy = "Check the cable"
        if self.address.on_network:
            remedy += ", raise net.core.rmem_max, and match 'camera.packet_size' to the link's MTU"
        long = f"{self.name}: frames are arriving damaged, and are marked missing. {remedy}."
        self._board.set(AlarmKind.FRAMES_DAMAGED, long)


class FrameNumbering:
    """Turns one connection's frames, by their ids and stamps, into timed lines and gaps.

    A frame leaves the camera when its exposure ends, so half the exposure is taken off its time.
    What is left, the readout and the transfer, does not change with the exposure.
    """

    def __init__(self, rate: float | None, exposure_seconds: float = 0.0) -> None:
        self._half_exposure = exposure_seconds / 2
        self._counter = LineCounter(_LAST_ID, rate)
        self._clock = CameraClock()
        self._last: int | None = None

    def take(self, frame: Frame, arrived: float) -> Iterator[Lines | Gap]:
        """A damaged frame is a missing line."""
        if frame.line is None and not self._is_believable(frame.id):
            return  # the next frame's id will show that it is missing
        when = arrived if frame.line is None else self._clock.time_of(frame.stamp, arrived)
        when -= self._half_exposure
        missing = self._counter.skipped(frame.id - 1, 1, when)
        if missing is not None and self._last is not None:
            before_wrap = min(missing, _LAST_ID - self._last) if frame.id < self._last else missing
            if before_wrap or not missing:
                yield Gap(before_wrap, Flag.MISSING, when, self._last + 1)
            if missing > before_wrap:
                yield Gap(missing - before_wrap, Flag.MISSING, when, 1)
        self._last = frame.id
        if frame.line is None:
            yield Gap(1, Flag.MISSING, when, frame.id)
        else:
            yield Lines(frame.line, np.array([when]), frame.id)

    def _is_believable(self, damaged_id: int) -> bool:
        """A buffer whose first packet was lost may still bear the id of its last frame, or none."""
        ahead = 1 if self._last is None else (damaged_id - self._last) % _LAST_ID
        return damaged_id > 0 and 0 < ahead <= _DAMAGED_AHEAD
