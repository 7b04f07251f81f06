"""The values that every layer shares: geometry, scans, options, results, errors and messages."""

import lazy_loader

# Imported on first use, so that the command's help needs no NumPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
