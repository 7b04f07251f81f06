"""Feldkamp, Davis and Kress's filtered back projection (FDK)."""
