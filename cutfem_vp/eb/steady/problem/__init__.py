"""The case as the solver sees it: its form, its units and its bodies' motions."""
