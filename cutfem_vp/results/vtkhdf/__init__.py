"""The result file's format."""
