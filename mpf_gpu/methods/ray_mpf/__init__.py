"""The method `ray-mpf`."""
