#!/usr/bin/env bash
# Install the project into .venv, with its development tools if the argument is "dev".
# It installs nothing outside .venv, and nothing at all while pyproject.toml is unchanged.
set -euo pipefail
cd "$(dirname "$0")/.."
extra=${1:-}

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

is_suitable() {
    "$1" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

find_python() {
    local candidate
    for candidate in python3 python3.{12..15} python \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.{12..15}*/bin/python \
        "$(uv python find '>=3.12' 2>/dev/null || true)"; do
        if is_suitable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    command -v uv >/dev/null && uv python install 3.12 >&2 && uv python find 3.12
}

create_environment() {
    local python=${PYTHON:-}
    [[ -n $python ]] || python=$(find_python) || fail \
        "cutfem-vp needs Python 3.12 or later with its venv module. None is on PATH, in pyenv or in uv." \
        "Install one, and run make again:" \
        "    apt install python3-venv python3-dev    (Ubuntu 24.04, Debian 13 and later)" \
        "    pyenv install 3.12                      (or: uv python install 3.12)" \
        "or name one: make PYTHON=/path/to/python3.12"
    is_suitable "$python" || fail "PYTHON=$python is not Python 3.12 or later with its venv module."
    echo "Creating .venv with $("$python" --version)" >&2
    "$python" -m venv .venv
}

if [[ ! -e .venv ]]; then
    [[ $(uname -sm) == "Linux x86_64" ]] || fail \
        "The DOLFINx wheel is for Linux on x86-64. For other platforms, see docs/install.md."
    create_environment
fi
is_suitable .venv/bin/python || fail ".venv is broken or older than Python 3.12. Delete it, and run make again."

# Each stamp is a copy of the pyproject.toml that was installed.
stamp=.venv/installed${extra:+-$extra}.toml
if ! cmp -s pyproject.toml "$stamp" && ! cmp -s pyproject.toml .venv/installed-dev.toml; then
    .venv/bin/python -m pip install --disable-pip-version-check --editable ".${extra:+[$extra]}" >&2 ||
        fail "The install failed. The DOLFINx wheel needs glibc 2.34 or later; see docs/install.md."
    cp pyproject.toml "$stamp"
fi
.venv/bin/python scripts/check_system.py ${extra:+--pictures}
