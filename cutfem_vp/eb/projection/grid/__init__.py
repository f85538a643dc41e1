"""The uniform grid: its storage, its cut cells, their stencils and its ghost cells."""
