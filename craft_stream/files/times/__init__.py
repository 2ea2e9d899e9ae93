"""From a table's stamps to the UTC time at which each price was known."""
