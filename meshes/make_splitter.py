"""Write `splitter.step`: the fluid in a Y with unequal branches, in millimetres."""

from pathlib import Path

import gmsh

gmsh.initialize()
occ = gmsh.model.occ
trunk = [(3, occ.addCylinder(-30, 0, 0, 36, 0, 0, 10))]
branches = [
    (3, occ.addCylinder(-6, 0, 0, 24, 32 * side, 0, radius)) for side, radius in ((1, 7), (-1, 6))
]
occ.fuse(trunk, branches)
occ.synchronize()
gmsh.write(str(Path(__file__).with_name("splitter.step")))
gmsh.finalize()
