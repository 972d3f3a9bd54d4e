"""Calling the user's code: targets, executors and BLAS threads."""
