"""The two ways in which a command fails. Each message is one line: the cause, then the fix."""


class InputError(ValueError):
    """A setting or a file is wrong, and nothing has run (exit status 2)."""


class RunError(RuntimeError):
    """A run started and could not finish (exit status 1)."""
