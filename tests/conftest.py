"""What every test may use: the `mpiexec` fixture, and seeded property-based tests."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from benchmarks.speed.machine import end_with_descendants

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=1000)
settings.load_profile("quick")  # pytest --hypothesis-profile=thorough overrides it

THREAD_COUNTS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# A process that has started MPI leaves these behind, and its children would try to join it.
LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_COMM_", "OMPI_MCA_ess", "HYDI_")
# Ranks outnumber the cores, so one that waits must sleep and not spin.
YIELDING = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}

if "PYTEST_XDIST_WORKER" in os.environ:
    # A worker has one core. Kernels still split their work for all, and it does the pieces in turn.
    os.environ |= {"OMP_THREAD_LIMIT": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

# A shell starts a background job with Ctrl-C ignored, and a solve would respect that.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def mpiexec():
    """`mpiexec(ranks, code_or_args)` runs this Python on `ranks` ranks of one thread each.

    A string is code; a list is the interpreter's arguments, such as `["-m", "module"]`. It returns
    the `CompletedProcess`, with text output, whatever the exit status. A run that outlasts
    `timeout` seconds is ended, and fails the test.
    """
    beside_python = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = shutil.which("mpiexec", path=beside_python)
    if launcher is None:
        pytest.fail("mpiexec is neither beside this Python nor on PATH")

    def environment():
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(LAUNCHER_PREFIXES)}
        inherited.pop("OMP_THREAD_LIMIT", None)
        return OPEN_MPI | YIELDING | inherited | dict.fromkeys(THREAD_COUNTS, "1")

    def run(ranks, code_or_args, timeout=180, cwd=None, env=None):
        arguments = ["-c", code_or_args] if isinstance(code_or_args, str) else code_or_args
        command = [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]
        with subprocess.Popen(
            command,
            cwd=cwd,
            env=environment() | (env or {}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                output, errors = process.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                end_with_descendants(process.pid)
                output, errors = process.communicate()
                pytest.fail(f"{ranks} ranks still ran after {timeout} s\n{output}\n{errors}")
        return subprocess.CompletedProcess(command, process.returncode, output, errors)

    run.launcher, run.environment = launcher, environment
    return run
