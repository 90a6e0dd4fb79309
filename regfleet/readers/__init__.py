"""Read signals, prices and recorded steps, with their dates and time zones."""
