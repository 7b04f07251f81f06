"""What users need not say: poses, axis, levels and grid."""
