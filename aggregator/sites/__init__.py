"""What the aggregator knows of its sites: which it admits, how each is doing, and the part that each plays."""
