"""The `verifier` command, which writes a standalone verifier that an auditor can keep and read."""

import click

from tallystick.cli.output import note, open_output


@click.command()
@click.option("--python", "as_python", is_flag=True, help="Write a short Python script in place of the HTML file.")
@click.option("-o", "--output", metavar="FILE", required=True, help="Such as verifier.html; - is standard output.")
def verifier(output: str, as_python: bool) -> None:
    """Write one file that checks exports and proofs offline: HTML for a browser, or Python."""
    from importlib.resources import files

    from tallystick.web.verifier import verifier_html

    if as_python:
        content = (files("tallystick") / "reference_verifier.py").read_text(encoding="utf-8").encode()
        advice = "Run it with Python, giving it an export or proof and the log's public key; it needs only PyNaCl."
    else:
        content, advice = verifier_html(), "Open it in a browser; it needs no server and holds nothing of any log."
    with open_output(output) as file:
        file.write(content)
    if output != "-":
        note(f"Wrote {output}. {advice}")
