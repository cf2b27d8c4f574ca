"""The errors and warnings of bad input or a failing machine, and the plainest checks of input."""

import difflib
import errno
import numbers
from collections.abc import Iterable

# What the user can mend by naming another place.
_OF_THE_PATH = (
    *(errno.ENAMETOOLONG, errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EEXIST),
    *(errno.ELOOP, errno.EINVAL, errno.EROFS, errno.EACCES, errno.EPERM),
)
_LONGEST_SHOWN = 200
MOST_REFITS = 2_000  # in one study, which keeps each one's Hessian in memory


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the line and the cause.

    Commands print the message without a traceback and exit with status 2.
    """


class MachineError(OSError):
    """A fault that is not in the input, such as a full disk. Commands exit with status 3."""


class InputWarning(UserWarning):
    """Input that can be used, but that its author should look at."""


class DepartureWarning(InputWarning):
    """Input that its original program mishandles, so that crabjax's results differ from its."""


def explained(error: OSError, path: object, failure: str) -> InputError | MachineError:
    """The system's error in a sentence, as that of the user or of the machine."""
    if isinstance(error, MachineError):
        return error
    shown = str(path) if len(str(path)) <= _LONGEST_SHOWN else f"{str(path)[:_LONGEST_SHOWN]}..."
    text = f"{shown} {failure}: {error.strerror or error}."
    if isinstance(error, PermissionError):
        return InputError(
            f"{text} If it is open in a program such as Excel, close it and run again."
        )
    return InputError(text) if error.errno in _OF_THE_PATH else MachineError(text)


def unknown(kind: str, name: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, list(choices), 1)
    return f"there is no {kind} '{name}'" + (f"; did you mean '{close[0]}'?" if close else "")


def require_count(name: str, value: int, least: int, most: int) -> None:
    if not (isinstance(value, numbers.Integral) and least <= value <= most):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value}.")


def require_seed(seed: int) -> None:
    require_count("seed", seed, 0, 2**63 - 1)
