"""Other ways to compute the same log weights, each given its best chance.

A peer takes a `Blocks` and returns variants of itself, from which the fastest is taken. Whatever
depends only on the proposals is prepared before the clock starts. Only SciPy and pypmc guard
against underflow, and none validates its input.
"""
