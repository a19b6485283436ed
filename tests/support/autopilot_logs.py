"""A simulated sortie, as ArduPilot, a ground station, PX4 and `stream` log it."""

import struct
from dataclasses import dataclass

import numpy as np
from pymavlink.dialects.v20 import ardupilotmega as mavlink
from scipy.spatial.transform import Rotation

from tests.support.surveys import COLUMNS, Leg, write_csv, write_map

BOOTED = 1.8e9  # in UTC
ARMED_AT = 20.0  # seconds since the boot
DRIFT = 4.0  # metres by which home was too low until the arming. The ground is at 0 m
HELD_HEADING = 50.0
LINES = 40 + np.arange(600) / 50  # the seconds since the boot at which lines are taken


def sortie(seconds, aside=0.0):
    """A climb from 20 s to 30 s, and then a weaving track to the north-east, in gusts."""
    flying = np.clip(seconds - 30, 0, None)
    east, north = 2 * flying - 32 + aside, 4 * flying + 2 * np.sin(flying / 2) - 64
    altitude = np.clip(4 * (seconds - ARMED_AT), 0.01, 40)
    attitude = np.sin(seconds[:, None] * (1.9, 1.3, 0.7)) * (6, 4, 5) + (0, 0, 27)
    return Leg(np.column_stack([east, north, altitude]), attitude, BOOTED + seconds)


def camera(seconds):
    """A gimbal's camera, which tilts on its own and keeps near the aircraft's heading."""
    tilt = np.sin(seconds[:, None] * (0.5, 0.8, 0.3)) * (5, 3, 8)
    return tilt + sortie(seconds).attitude * (0, 0, 1)


def _turn(degrees):
    return Rotation.from_euler("ZYX", np.asarray(degrees)[..., ::-1], degrees=True)


@dataclass
class Moment:
    seconds: float
    place: np.ndarray
    height: float
    attitude: np.ndarray
    gimbal: Rotation  # from the aircraft's heading, with x as the line of sight
    armed: bool
    fix: bool


def moments(start=1.0, stop=60.0, lost=(0, 0), aside=0.0, rate=10):
    """Before 5 s there is no fix. While GPS is `lost`, the position drifts away."""
    seconds = np.arange(start * rate, stop * rate) / rate
    fix = (seconds >= 5) & ~((lost[0] <= seconds) & (seconds < lost[1]))
    poses = sortie(seconds, aside + 9 * ~fix).poses()
    poses[seconds < 5, :3] = 0.0002, 0.0001, 3
    relative = _turn(camera(seconds) - poses[:, 3:] * (0, 0, 1)) * _turn([0, -90, 0])
    for n, now in enumerate(seconds):
        armed = bool(now >= ARMED_AT)
        height = poses[n, 2] + (0 if armed else DRIFT)
        yield Moment(now, poses[n, :3], height, poses[n, 3:], relative[n], armed, fix[n])


def _wxyz(turn):
    return np.roll(turn.as_quat(), 1).tolist()


