"""What the library raises and warns with."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the mend."""


class DeviceError(RuntimeError):
    """The machine cannot do what was asked: no usable GPU, or no memory or disk left."""


class DataWarning(UserWarning):
    """The work goes on, but there is a doubt about the data or the result."""
