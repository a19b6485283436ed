"""The flight around the classifier: its threads, its status, and taking references."""
