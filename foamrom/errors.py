"""The errors that users are meant to read."""


class FoamromError(Exception):
    """Bad or missing input. The message names the file, the cause and the way out."""


class UsageError(FoamromError):
    """A wrong call: an unknown option, or a value that the option cannot take."""
