"""Speed and memory, each case beside its peer. Run `python -m benchmarks --help`."""
