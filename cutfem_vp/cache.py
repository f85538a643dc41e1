"""Where generated files (meshes, compiled laws) are kept between runs."""

import os
from pathlib import Path

from platformdirs import user_cache_path


def cache_directory(kind: str) -> Path:
    """A folder under `$CUTFEM_VP_CACHE`, or under the user's cache folder. Safe to delete."""
    root = os.environ.get("CUTFEM_VP_CACHE") or user_cache_path("cutfem_vp")
    directory = Path(root) / kind
    directory.mkdir(parents=True, exist_ok=True)
    return directory
