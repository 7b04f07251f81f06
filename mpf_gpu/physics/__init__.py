"""Models of the beam and the detector."""
