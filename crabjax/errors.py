"""The error that bad input raises, and the warning that doubtful input gives."""


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the line and the cause.

    Commands print the message without a traceback and exit with status 2.
    """


class InputWarning(UserWarning):
    """Input that can be used, but that its author should look at."""


class DepartureWarning(InputWarning):
    """Input that its original program mishandles, so that crabjax's results differ from its."""
