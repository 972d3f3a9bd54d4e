"""The entry points that draw or take samples, and return a result."""
