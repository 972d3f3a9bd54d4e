"""Sorting, ordering, resampling and moments."""
