"""Alarms: the one table of what can be wrong in a flight, and the board that says what is."""
