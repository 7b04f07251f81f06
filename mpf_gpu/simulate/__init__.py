"""Scans of analytic parts, for the demo and the tests."""
