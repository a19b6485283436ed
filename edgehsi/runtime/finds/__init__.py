"""`--watch`: from rows of the map to finds, each with its place on the ground."""
