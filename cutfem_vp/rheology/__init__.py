"""Fluid models, and the functions to write another with."""

from cutfem_vp.rheology.expression import exp, if_less, log, saturation, sqrt, tanh
from cutfem_vp.rheology.fluid import Fluid
from cutfem_vp.rheology.models import (
    Bingham,
    CarreauYasuda,
    Casson,
    Cross,
    HerschelBulkley,
    Newtonian,
    PowerLaw,
    SouzaMendesDutra,
)

__all__ = [
    "Bingham",
    "CarreauYasuda",
    "Casson",
    "Cross",
    "Fluid",
    "HerschelBulkley",
    "Newtonian",
    "PowerLaw",
    "SouzaMendesDutra",
    "exp",
    "if_less",
    "log",
    "saturation",
    "sqrt",
    "tanh",
]
