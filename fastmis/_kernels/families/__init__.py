"""The densities that the tile loop can sum."""
