"""Voxel images: reading them, filling their sealed pores, and the distance from their wall."""
