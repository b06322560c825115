"""`S @ X`, and the other sums over entries that are added by atomics."""
