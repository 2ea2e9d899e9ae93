"""The Python clients of a gateway."""
