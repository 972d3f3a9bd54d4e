"""Numba code only: plain arrays in and out, and no validation."""
