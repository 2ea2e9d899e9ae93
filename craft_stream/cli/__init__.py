"""The craft-stream command."""
