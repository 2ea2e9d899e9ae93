"""The page at /, and the history that it shows on load."""
