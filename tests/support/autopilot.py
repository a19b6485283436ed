"""An autopilot that refuses, forgets and lies as ArduPilot's Copter and Plane, and PX4, do.

`Autopilot` is stepped by hand, on any clock. `on_loopback` flies one in real time.
"""

import math
import socket
import threading
import time
from contextlib import contextmanager, suppress
from types import SimpleNamespace

from pymavlink.dialects.v20 import ardupilotmega as dialect

from edgehsi.alarms.board import Board
from edgehsi.runtime.profile import AutopilotSettings
from edgehsi.runtime.telemetry.conversation import Conversation

HOME = (40.47, -86.99, 215.1)
UTC_AT_BOOT = 1_800_000_000.0
METRES_PER_DEGREE = 111_030
POSES = ("ATTITUDE", "GLOBAL_POSITION_INT")
GIMBAL = "GIMBAL_DEVICE_ATTITUDE_STATUS"
_STATUS = ("GPS_RAW_INT", "SYSTEM_TIME")
_UNASKED_HZ = {
    "copter": {},
    "plane": dict.fromkeys((*POSES, *_STATUS, "EKF_STATUS_REPORT"), 1),
    "px4": {"ATTITUDE": 100, "GLOBAL_POSITION_INT": 50, "ESTIMATOR_STATUS": 1}
    | dict.fromkeys(_STATUS, 1),
}
_LOOP_HZ = {"copter": 400, "plane": 50, "px4": 1000}


def northwards(seconds):
    """Latitude, longitude, altitude, roll, pitch and yaw: 5 m/s at 40 m, rocking."""
    north = HOME[0] + 5 * seconds / METRES_PER_DEGREE
    return north, HOME[1], HOME[2] + 40, 6 * math.sin(seconds), -4.0, 10.0


