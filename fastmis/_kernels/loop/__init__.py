"""The primitive: its tile loop, its sums, and its threads."""
