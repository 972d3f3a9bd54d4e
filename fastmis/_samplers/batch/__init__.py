"""Many independent runs of one experiment."""
