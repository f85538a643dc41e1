"""Where generated files (meshes, compiled forms) are kept between runs."""

import os
from pathlib import Path


def cache_root() -> Path:
    """`$CUTFEM_VP_CACHE`, or a folder in the user's cache. Safe to delete."""
    from platformdirs import user_cache_path

    return Path(os.environ.get("CUTFEM_VP_CACHE") or user_cache_path("cutfem_vp"))


def cache_directory(kind: str) -> Path:
    directory = cache_root() / kind
    directory.mkdir(parents=True, exist_ok=True)
    return directory
