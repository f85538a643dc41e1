"""The derivatives of a finished solve's answers to any number of its case."""
