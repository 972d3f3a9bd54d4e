"""Loops for fitting proposals to weighted samples."""
