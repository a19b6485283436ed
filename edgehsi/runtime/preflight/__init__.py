"""`doctor --config`: checking one flight, from its camera to its disk. It writes no map."""
