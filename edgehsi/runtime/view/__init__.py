"""The live view: one read-only page, for a phone beside the aircraft."""
