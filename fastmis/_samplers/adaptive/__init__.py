"""Adaptive importance sampling: one loop, and one short update rule per scheme."""
