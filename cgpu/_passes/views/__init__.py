"""X centred, scaled, clipped or normalised, without forming the result."""
