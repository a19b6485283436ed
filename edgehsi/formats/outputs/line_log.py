"""What the writer and the readers of a map's line log agree on."""

POSITION = ("latitude_deg", "longitude_deg", "altitude_m")
ATTITUDE = ("roll_deg", "pitch_deg", "yaw_deg")
POSE_COLUMNS = (*POSITION, "height_m", "position_age_ms", *ATTITUDE, "attitude_age_ms")
# Only a log whose poses are interpolated has this column.
SPAN = "pose_span_ms"

# Poses are interpolated across so many of their usual intervals, or so many seconds, and no more.
GAP_INTERVALS, GAP_SECONDS = 3.5, 0.25
