"""Read a regulation signal."""
