"""One reader for each format, and what several of them have in common."""
