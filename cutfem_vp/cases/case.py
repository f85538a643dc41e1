"""The case as users and solvers meet it: its definition, checked, with what follows from it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import cached_property

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.cases.analysis.checks import check, find_warnings
from cutfem_vp.cases.analysis.contacts import Contact, find_contacts
from cutfem_vp.cases.analysis.drag import Drag, define_drag, find_stream
from cutfem_vp.cases.analysis.equipment import find_flow_scales, rotors
from cutfem_vp.cases.analysis.fields import check_fields, take_typical_fluid
from cutfem_vp.cases.analysis.mirrors import find_mirror, reduce_region
from cutfem_vp.cases.analysis.outputs import check_outputs
from cutfem_vp.cases.analysis.scales import Scales, find_scales
from cutfem_vp.cases.analysis.steadiness import check_frame
from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.drives import filled_in
from cutfem_vp.cases.symmetry import Mirror, Region
from cutfem_vp.errors import naming
from cutfem_vp.rheology.fluid import Fluid

_checking = ContextVar("checking", default=True)


@contextmanager
def unchecked() -> Iterator[None]:
    """For reading stored cases, which must open however much stricter the checks have become."""
    token = _checking.set(False)
    try:
        yield
    finally:
        _checking.reset(token)


class Case(Definition):
    """Its fields are the tables of a case file. A case that exists has passed every check."""

    def model_post_init(self, context: object) -> None:
        super().model_post_init(context)
        vars(self).update(filled_in(self, is_new=_checking.get()))
        if not _checking.get():
            take_typical_fluid(self)
            return
        check(self)
        if self.varies:
            check_fields(self)
            take_typical_fluid(self)
        check_frame(self)
        check_outputs(self)
        if self.exact is not None:
            self.exact.check(self, self.wet_points[:5])
        with naming("fluid"):
            self.fluid.with_defaults(1.0).check_form()
            self.resolved_fluid.check_values(self.scales.rate)
        _ = self.mirrors, self.drag  # finding them checks them

    @property
    def as_given(self) -> "Case":
        """The case in the box's frame: itself, unless it is seen from a body."""
        return self

    @property
    def warnings(self) -> list[str]:
        """What is allowed, but may not be what was meant."""
        return self.warnings_of(onset=False)

    def warnings_of(self, onset: bool) -> list[str]:
        """Those of the flow, or of its plastic limit, in which a contact takes a finite force."""
        of_contacts = [] if onset else [contact.warning for contact in self.contacts]
        return list(dict.fromkeys([*find_warnings(self), *of_contacts]))

    @cached_property
    def contacts(self) -> tuple[Contact, ...]:
        """Where walls that move differently touch."""
        return tuple(find_contacts(self))

    @cached_property
    def scales(self) -> Scales:
        """The reference scales, which define `-n` and the drag coefficient."""
        return replace(find_scales(self), small_rate=self.flow_scales.small_rate)

    @cached_property
    def flow_scales(self) -> Scales:
        """The equipment's own length and the true speed, which choose the regularization."""
        return find_flow_scales(self)

    @property
    def reported_scales(self) -> Scales:
        """Those of Bi and Re: a rotor's own, unless there is a drag coefficient to go with them."""
        return self.flow_scales if rotors(self) and self.drag is None else self.scales

    @cached_property
    def resolved_fluid(self) -> Fluid:
        """The fluid that solvers use: any regularization left unset is chosen from the scales."""
        return self.fluid.with_defaults(self.scales.small_rate)

    @cached_property
    def mirrors(self) -> tuple[Mirror, ...]:
        axes = sorted({AXES.index(name) for name in self.domain.mirror})
        return tuple(find_mirror(self, self.scales, axis) for axis in axes)

    @cached_property
    def drag(self) -> Drag | None:
        return define_drag(self, self.scales)

    @cached_property
    def stream(self) -> Array | None:
        """The one velocity that the faces prescribe, if they prescribe just one."""
        return find_stream(self)

    def region(self, mirrors: tuple[Mirror, ...] | None = None) -> Region:
        """The part of the box that is left by these mirrors; by default, by all of them."""
        return reduce_region(self, self.mirrors if mirrors is None else mirrors)
