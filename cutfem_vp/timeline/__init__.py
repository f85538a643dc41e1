"""The drives that vary in time, and the steps that follow them, for every march in time."""
