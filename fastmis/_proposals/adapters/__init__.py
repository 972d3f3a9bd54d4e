"""Other libraries' distributions as proposals."""
