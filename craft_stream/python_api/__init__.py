"""The engine for use from Python, with the files that it reads and writes."""
