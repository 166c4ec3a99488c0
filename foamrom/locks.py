"""Keeping a second process out of a folder."""

import errno
import fcntl
from typing import IO, Any


def try_to_lock(file: IO[Any]) -> bool:
    """False if another process holds the lock. Many cluster file systems have none, which is no reason to refuse."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EWOULDBLOCK, errno.EACCES)
    return True
