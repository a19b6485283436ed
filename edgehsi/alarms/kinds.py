"""Every kind of alarm, with its severity, its delay and its words for the pilot."""

import enum
from typing import Any

from edgehsi.alarms.board import A_WHILE, Rule, Severity, current_board

NOTICE = Severity.NOTICE
WARNING = Severity.WARNING
CRITICAL = Severity.CRITICAL

_STALL = 2.0  # seconds: no camera is this slow, and no recorder buffers for this long
_ANSWER = 5.0  # an autopilot answers our requests well within it
_TRIAL = 5.0  # a camera's clock that runs true has shown it by then, on a busy machine too
_CLIMB = 90.0  # time to take off and to reach a nearby field
_A_PASS = 60.0  # for what comes only now and then, so that it is not told anew each time
_CAMERA_BACK = "Camera data is back"


class AlarmKind(enum.Enum):
    """The table of alarms. `Rule` explains its columns."""

    # Files, and the back end
    ODD_FILE = Rule(WARNING, "An input file is odd. Read the log")
    GEOMETRY_UNLIKE_FLIGHT = Rule(WARNING, "Geometry is not the flight's. Read the log")
    ENGINE_UNUSABLE = Rule(WARNING, "On the CPU, not the GPU. Run edgehsi build")
    KERNEL_UNUSABLE = Rule(WARNING, "No native kernel, so slow. Reinstall edgehsi")
    BEST_UNUSABLE = Rule(WARNING, "Best back end failed. Run edgehsi doctor")
    PRECISION_FELL_BACK = Rule(WARNING, "{precision} is too coarse here. Flying in FP32")

    # The references
    REFERENCES_UNUSED = Rule(WARNING, "References unused. Set dark and white")
    REFERENCES_UNLIKE_TRAINING = Rule(CRITICAL, "References: {cause}")
    REFERENCE_STALE = Rule(WARNING, "{what} reference is old. Retake it")
    REFERENCES_UNLIKE_FLIGHT = Rule(WARNING, "References are not the flight's. Check them")
    REFERENCE_OTHER_CAMERA = Rule(WARNING, "{what} is of another camera. Retake it")
    REFERENCE_OTHER_GAIN = Rule(WARNING, "{what} is at another gain. Retake it")
    REFERENCE_OTHER_EXPOSURE = Rule(WARNING, "{what} is at another exposure. Retake it")
    REFERENCE_OTHER_DEPTH = Rule(WARNING, "{what} has another bit depth. Retake it")
    EXPOSURE_UNKNOWN = Rule(WARNING, "Exposure may not be the white's. Fix it")
    WRONG_EXPOSURE_RATIO = Rule(WARNING, "exposure_ratio is wrong. Leave it out")
    DARK_HAS_LIGHT = Rule(CRITICAL, "Dark has light in it. Retake it covered")
    WHITE_CROPPED = Rule(WARNING, "White is cropped. Vignetting stays in")
    WHITE_SATURATED = Rule(WARNING, "White is saturated. Retake it shorter")
    WHITE_UNLIT = Rule(CRITICAL, "White has no light. Retake it uncovered")
    WHITE_PARTIAL = Rule(WARNING, "White panel too small. Retake it closer")
    BANDS_DIM = Rule(NOTICE, "Some bands are dim. See the log", lasts=A_WHILE)
    DEAD_CELLS = Rule(WARNING, "Dead cells filled. Check the references")

    # The spectra, and the map that they give
    EXPOSURE_CHANGED = Rule(WARNING, "Exposure changes. Set dark and white")
    EXPOSURE_UNRECORDED = Rule(WARNING, "A file has no exposure. Check its header")
    GAIN_CHANGED = Rule(WARNING, "Gain changes. Classify each part alone")
    NO_WAVELENGTHS = Rule(WARNING, "No wavelengths. Add them to the header")
    BANDS_GUESSED = Rule(WARNING, "Too many bad bands. Check bad_bands")
    BAND_STUCK = Rule(WARNING, "Band {band} is stuck. Check the camera", lasts=A_WHILE)
    BAND_SATURATED = Rule(WARNING, "Band {band} is saturated. Shorten exposure", lasts=A_WHILE)
    LEVEL_UNLIKE_TRAINING = Rule(CRITICAL, "Odd values: {cause}")
    BAD_PIXELS = Rule(CRITICAL, "{share:.0%} bad: {cause}", over="Few pixels are bad now")
    UNKNOWN_PIXELS = Rule(CRITICAL, "{share:.0%} unknown: {cause}", over="Few are unknown now")
    SEARCH_BLIND = Rule(CRITICAL, "Search sees nothing. Lens cap on?", over="The search sees again")
    TARGET_IS_GROUND = Rule(WARNING, "Ground is like a target. It may be missed", lasts=A_WHILE)

    # The source of the lines
    STALLED = Rule(CRITICAL, "No data from the camera. Check it", _STALL, over=_CAMERA_BACK)
    DISCONNECTED = Rule(CRITICAL, "Camera lost, reconnecting. Check cable", over=_CAMERA_BACK)
    GAVE_UP = Rule(CRITICAL, "Camera did not return. Land and restart")
    FRAMES_DAMAGED = Rule(CRITICAL, "Frames are damaged. Check the cable", lasts=A_WHILE)
    LINES_DROPPED = Rule(CRITICAL, "Lines are being lost. Lower the rate", lasts=A_WHILE)
    LINES_ESTIMATED = Rule(WARNING, "About {lines} lines missed. Refly there", lasts=A_WHILE)
    LINES_LEFT_OUT = Rule(WARNING, "Last lines left out. Read the log")
    LINES_UNTIMED = Rule(WARNING, "Early lines have no time. Start us first", lasts=A_WHILE)
    COUNTER_STUCK = Rule(WARNING, "Line counter is stuck. Check the camera", lasts=A_WHILE)
    COUNTER_RESET = Rule(WARNING, "Line counter was reset. Check the camera", lasts=A_WHILE)
    WRONG_RATE = Rule(
        WARNING,
        "Camera at {found:.0f} lines/s, not {rate:.0f}",
        over="Camera is back at {rate:.0f} lines/s",
    )

    # The camera's settings, and the clocks
    SETTINGS_IGNORED = Rule(WARNING, "Camera settings unused. Set them there")
    NOT_LINEAR = Rule(WARNING, "Camera alters its counts. Read the log")
    WRONG_EXPOSURE = Rule(WARNING, "Exposure is {ms:.1f} ms, not as asked")
    CAMERA_CHANGED = Rule(WARNING, "Camera came back changed. Read the log")
    PADDING_GUESSED = Rule(WARNING, "Row padding is a guess. Read the log")
    SHUTTER_CLOSED = Rule(CRITICAL, "Shutter may be closed. Check the camera")
    CAMERA_CLOCK_JUMPED = Rule(WARNING, "Camera clock jumped. Line times may be off", lasts=A_WHILE)
    CAMERA_CLOCK_UNTRUE = Rule(WARNING, "Camera clock is off. Using arrival times", _TRIAL)
    CLOCK_STEPPED = Rule(WARNING, "Our clock stepped. The map is not harmed", lasts=A_WHILE)

    # What is written and shown
    DISK_BEHIND = Rule(WARNING, "Disk is {seconds:.0f} s behind. Use a faster one", lasts=A_WHILE)
    DISK_NEARLY_FULL = Rule(CRITICAL, "Map disk full in {time}. Land soon", lasts=A_WHILE)
    RECORDING_NEARLY_FULL = Rule(CRITICAL, "Recording ends in {time}. Land soon", lasts=A_WHILE)
    MAP_STOPPED = Rule(CRITICAL, "Map stopped. Still recording: fly on")
    RECORDING_STOPPED = Rule(CRITICAL, "Recording stopped. Land, check the disk")
    NOTHING_SAVED = Rule(CRITICAL, "Map and recording stopped. Land")
    RECORDING_LATE = Rule(WARNING, "Leg's first lines are not recorded", lasts=A_WHILE)
    MAP_PARTIAL = Rule(WARNING, "Map is partial. Stream it again")
    DISPLAY_FAILED = Rule(WARNING, "No {what}. The map goes on")

    # The autopilot
    LINK_DOWN = Rule(WARNING, "MAVLink is down. Check the cable", over="MAVLink was down, is back")
    MAVLINK_BUG = Rule(WARNING, "Bug in our MAVLink code. Read the log", lasts=_A_PASS)
    NO_POSE = Rule(CRITICAL, "No pose: {cause}", _ANSWER, over="The pose is back")
    FEW_POSES = Rule(WARNING, "Few poses: {cause}", _ANSWER)
    POSE_GAPS = Rule(WARNING, "Gaps in the poses. Give us our own port", lasts=_A_PASS)
    GPS_UNCHECKED = Rule(WARNING, "GPS unchecked: {cause}", _ANSWER)
    MOUNT_UNSET = Rule(WARNING, "Gimbal heard: {cause}", _ANSWER)
    NO_GIMBAL = Rule(CRITICAL, "No gimbal: {cause}", _ANSWER)
    GIMBAL_STOWED = Rule(WARNING, "Gimbal is up: {cause}", _ANSWER)
    SERVO_MOUNT = Rule(WARNING, "Servo gimbal: {cause}")

    # Capture
    LEG_STARTED = Rule(NOTICE, "Leg {leg} started", lasts=A_WHILE)
    LEG_ENDED = Rule(NOTICE, "Leg {leg} ended, {lines} lines", lasts=A_WHILE)
    NOT_HEARD = Rule(WARNING, "No autopilot heard, so capturing all")
    HEARD_AGAIN = Rule(WARNING, "Link was lost, so capturing until a stop")
    ALREADY_ARMED = Rule(WARNING, "Armed before we started, so capturing")
    NOT_COMMANDED = Rule(WARNING, "Not capturing. Start video to begin", _CLIMB)

    # Finds. None of these harms the map
    NO_GEOMETRY = Rule(WARNING, "Finds will have no place. Set fov")
    TARGETS_UNWATCHED = Rule(WARNING, "A target is not watched. Add it to watch", lasts=A_WHILE)
    FIND_NOT_PLACED = Rule(WARNING, "A find has no place. Read the log", lasts=_A_PASS)
    ODD_GROUND = Rule(WARNING, "Finds may be misplaced. Check ground")
    FINDS_IN_A_STRIPE = Rule(WARNING, "Finds repeat in a stripe. Dust on slit?", lasts=_A_PASS)
    TOO_MANY_FINDS = Rule(WARNING, "Too many finds. Only the best are kept")
    FINDS_TOO_FAST = Rule(WARNING, "Finds come too fast. Try find_pixels {pixels}", lasts=_A_PASS)
    FINDS_BEHIND = Rule(WARNING, "Finds skip some lines. The map goes on", lasts=A_WHILE)
    FINDS_NOT_SAVED = Rule(WARNING, "Finds are not saved. Check the disk")
    FINDS_STOPPED = Rule(WARNING, "Finds stopped. The map goes on")

    def __init__(self, rule: Rule) -> None:
        self.rule = rule

    def report(self, long: str, **values: Any) -> None:
        """Put on the current board what is found only once, such as a fault in a file.

        Each different `long` is an alarm of its own. What can change is for `Board.set`.
        """
        current_board().set(self, long, about=long, **values)