def write_bin(path, gimbal=False, booted=BOOTED, **flight):
    """`gimbal` may also be "dead", or "held": straight down, on a heading of `HELD_HEADING`."""
    kinds = {
        "FMT": ("BBnNZ", "Type,Length,Name,Format,Columns"),
        "ATT": ("Qfff", "TimeUS,Roll,Pitch,Yaw"),
        "POS": ("QLLff", "TimeUS,Lat,Lng,Alt,RelHomeAlt"),
        "GPS": ("QBBIH", "TimeUS,I,Status,GMS,GWk"),
        "XKF4": ("QBIb", "TimeUS,C,SS,PI"),
        "MNT": ("QBffffff", "TimeUS,I,Roll,Pitch,YawB,DRoll,DYawB,DYawE"),
        "ARM": ("QB", "TimeUS,ArmState"),
    }
    codes = str.maketrans({"L": "i", "n": "4s", "N": "16s", "Z": "64s"})
    layouts = {name: "<" + form.translate(codes) for name, (form, _) in kinds.items()}
    ids = {name: 128 + n for n, name in enumerate(kinds)}
    data = bytearray()

    def add(name, *values):
        data.extend(bytes([0xA3, 0x95, ids[name]]) + struct.pack(layouts[name], *values))

    for name, (form, columns) in kinds.items():
        size = 3 + struct.calcsize(layouts[name])
        add("FMT", ids[name], size, name.encode(), form.encode(), columns.encode())
    for m in moments(**flight):
        us = round(m.seconds * 1e6)
        week, seconds = divmod(booted + m.seconds + 18 - 315_964_800, 604_800)
        add("GPS", us, 0, 3 if m.fix else 1, round(seconds * 1000), int(week) * int(m.fix))
        add("XKF4", us, 0, 831, 0), add("XKF4", us, 1, 167, 0)  # the spare core is unwell
        add("ARM", us, m.armed)
        add("ATT", us, *m.attitude[:2], m.attitude[2] % 360)
        add("POS", us, *(round(1e7 * each) for each in m.place[:2]), m.place[2], m.height)
        if gimbal == "held":  # its roll and yaw are lost in the rounding
            lost = 180 * (us // 700_000 % 2)
            add("MNT", us, 0, lost, -90, lost, 0, np.nan, HELD_HEADING)
        elif gimbal:
            angles = (0, 0, 0) if gimbal == "dead" else m.gimbal.as_euler("ZYX", degrees=True)[::-1]
            add("MNT", us, 0, *angles, 0, 0, np.nan)
    path.write_bytes(data + b"\xa3\x95\x81torn")
    return path


def write_tlog(path, gimbal=False, booted=BOOTED, **flight):
    """It begins with an earlier boot, and has a wrong clock, noise and another component.

    With `gimbal`, a second one that looks ahead is heard first.
    """
    link, data, rng = mavlink.MAVLink(None, 1, 1), bytearray(), np.random.default_rng(0)
    for began, each in ((booted - 500, moments(stop=48, aside=70)), (booted, moments(**flight))):
        for m in each:
            ms, fix = round(m.seconds * 1000), 3 if m.fix else 1
            place = [round(value) for value in (*m.place * (1e7, 1e7, 1e3), m.height * 1e3)]
            utc = round((began + m.seconds) * 1e6) if m.seconds >= 5 else 0
            messages = [
                (1, link.heartbeat_encode(2, 3, 128 * m.armed, 0, 4)),
                (1, link.system_time_encode(utc, ms)),
                (1, link.gps_raw_int_encode(0, fix, 0, 0, 0, 0, 0, 0, 0, 9)),
                (1, link.attitude_encode(ms, *np.radians(m.attitude), 0, 0, 0)),
                (154, link.attitude_encode(ms + 1, 1, 1, 1, 0, 0, 0)),
                (1, link.vfr_hud_encode(0, 0, 0xFD, 0xFE, 0, 0)),
                (1, link.global_position_int_encode(ms, *place, 0, 0, 0, 0)),
            ]
            if gimbal:
                for device, q in ((2, [1, 0, 0, 0]), (1, _wxyz(m.gimbal))):
                    fields = (0, 0, ms, 44, q, 0, 0, 0, 0, 0, 0, device)
                    messages.append((1, link.gimbal_device_attitude_status_encode(*fields)))
            for link.srcComponent, message in messages:
                arrived = began + m.seconds + 77 + rng.exponential(0.1)
                old = message.get_msgId() < 256 and ms % 200 == 0
                data += struct.pack(">Q", round(arrived * 1e6)) + message.pack(link, old)
            data += rng.bytes(40) if ms % 7000 == 0 else b""
    path.write_bytes(data[:-5])
    return path


def write_ulg(path, gimbal=False, booted=BOOTED, receiver="sensor_gps", **flight):
    """The newest logs have "sensor_gnss" as their `receiver`, or "vehicle_gnss" around one."""
    gps = "uint64_t time_utc_usec;int32_t timestamp_time_relative;uint8_t fix_type;"
    nested = receiver == "vehicle_gnss"
    topics = {
        "vehicle_attitude": ("Q4f", "uint64_t timestamp_sample;float[4] q;"),
        "vehicle_global_position": ("ddf", "double lat;double lon;float alt;"),
        receiver: ("QQiB", "sensor_gnss receiver;") if nested else ("QiB", gps),
        "home_position": ("f", "float alt;"),
        "actuator_armed": ("?", "bool armed;"),
        "gimbal_device_attitude_status": ("4fH", "float[4] q;uint16_t device_flags;"),
    }
    data = bytearray(b"ULog\x01\x12\x35\x01" + bytes(8))

    def add(kind, body):
        data.extend(struct.pack("<HB", len(body), ord(kind)) + body)

    def log(name, *values):
        add("D", struct.pack(f"<HQ{topics[name][0]}", list(topics).index(name), *values))

    if nested:
        add("F", f"sensor_gnss:uint64_t timestamp;{gps}".encode())
    for name, (_, fields) in topics.items():
        add("F", f"{name}:uint64_t timestamp;{fields}".encode())
    for number, name in enumerate(topics):
        add("A", struct.pack("<BH", 0, number) + name.encode())
    for m in moments(**flight):
        us = round(m.seconds * 1e6)
        utc = round((booted + m.seconds - 0.3) * 1e6) if m.fix else 0
        log(receiver, *[us + 90_000] * nested, us, utc, -300_000, 3 if m.fix else 1)
        log("vehicle_attitude", us + 200_000, us, *_wxyz(_turn(m.attitude)))  # published late
        log("vehicle_global_position", us, *m.place)
        log("home_position", us, m.place[2] - m.height)
        log("actuator_armed", us, m.armed)
        if gimbal:
            log("gimbal_device_attitude_status", us, *_wxyz(m.gimbal), 32)
    path.write_bytes(data + b"\x30\x00Dtorn")
    return path


def write_flight(header, seconds=LINES, ahead=0.0, heard=slice(None), seen=None, **columns):
    """A map and its line log, whose wall clock is `ahead`. Only the lines `heard` have poses.

    `seen` is the camera's attitude if it is not the aircraft's. `columns` add to the log's.
    """
    flown = sortie(seconds)
    view = flown if seen is None else Leg(flown.place, seen, flown.times)
    write_map(header, view.labels(samples=64))
    told = dict(zip(COLUMNS.split(","), flown.poses().T, strict=True))
    told |= {"height_m": flown.place[:, 2], "pose_span_ms": 20} | columns
    mount, unheard = told.pop("mount", None), np.full(len(seconds), np.nan)
    unheard[heard] = 0
    own = {"line": np.arange(len(seconds)), "time": flown.times + ahead}
    own["latency_ms"] = told.pop("latency_ms", 90) + 0 * seconds
    if "clock_step_s" in told:
        own["clock_step_s"] = told.pop("clock_step_s")
    cells = own | {name: values + unheard for name, values in told.items()}
    path = write_csv(header.with_suffix(".csv"), ",".join(cells), *cells.values())
    if mount:
        heading, *rows = path.read_text().splitlines()
        path.write_text("\n".join([f"{heading},mount", *(f"{row},{mount}" for row in rows), ""]))
    return header
