"""NVIDIA GPUs, through CuPy, ASTRA and our kernels. `probe` imports without any of them."""
