"""The builder of the offline verifier: one HTML file with the page, its styles and the JavaScript that it needs."""

import base64
import posixpath
import re
from hashlib import sha256
from importlib.resources import files
from string import Template

from tallystick.errors import TallystickError

# These are the only forms of import and export that can be inlined. `_inline` refuses any other, and also any text
# that would change where the browser ends the script element.
_IMPORT = re.compile(r'^import (\{[\w\s,]+\}) from "(\.[\w./]+)";$', re.MULTILINE)
_EXPORT = re.compile(r"^export ((?:async function|function|class|const) (\w+))", re.MULTILINE)
_NOT_INLINABLE = re.compile(r"^(?:import|export)\b.*|</script|<!--", re.MULTILINE | re.IGNORECASE)


def verifier_html() -> bytes:
    """Return the file. Its bytes are the same for every log and on every system, so that two copies can be compared."""
    modules: dict[str, str] = {}
    _inline("verifier/main.js", modules)
    script = "\nconst modules = {};\n" + "".join(modules.values())
    style = "\n" + _read("theme.css") + "\n" + _read("verifier/style.css")
    policy = (
        f"default-src 'none'; script-src {_source(script)}; style-src {_source(style)}; "
        "base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )
    return Template(_read("verifier/page.html")).substitute(policy=policy, style=style, script=script).encode()


def _inline(path: str, modules: dict[str, str]) -> None:
    """Add the module at `path` to `modules`, after those that it imports.

    An inline script cannot be imported, so each module becomes a function call that returns its exports.
    """

    def imported(statement: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), statement[2]))
        if target not in modules:
            _inline(target, modules)
        return f'const {statement[1]} = modules["{target}"];'

    source = _IMPORT.sub(imported, _read(path))
    exports = ", ".join(name for _, name in _EXPORT.findall(source))
    source = _EXPORT.sub(r"\1", source)
    if refused := _NOT_INLINABLE.search(source):
        raise TallystickError(f"{path} cannot be put inline, because of `{refused[0]}`")
    modules[path] = f'\nmodules["{path}"] = (() => {{\n{source}\nreturn {{ {exports} }};\n}})();\n'


def _read(path: str) -> str:
    return (files("tallystick.web") / "static" / path).read_text(encoding="utf-8")


def _source(inline: str) -> str:
    """Return the Content-Security-Policy source that allows exactly this inline script or style."""
    return f"'sha256-{base64.b64encode(sha256(inline.encode()).digest()).decode()}'"
