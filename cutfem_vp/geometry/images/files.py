"""Reading an image of two or three dimensions from a NumPy or a TIFF file."""

import io
import math
import warnings
import zipfile

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError

MAX_BYTES = 256 << 20
MAX_VOXELS = 256**3


def read_image(content: bytes) -> Array:
    """The values, indexed [x, y, (z)]. A TIFF's columns are x, its rows y and its pages z."""
    readers = {b"\x93N": _read_npy, b"PK": _read_npz, b"II": _read_tiff, b"MM": _read_tiff}
    if content[:2] not in readers:
        raise InputError("", "is no NumPy or TIFF image; save it as .npy, .npz or .tif")
    try:
        with warnings.catch_warnings(action="ignore"):
            image = readers[content[:2]](content)
    except InputError:
        raise
    except Exception as error:  # the decoders raise errors of many kinds
        raise InputError("", f"is damaged ({str(error)[:60]!r}); save it again") from None
    if image.dtype.kind not in "biuf" or not np.isfinite(image).all():
        raise InputError("", "has values that are not real numbers; save one for each voxel")
    return image


def _check_shape(shape: tuple[int, ...]) -> None:
    """Before the values are read, since a small file may stand for very many."""
    sides = " x ".join(map(str, shape)) or "1"
    if len(shape) not in (2, 3) or min(shape) < 3:
        raise InputError("", f"has {sides} values; give 2 or 3 axes, with 3 or more along each")
    if math.prod(shape) > MAX_VOXELS:
        problem = f"has {sides} voxels, over the limit of {MAX_VOXELS:,}"
        raise InputError("", f"{problem}; crop it, or make it coarser")


def _read_npy(content: bytes) -> Array:
    stream, npy = io.BytesIO(content), np.lib.format
    is_first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
    _check_shape(shape)
    if math.prod(shape) * dtype.itemsize > len(content) - stream.tell() and not dtype.hasobject:
        raise InputError("", "is cut short; save it again")
    return np.load(io.BytesIO(content), allow_pickle=False)


def _read_npz(content: bytes) -> Array:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if len(names := archive.namelist()) != 1:
            raise InputError("", f"holds {len(names)} arrays; save the image alone")
        with archive.open(names[0]) as member:
            return _read_npy(member.read(MAX_BYTES))


def _read_tiff(content: bytes) -> Array:
    from PIL import Image, ImageSequence

    with Image.open(io.BytesIO(content), formats=["TIFF"]) as stack:
        count = getattr(stack, "n_frames", 1)
        _check_shape(stack.size + (count,) * (count > 1))
        size, pages = stack.size, []
        for page in ImageSequence.Iterator(stack):
            if page.size != size or len(page.getbands()) > 1:
                raise InputError("", "needs grey pages of one size; convert it, and save it again")
            pages.append(np.array(page))
    return np.transpose(pages if count > 1 else pages[0])
