"""Flow in time by implicit steps, for any solver that can take one."""
