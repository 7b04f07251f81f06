"""Corrections of the detector's data: flat field, air, bad pixels and rings."""
