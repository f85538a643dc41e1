"""`cutfem-vp fit`."""

from argparse import Namespace

from cutfem_vp.cli.console import DONE, Console
from cutfem_vp.studies import fit as fitting


def fit(options: Namespace, console: Console) -> int:
    found = fitting.fit(
        options.file, options.model, step=options.step, rates=options.rates, columns=options.columns
    )
    if options.out is not None and console.speaks:
        found.save(options.out, overwrite=options.overwrite)
        console.note(f"wrote {', '.join(fitting.FILES)} in {options.out}")
    console.conclude(found.summary(), found.table, found.warnings)
    return DONE
