"""The viewer's page and the files that it loads."""

from importlib.resources import files
from string import Template


def viewer_files() -> dict[str, bytes]:
    """Return each file's bytes by its path below /view/, where "" is the page itself.

    The server answers from this dictionary, so no request ever names a file on disk.
    """
    static = files("tallystick.web") / "static"
    contents = {"theme.css": (static / "theme.css").read_bytes()}
    for folder in ("evidence", "viewer"):
        for file in (static / folder).iterdir():
            if file.name.endswith((".css", ".js", ".svg")):
                contents[f"{folder}/{file.name}"] = file.read_bytes()
    # Without preloading, each level of imports would cost a round trip.
    preloads = (f'<link rel="modulepreload" href="{path}" />' for path in sorted(contents) if path.endswith(".js"))
    page = Template((static / "viewer/page.html").read_text(encoding="utf-8"))
    return contents | {"": page.substitute(preloads="\n    ".join(preloads)).encode()}
