"""The concerns of a site's record, with a file for each."""
