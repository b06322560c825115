"""The work between passes: formulas on factors and blocks of vectors, and small linear algebra."""
