"""Shapes. One description gives both the signed distance and the gmsh solid."""

from cutfem_vp.geometry.combinations import Difference, Intersection, Union
from cutfem_vp.geometry.implicit import SignedDistance
from cutfem_vp.geometry.primitives import Box, Cylinder, Ellipsoid, Sphere
from cutfem_vp.geometry.profiles import Cone, Prism, Revolution
from cutfem_vp.geometry.shape import Shape
from cutfem_vp.geometry.step import Step
from cutfem_vp.geometry.stl import Stl
from cutfem_vp.geometry.tube import Tube
from cutfem_vp.geometry.voxels import Voxels

__all__ = [
    "Box",
    "Cone",
    "Cylinder",
    "Difference",
    "Ellipsoid",
    "Intersection",
    "Prism",
    "Revolution",
    "Shape",
    "SignedDistance",
    "Sphere",
    "Step",
    "Stl",
    "Tube",
    "Union",
    "Voxels",
]
