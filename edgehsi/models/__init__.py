"""The networks, each a line-shared trunk and a per-pixel head."""
