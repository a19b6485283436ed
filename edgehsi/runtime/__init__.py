"""What flies: sources, back ends, the streaming classifier and sinks."""