class Autopilot:
    """Its times are the caller's seconds. It boots `uptime` seconds before the first step.

    `gimbal` is None, "level", "servo", "stowed" or "dead". `camera_type` is ArduPilot's CAM1_TYPE.
    """

    def __init__(
        self,
        kind="copter",
        *,
        uptime=100.0,
        fix_after=0.0,
        gimbal=None,
        track=northwards,
        camera_type=6,
    ):
        self.kind, self.gimbal, self.fix_after = kind, gimbal, fix_after
        self.track, self.camera_type = track, camera_type
        self.mav = dialect.MAVLink(SimpleNamespace(write=self._send), 1, 1)
        self.armed, self.connected, self.gps_lost_at = False, True, math.inf
        self.heard, self.complaints = [], 0
        self.distance, self.has_parameter, self.ready_at = 0.0, True, -math.inf
        self.now, self._out, self._parser = 0.0, [], dialect.MAVLink(None)
        self.reboot(-uptime)

    def reboot(self, now):
        self.booted, self._due, self._pictures = now, {}, 0
        self.intervals = {name: 1 / hz for name, hz in _UNASKED_HZ[self.kind].items()}
        self.intervals["HEARTBEAT"] = 1
        self.camera_heard = self.camera_found = False

    def reset_rates(self):
        """As Mission Planner does every 38 s, on a port that it shares."""
        self.intervals |= {"ATTITUDE": 0.25, "GLOBAL_POSITION_INT": 0.5}
        self._due |= {name: self.now - self.booted + self.intervals[name] for name in POSES}

    def _send(self, data):
        if self.connected:
            self._out.append(data)

    def step(self, now):
        """The packets that it sends by then."""
        loop = _LOOP_HZ[self.kind]
        self.now = now
        tick = math.floor((now - self.booted) * loop + 1e-6) / loop
        self._ms = round(1000 * tick)
        for name, interval in self.intervals.items():
            if tick >= (due := self._due.get(name, tick)) - 1e-6:
                self._due[name] = max(due + interval, tick)
                getattr(self, f"_{name.lower()}")(self.booted + tick)
        out, self._out = self._out, []
        return out

    def receive(self, data):
        for message in (self._parser.parse_buffer(data) or ()) if self.connected else ():
            self.heard.append(message)
            kind, component = message.get_type(), message.get_srcComponent()
            assert kind != "PARAM_SET", "the payload must never set a parameter"
            if self.now < self.ready_at:  # it beats for a while before it takes commands
                continue
            if kind == "PARAM_REQUEST_READ" and message.param_id == "CAM1_TRIGG_DIST":
                if self.has_parameter and self.kind != "px4":
                    self.mav.param_value_send(b"CAM1_TRIGG_DIST", self.distance, 9, 1400, 65_535)
            elif kind == "HEARTBEAT" and (message.type, component) == (30, 100):
                self.camera_heard = True
            elif kind == "CAMERA_INFORMATION" and component == 100:
                self.camera_found = message.flags & 3 == 3
            elif kind == "COMMAND_LONG" and message.target_system == self.mav.srcSystem:
                assert message.command == 511, "the payload must never command the aircraft"
                result = self._set_interval(int(message.param1), message.param2 / 1e6)
                self.mav.command_ack_send(511, result, 0, 0, message.get_srcSystem(), component)

    def _set_interval(self, message_id, seconds):
        name = dialect.mavlink_map[message_id].msgname
        if name == ("EKF_STATUS_REPORT" if self.kind == "px4" else "ESTIMATOR_STATUS"):
            return dialect.MAV_RESULT_FAILED
        if self.kind != "px4" and seconds < 1.25 / _LOOP_HZ[self.kind] - 1e-9:
            self.complaints += 1
            return dialect.MAV_RESULT_DENIED
        self.intervals[name] = seconds
        self._due.pop(name, None)
        return dialect.MAV_RESULT_ACCEPTED

    def texts(self):
        return [message.text for message in self.heard if message.get_type() == "STATUSTEXT"]

    # What a mission does

    def command(self, command, *params, target=None):
        params = (*params, *[0] * 7)[:7]
        self.mav.command_long_send(*(target or (self.mav.srcSystem, 100)), command, 0, *params)

    def video(self, on):
        if self.kind == "px4" or (self.camera_type == 6 and self.camera_found):
            self.command(2500 if on else 2501)

    def trigger_distance(self, metres, picture=True):
        """A survey's entry or, with 0, its exit. ArduPilot sets its parameter, and says nothing."""
        self.distance = metres
        if self.kind == "px4":
            self.command(206, metres, 0, 1, target=(self.mav.srcSystem, 0))
        if picture:
            self.picture()

    def picture(self):
        self._pictures += 1
        if self.camera_type == 5:
            self.command(203, 0, 0, 0, 0, 1, target=(0, 0))
        elif self.camera_found or self.kind == "px4":
            self.command(2000, 0, 0, 1, self._pictures)
        if self.kind != "px4":
            self.mav.camera_feedback_send(0, 0, 0, self._pictures, *[0] * 9)

    # Its messages

    def _since_fix(self, now):
        return now - self.booted - self.fix_after

    def _heartbeat(self, now):
        firmware = 12 if self.kind == "px4" else 3
        self.mav.heartbeat_send(1 if self.kind == "plane" else 2, firmware, 128 * self.armed, 0, 4)
        uptime = now - self.booted
        looking = self.camera_type == 6 and uptime > 10 and not (self.armed and uptime > 60)
        if self.kind != "px4" and looking and self.camera_heard and not self.camera_found:
            self.command(512, 259)

    def _attitude(self, now):
        self.mav.attitude_send(self._ms, *map(math.radians, self.track(now)[3:]), 0, 0, 0)

    def _global_position_int(self, now):
        frozen_at, since_fix = self.gps_lost_at + 15, self._since_fix(now)
        latitude, longitude, altitude = self.track(min(now, frozen_at))[:3]
        height = altitude - HOME[2] + (0 if self.armed else 4)  # home drifts until arming
        if self.kind == "px4" and (since_fix < 0 or now > frozen_at):
            return
        if since_fix < 0:
            latitude, longitude = (3e-4, -2e-4) if self.kind == "plane" else (0, 0)
            altitude = height = 0.4
        elif since_fix < 1 and self.kind == "plane":
            altitude = 0
        place = latitude * 1e7, longitude * 1e7, altitude * 1e3, height * 1e3
        self.mav.global_position_int_send(self._ms, *map(round, place), 0, 0, 0, 0)

    def _gps_raw_int(self, now):
        fixed = self._since_fix(now) >= 0 and now < self.gps_lost_at + 4
        self.mav.gps_raw_int_send(1000 * self._ms, 3 if fixed else 1, *[0] * 8)

    def _gps2_raw(self, now):
        pass

    def _estimator_flags(self, now):
        if self._since_fix(now) < 0 or now > self.gps_lost_at + 15:
            return 167
        return 831 if now < self.gps_lost_at + 7 else 37

    def _ekf_status_report(self, now):
        self.mav.ekf_status_report_send(self._estimator_flags(now), *[0] * 5)

    def _estimator_status(self, now):
        self.mav.estimator_status_send(1000 * self._ms, self._estimator_flags(now), *[0] * 8)

    def _system_time(self, now):
        known = self._since_fix(now) >= 0
        utc = round(1e6 * (UTC_AT_BOOT + now)) if known else 0
        self.mav.system_time_send(utc, self._ms)

    def _gimbal_device_attitude_status(self, now):
        """Straight down. A servo mount gives its turn from the airframe, with the same flags."""
        if not self.gimbal:
            return
        roll, pitch = self.track(now)[3:5] if self.gimbal == "servo" else (0, 0)
        a, b = math.radians(-roll) / 2, math.radians(-90 - pitch) / 2
        cos_a, sin_a, cos_b, sin_b = math.cos(a), math.sin(a), math.cos(b), math.sin(b)
        q = cos_a * cos_b, sin_a * cos_b, cos_a * sin_b, -sin_a * sin_b
        q = {"dead": (1, 0, 0, 0), "stowed": (0.9999, 0.001, -0.014, 0)}.get(self.gimbal, q)
        send = self.mav.gimbal_device_attitude_status_send
        send(0, 0, self._ms, 44, q, 0, 0, 0, 0, math.nan, math.nan, 1)


