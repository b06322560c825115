"""Compiling and launching kernels, their outputs, and the device's memory."""
