"""Attenuation levels, metal, and the voxels that may hold material."""
