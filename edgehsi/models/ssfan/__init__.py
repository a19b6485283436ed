"""SSFAN, and its head rewritten for a stream."""
