"""The aircraft's pose for each line, from a line log or navigation files. See `reading.py`."""
