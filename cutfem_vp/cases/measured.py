"""`[fluid] data`: a fluid that is fitted to a flow curve as the case is read."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from cutfem_vp.errors import InputError, naming
from cutfem_vp.rheology.fluid import MODELS
from cutfem_vp.spec import as_word


def fitted(table: Any) -> Any:
    """The fluid's table with parameters in the place of `data`. Those that it gives itself stay."""
    if not isinstance(table, Mapping) or "data" not in table:
        return table
    given = dict(table)
    model = given.pop("model", None)
    if (own := MODELS.get(str(as_word(model)))) and "data" in own.model_fields:
        return table
    from cutfem_vp.rheometry.calibration import Selection, calibrate

    data = given.pop("data")
    options = dict(data) if isinstance(data, Mapping) else {"file": data}
    file = options.pop("file", None)
    if not isinstance(file, str | PathLike):
        raise InputError("data", 'should name a file, as in "curve.csv" or { file = "curve.csv" }')
    with naming("data"):
        selection = Selection(**options)
    try:
        calibration = calibrate(file, model, selection, given)
    except InputError as error:
        raise (error if error.key == "model" else InputError("data", str(error))) from None
    fit = calibration.fluid
    assert fit.measured is not None
    if replaced := [name for name in calibration.best.values if name in given]:
        note = f"the case's own {' and '.join(replaced)} stands in for the fitted one"
        measured = fit.measured.replace(uncertainty=(), warnings=(*fit.measured.warnings, note))
        fit = fit.replace(measured=measured)
    return fit.to_table() | {"measured": fit.measured} | given
