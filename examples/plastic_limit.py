"""The cylinder's drag against the Bingham number, and the least force that can move it."""

import cutfem_vp as vp

sweep = vp.sweep("cylinder", "bingham", [10, 100, 1000], n=48)
print(sweep.table())
sweep.plot().save("drag.png", overwrite=True)

assert abs(sweep.fit.plastic_limit / 11.94 - 1) < 0.01  # Randolph and Houlsby (1984)
