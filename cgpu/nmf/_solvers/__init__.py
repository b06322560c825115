"""Fits the factors, once there is a start."""
