"""MAVLink: the aircraft's pose and the mission's commands in, and the pilot's messages out."""
