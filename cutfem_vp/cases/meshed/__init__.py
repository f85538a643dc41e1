"""A case on a user's mesh, put as the box, bodies and ports that every solver knows."""
