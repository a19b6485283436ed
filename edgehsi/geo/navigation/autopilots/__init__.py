"""Autopilots' own logs: ArduPilot's .bin, a ground station's .tlog and PX4's .ulg."""
