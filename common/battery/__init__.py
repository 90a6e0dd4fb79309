"""One module: its parameters, its losses and limits, and its wear."""
