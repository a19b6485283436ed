"""Navigation files, a reader to a file. `reading.py` tells them apart."""
