"""A GPU's kernels for arrays that lie outside its memory, or that leave it little room."""

from mpf_gpu.backends.pieces.kernels import InPieces

__all__ = ["InPieces"]
