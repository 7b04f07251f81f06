"""The projector, FDK, resampling and the denoisers."""
