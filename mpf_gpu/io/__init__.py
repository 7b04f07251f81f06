"""Jobs, images, scanner folders and volumes on disk."""
