"""The passes that screen a run for signs of trouble."""
