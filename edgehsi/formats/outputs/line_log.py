"""What the writer and the readers of a map's line log agree on."""

POSITION = ("latitude_deg", "longitude_deg", "altitude_m")
ATTITUDE = ("roll_deg", "pitch_deg", "yaw_deg")
POSE_COLUMNS = (*POSITION, "height_m", "position_age_ms", *ATTITUDE, "attitude_age_ms")
# Only a log whose poses are interpolated has this column.
SPAN = "pose_span_ms"

GAP_INTERVALS = 3.5  # poses are interpolated across this many usual intervals: two lost messages
GAP_SECONDS = 0.25  # or across this long, if that is more
