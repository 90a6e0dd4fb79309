"""A site's own answer to the grid's frequency (docs/local-response.md)."""
