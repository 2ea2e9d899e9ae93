"""Risk measures on weighted sets of paths."""
