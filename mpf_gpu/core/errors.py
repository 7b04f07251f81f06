"""What the library raises and warns with."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and what to do."""


class DeviceError(RuntimeError):
    """The machine cannot do what was asked: no usable GPU, or no memory or disk left."""


class GpuMemoryError(DeviceError):
    """A GPU's memory, or the pinned memory that extends it, has run out."""


class DataWarning(UserWarning):
    """The work goes on, but something about the data or the result needs attention."""
