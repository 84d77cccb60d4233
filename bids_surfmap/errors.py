"""Failures that a user can mend, with the exit codes of the BIDS execution specification.

A message names the file, the cause and the way out.
"""

import errno


class SurfmapError(Exception):
    """Base of every error that bids-surfmap raises on purpose."""

    exit_code = 1


class InvalidDatasetError(SurfmapError):
    exit_code = 16


class UnknownLevelError(SurfmapError):
    exit_code = 17


class NothingSelectedError(SurfmapError):
    exit_code = 18


class UsageError(SurfmapError, ValueError):
    exit_code = 64


class BadDataError(SurfmapError, ValueError):
    exit_code = 65


class MissingInputError(SurfmapError):
    exit_code = 66


class NotPreprocessedError(MissingInputError):
    """A participant has BOLD, but none that can be analyzed yet."""


class CannotWriteError(SurfmapError):
    exit_code = 73


class InputOutputError(SurfmapError):
    exit_code = 74


def explain(error: Exception) -> SurfmapError:
    """Any exception as one message with an exit code."""
    if isinstance(error, SurfmapError):
        return error
    if isinstance(error, OSError):
        return _explain_os_error(error)
    if isinstance(error, MemoryError):
        return SurfmapError("Out of memory. Give the job more, or lower --nprocs.")
    return SurfmapError(
        f"Unexpected {type(error).__name__}: {error}. This is a fault in bids-surfmap; "
        "please report it with the traceback that -v prints."
    )


def _explain_os_error(error: OSError) -> SurfmapError:
    # Readers explain their own failures, so what arrives here happened while writing.
    cause = f"{error.filename or 'The output or work folder'}: {error.strerror or error}."
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return InputOutputError(f"{cause} Free some space; the same command then resumes.")
    if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS, errno.EEXIST, errno.ENOTDIR):
        return CannotWriteError(f"{cause} Choose output and work folders that you can write to.")
    return InputOutputError(f"{cause} Check the storage; the same command then resumes.")
