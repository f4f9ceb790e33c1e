"""verifier."""

import click

from tallystick.cli.output import note, open_output


@click.command()
@click.option("-o", "--output", metavar="FILE", required=True, help="Such as verifier.html; - is standard output.")
def verifier(output: str) -> None:
    """Write one HTML file that checks exports and proofs in a browser, offline."""
    from tallystick.web.verifier import verifier_html

    with open_output(output) as file:
        file.write(verifier_html())
    if output != "-":
        note(f"Wrote {output}. Open it in a browser; it needs no server and holds nothing of any log.")
