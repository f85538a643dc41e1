"""Moved."""

from cutfem_vp.eb.steady.forms.varying import Varying as Varying