@contextmanager
def on_loopback(autopilot, each_step=lambda now: None):
    """Gives its address. Its seconds count from `autopilot.began` on the monotonic clock."""
    stop, failures = threading.Event(), []
    autopilot.began = time.monotonic()

    def fly(port):
        payload = None
        try:
            while not stop.wait(0.004):
                with suppress(BlockingIOError):
                    while True:
                        data, payload = port.recvfrom(4096)
                        autopilot.receive(data)
                each_step(now := time.monotonic() - autopilot.began)
                for packet in autopilot.step(now) if payload else ():
                    port.sendto(packet, payload)
        except Exception as error:
            failures.append(error)

    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as port:
        port.bind(("127.0.0.1", 0))
        port.setblocking(False)
        (thread := threading.Thread(target=fly, args=(port,))).start()
        try:
            yield f"udpout:127.0.0.1:{port.getsockname()[1]}"
        finally:
            stop.set()
            thread.join()
    assert not failures, failures


class Bench:
    """An autopilot wired to our side of MAVLink, on a clock that runs as fast as it can."""

    def __init__(self, autopilot, **settings):
        self.autopilot, self.now = autopilot, 0.0
        self.board = Board(lambda: self.now)
        with self.board.in_use():
            self.payload = Conversation(AutopilotSettings(**settings), self._send, 0.0)

    def _send(self, data):
        try:
            self.autopilot.receive(data)
        except AssertionError as error:  # which the payload would take for a bug of its own
            raise OSError(error) from error

    def run_until(self, seconds, each_step=lambda now: None):
        while self.now < seconds - 1e-6:
            self.now = round(self.now + 0.02, 2)
            for packet in self.autopilot.step(self.now):
                self.payload.receive(packet, self.now)
            self.payload.send_due(self.now)
            each_step(self.now)
        assert "mavlink_bug" not in [alarm.name for alarm in self.board.alarms()]
