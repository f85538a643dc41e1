"""The options of a march in time. They stand among those of the solver that it drives."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from cutfem_vp.callbacks import Callback
from cutfem_vp.job import Job
from cutfem_vp.spec import Duration, Length, Positive, Spec


class Options(Spec):
    paths: Literal[True] = True
    """Asks for paths from a solver that would otherwise leave driven bodies in their place."""
    step_tolerance: Annotated[Positive, Field(lt=1)] | None = None
    """The relative error that the steps are chosen for. By default it follows the accuracy."""
    contact_gap: Length | None = None
    """The gap that counts as contact. By default, a hundredth of the smaller body's size."""
    callbacks: tuple[Callback, ...] = ()
    checkpoint_seconds: Duration | None = None
    """By default, paths have a checkpoint after every step, and other runs once a minute."""
    restart: Path | None = None
    """A checkpoint, or the folder that holds one."""


def split_options(job: Job) -> tuple[Options, Job]:
    """These options, and the job with only its solver's own."""
    ours = {key: value for key, value in job.options.items() if key in Options.model_fields}
    theirs = {key: value for key, value in job.options.items() if key not in ours}
    return replace(job, options=ours).parse_options(Options), replace(job, options=theirs)
