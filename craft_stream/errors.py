"""The two failures that reach users as one plain message."""


class InputError(ValueError):
    """Bad input or settings. The message names the cause and the place. Exit status 2."""


class ServiceError(RuntimeError):
    """Something outside the process failed for good, such as Redis or a venue. Exit status 1."""
