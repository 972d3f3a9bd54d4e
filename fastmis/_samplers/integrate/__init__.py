"""Evidence and posterior from a likelihood and a prior."""
