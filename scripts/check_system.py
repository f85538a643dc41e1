"""Say which system packages are missing. Exits 1 if a solver needs one of them."""

import ctypes
import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path

# What gmsh's wheel links to, with the package's name on Debian and Ubuntu, and on Fedora.
GMSH_LIBRARIES = {
    "libGLU.so.1": ("libglu1-mesa", "mesa-libGLU"),
    "libGL.so.1": ("libgl1", "libglvnd-glx"),
    "libXcursor.so.1": ("libxcursor1", "libXcursor"),
    "libXft.so.2": ("libxft2", "libXft"),
    "libXinerama.so.1": ("libxinerama1", "libXinerama"),
    "libXrender.so.1": ("libxrender1", "libXrender"),
    "libgomp.so.1": ("libgomp1", "libgomp"),
}


def loads(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def missing() -> dict[str, tuple[str, str]]:
    lacks = {f"{name}, for gmsh": p for name, p in GMSH_LIBRARIES.items() if not loads(name)}
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if not shutil.which(compiler):
        lacks[f"the C compiler '{compiler}' (or set CC), for DOLFINx"] = ("gcc libc6-dev", "gcc")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        version = sysconfig.get_python_version()
        lacks["Python's headers, for DOLFINx"] = (f"python{version}-dev", f"python{version}-devel")
    return lacks


def main() -> int:
    if "--pictures" in sys.argv and not (loads("libOSMesa.so.8") or loads("libEGL.so.1")):
        print("3D pictures need OpenGL off screen: apt install libosmesa6", file=sys.stderr)
    if not (lacks := missing()):
        return 0
    debian, fedora = (" ".join(names) for names in zip(*lacks.values(), strict=True))
    lines = ["This machine lacks", *(f"    {what}" for what in lacks), "Install, as root:"]
    lines += [
        f"    apt install {debian}    (Debian, Ubuntu)",
        f"    dnf install {fedora}    (Fedora)",
    ]
    print("\n".join(lines), file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())
