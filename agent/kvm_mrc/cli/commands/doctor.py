"""`kvm-mrc doctor`."""

import click

from kvm_mrc.doctor.diagnosis import BACKEND_NEEDS, examine, unmet_needs
from kvm_mrc.doctor.machine import Machine
from kvm_mrc.errors import UserError
from kvm_mrc.text import printable


def _row(ok: bool, subject: str, detail: str) -> None:
    mark = click.style("ok", fg="green") if ok else click.style("no", fg="red")
    click.echo(f"{mark}  {subject:<13}  {printable(detail)}")


@click.command()
def doctor() -> None:
    """Show what this host can do, what it lacks, and how to fix that.

    Needs no root and changes nothing. Exits with 1 if no backend can run.
    """
    findings = examine(Machine())
    for subject, finding in findings.items():
        _row(finding.remedy is None, subject, finding.detail)
        if finding.remedy is not None:
            click.echo(f"{'':19}fix: {printable(finding.remedy)}")

    click.echo()
    unmet = {backend: unmet_needs(backend, findings) for backend in BACKEND_NEEDS}
    for backend, needs in unmet.items():
        _row(not needs, f"{backend} backend", f"needs {', '.join(needs)}" if needs else "can run")
    if all(unmet.values()):
        raise UserError("no backend can run on this host", "apply the fixes above for either one")
