"""What the library raises and warns with."""

import warnings


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the mend."""


class DeviceError(RuntimeError):
    """The machine cannot do what was asked: no usable GPU, or no memory or disk left."""


class DataWarning(UserWarning):
    """The work goes on, but there is a doubt about the data or the result."""


def warn(message: str) -> None:
    """Raise a doubt, in words that an operator can read in the report."""
    warnings.warn(message, DataWarning, stacklevel=3)
