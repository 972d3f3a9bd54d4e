"""Populations of proposals: one file per family, to validate, draw and pack for the kernel."""
