"""Where a panel's bars come from: a live feed, or a replay of files."""
