"""Tables of samples in time, as the readers of signals and of frequency share them: layout, columns, times, gaps."""
