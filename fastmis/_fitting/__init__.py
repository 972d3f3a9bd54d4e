"""Mixtures from weighted samples."""
