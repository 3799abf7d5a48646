"""The package's own errors and its one warning."""


class MarsError(Exception):
    """Base of every error that astra-mars raises on purpose."""


class InputError(MarsError, ValueError):
    """A file, array or option cannot be used. The message names the cause and the cure."""


class Cancelled(MarsError):
    """The caller's cancel signal was set."""


class MarsWarning(UserWarning):
    """The work goes on, but the input was put right or looks doubtful."""
