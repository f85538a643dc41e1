"""The built-in cases, and cases from and to TOML."""

from cutfem_vp.cases.catalog import load
from cutfem_vp.cases.files import to_toml
from cutfem_vp.cases.particles import cylinder, sphere, sphere_cube

__all__ = ["cylinder", "load", "sphere", "sphere_cube", "to_toml"]
