"""What a run leaves behind: its accounts and its files."""
