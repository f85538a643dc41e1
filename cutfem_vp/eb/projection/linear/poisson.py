"""The Poisson problem of either projection: Neumann at walls, and Dirichlet at open faces."""

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.storage import Storage
from cutfem_vp.eb.projection.linear.krylov import bicgstab, conjugate_gradients
from cutfem_vp.eb.projection.linear.laplacian import Laplacian
from cutfem_vp.eb.projection.linear.null_space import NullSpace
from cutfem_vp.eb.projection.linear.preconditioner import Multigrid
from cutfem_vp.eb.vectors import add


class Poisson:
    """Minus the Laplacian with these edge weights. Call `refresh` after changing them."""

    def __init__(
        self, lattice: Storage, edges: Array, volume: Array, work: Array, ends: float = 1.0
    ) -> None:
        """`ends` stiffens the edges through open faces, for the multigrid only."""
        self._ends = dict.fromkeys(lattice.ends, ends)
        self.lattice, self.edges, self._work = lattice, edges, work
        self.active = lattice.owned & (volume > 0)
        self._rows = self.active | lattice.rows & ~lattice.owned
        self.null_space = NullSpace(lattice, edges, self.active, volume, work[0])
        self.cycle = Multigrid(lattice, self.active)
        self.no_mass = lattice.zeros()
        self._laplacian = Laplacian(lattice, edges, self.no_mass)
        self.refresh()

    def refresh(self) -> None:
        self._laplacian.refresh()
        self.cycle.prepare(self.edges, self.no_mass, ends=self._ends)

    def apply(self, out: Array, x: Array, edges: Array | None = None) -> None:
        self.lattice.fill(x)
        laplacian = (
            self._laplacian if edges is None else Laplacian(self.lattice, edges, self.no_mass)
        )
        laplacian.apply(out, x, self._rows)

    def solve(self, x: Array, sources: Array, target: float) -> None:
        """Improve the guess `x` until the residual, which overwrites `sources`, is small enough."""
        self.apply(self._work[0], x)
        add(sources, self._work[0], -1.0)
        self.null_space.make_compatible(sources)
        method = conjugate_gradients if self.lattice.is_symmetric else bicgstab
        method(self.lattice, self.apply, self.cycle, x, sources, target, self._work)
        self.lattice.fill(x)
