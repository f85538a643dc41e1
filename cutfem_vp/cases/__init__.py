"""The built-in cases, and cases from and to TOML."""

from cutfem_vp.cases.builtin.catalog import load
from cutfem_vp.cases.builtin.classics import (
    cavity,
    cylinder_array,
    dfg_2d_1,
    dfg_2d_3,
    sphere_array,
    square,
)
from cutfem_vp.cases.builtin.particles import cylinder, sphere, sphere_cube
from cutfem_vp.cases.builtin.verification import couette, pipe, poiseuille, taylor_green
from cutfem_vp.cases.files import to_toml

__all__ = [
    "cavity",
    "couette",
    "cylinder",
    "cylinder_array",
    "dfg_2d_1",
    "dfg_2d_3",
    "load",
    "pipe",
    "poiseuille",
    "sphere",
    "sphere_array",
    "sphere_cube",
    "square",
    "taylor_green",
    "to_toml",
]
