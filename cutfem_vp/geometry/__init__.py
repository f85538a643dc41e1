"""Shapes. One description gives both the signed distance and the gmsh solid."""

from cutfem_vp.geometry.combinations import Difference, Intersection, Union
from cutfem_vp.geometry.primitives import Box, Cylinder, Ellipsoid, Sphere
from cutfem_vp.geometry.shape import Shape

__all__ = ["Box", "Cylinder", "Difference", "Ellipsoid", "Intersection", "Shape", "Sphere", "Union"]
