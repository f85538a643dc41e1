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
from cutfem_vp.cases.builtin.deposits import l_box, slump, strand
from cutfem_vp.cases.builtin.particles import cylinder, sphere, sphere_cube
from cutfem_vp.cases.builtin.processes import cementing, heated_tube, waxy_restart
from cutfem_vp.cases.builtin.verification import couette, pipe, poiseuille, taylor_green
from cutfem_vp.cases.files import to_toml

__all__ = [
    "cavity",
    "cementing",
    "couette",
    "cylinder",
    "cylinder_array",
    "dfg_2d_1",
    "dfg_2d_3",
    "heated_tube",
    "l_box",
    "load",
    "pipe",
    "poiseuille",
    "slump",
    "sphere",
    "sphere_array",
    "sphere_cube",
    "square",
    "strand",
    "taylor_green",
    "to_toml",
    "waxy_restart",
]
