"""`doctor`: checking a machine, a bundle, or a whole flight. It writes no map."""
