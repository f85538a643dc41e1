"""Shapes. One description gives both the signed distance and the gmsh solid."""

from cutfem_vp.geometry.combinations import Difference, Intersection, Union
from cutfem_vp.geometry.implicit import SignedDistance
from cutfem_vp.geometry.primitives import Box, Cylinder, Ellipsoid, Sphere
from cutfem_vp.geometry.shape import Shape
from cutfem_vp.geometry.stl import Stl

__all__ = [
    "Box",
    "Cylinder",
    "Difference",
    "Ellipsoid",
    "Intersection",
    "Shape",
    "SignedDistance",
    "Sphere",
    "Stl",
    "Union",
]
