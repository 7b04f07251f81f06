"""Hold a call to a stand-in against the signature of the real, installed function."""

import functools
import inspect
import re


@functools.cache
def signature_of(real):
    """Cython's functions state theirs in the first line of the docstring, with C types."""
    try:
        return inspect.signature(real)
    except ValueError:
        listed = re.match(r"[\w.]+\((.*)\)", real.__doc__.strip())[1].split(", ")
        plain = (re.sub(r"^\w+ (?=\w)", "", re.sub("=.*", "=None", item)) for item in listed)
        return inspect.signature(eval(f"lambda {', '.join(plain)}: None"))


def like(real):
    """Decorate a stand-in, so that it takes no call that `real` would refuse."""

    def decorate(model):
        @functools.wraps(model)
        def checked(*args, **kwargs):
            signature_of(real).bind(*args, **kwargs)
            return model(*args, **kwargs)

        return checked

    return decorate
