"""Readers of image files, angle lists and scanners' folders."""
