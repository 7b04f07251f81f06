"""The mathematics, on any array."""
