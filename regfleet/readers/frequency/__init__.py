"""Read a recording of the grid's frequency."""
