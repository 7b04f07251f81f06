"""What a result tells of the part: where it is unreliable, and which pose to add."""
