"""What flies: sources, correction, back ends, the streaming classifier and sinks."""
