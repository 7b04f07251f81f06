"""Other people's implementations, each wrapped as a call with its input made beforehand."""
