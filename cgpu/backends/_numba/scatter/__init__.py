"""`S @ X`, the CountSketch."""
