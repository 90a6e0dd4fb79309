"""Read a signal file: find its layout, stream its columns, then give each row its time."""
