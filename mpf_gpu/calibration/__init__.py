"""Calibration of the axis of rotation, from the projections."""
