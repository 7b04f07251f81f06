"""Multi-pose fusion for X-ray CT: scans of one part in several poses go in, one volume comes out.

The names in `__init__.pyi` are the public interface. Modules below them may change.
"""

import lazy_loader

__version__ = "0.1.0"

# Each name is imported on first use, so that a command loads only what it needs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
