"""Sample paths, and their ascent."""
