"""The back end of a detector, which learns its background in flight."""
