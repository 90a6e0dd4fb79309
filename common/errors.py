"""The errors that a user is meant to read."""


class RegfleetError(Exception):
    """A failure with a message for the user. The command line prints it without a traceback."""


class InputError(RegfleetError, ValueError):
    """A file, option or argument is wrong. The message says where, what and how to mend it. Exit code 2."""


class RunError(RegfleetError, RuntimeError):
    """A run that began well could not go on, for example because a process died. Exit code 1."""
