"""Named factors and the space that they span. Nothing here knows torch."""
