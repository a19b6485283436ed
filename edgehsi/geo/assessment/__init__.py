"""`assess`: check points for a mosaic, and the accuracy and areas that they give."""
