"""The grid of a result, plain or locally refined, and how its copies fill the box."""
