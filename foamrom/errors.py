"""The errors that users are meant to read."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager


class FoamromError(Exception):
    """Bad or missing input. The message names the file, the cause and the way out."""


class UsageError(FoamromError):
    """A wrong call: an unknown option, or a value that the option cannot take."""


class TooManyModesError(FoamromError):
    def __init__(self, asked: int, available: int) -> None:
        super().__init__(asked, available)
        self.asked, self.available = asked, available

    def __str__(self) -> str:
        return (
            f"{self.asked} modes were asked for, but the basis snapshots hold only {self.available} above rounding "
            f"noise. Give -modes {self.available} or fewer, or record more snapshots."
        )


@contextmanager
def explained() -> Iterator[None]:
    """Turn what the machine refuses into messages."""
    try:
        yield
    except MemoryError as error:
        raise FoamromError("Out of memory. Give fewer -modes or a coarser grid, or use more nodes.") from error
    except BrokenPipeError:
        raise
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        way_out = "Check the path and its permissions."
        # NumPy reports a short write without a number.
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None):
            way_out = "Free some disk space, or give an -output on another disk. Earlier results are unchanged."
        raise FoamromError(f"{where}{error.strerror or error}. {way_out}") from error
