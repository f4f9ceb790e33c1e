"""The checking modules, loaded in a browser just as they are shipped."""

import base64
import json
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files

_LOAD = """async () => {
  for (const name of ["crypto", "errors", "verify", "keys", "pages", "text"]) Object.assign(window, await import(`./${name}.js`));
  window.blob = (text) => new Blob([fromBase64(text)]);
  window.outcome = (check) => check().then(
    (report) => ({ verdict: "verified", index: null, report }),
    (error) => ({
      verdict: error instanceof VerificationError ? "failed" : error instanceof CannotCheck ? "unchecked" : error.stack,
      index: error.index ?? null,
      message: error.message,
    }),
  );
  window.written = (value) => JSON.stringify(value, (_, part) => (part instanceof Map ? Object.fromEntries(part) : part));
}"""
_FILES = """async (cases) => {
  const check = async (data, since, key) =>
    verifyFile(blob(data), { key: await parseKey(key), since: since === null ? null : blob(since) });
  return written(await Promise.all(JSON.parse(cases).map((given) => outcome(() => check(...given)))));
}"""
_PAGE = """async (given) => {
  const { page, key, ...options } = JSON.parse(given);
  return written(await outcome(async () => verifyPage(page, { key: await parseKey(key), ...options })));
}"""


class _Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


class Modules:
    def __init__(self, page):
        self.page = page

    def verify_files(self, cases):
        given = [[_encoded(case.data), _encoded(case.since), case.key] for case in cases]
        return json.loads(self.page.evaluate(_FILES, json.dumps(given)))

    def verify_page(self, page, **options):
        return json.loads(self.page.evaluate(_PAGE, json.dumps({"page": page, **options})))


@contextmanager
def loaded(browser):
    handler = partial(_Quiet, directory=files("tallystick.web") / "static/evidence")
    with browser.new_context() as context:
        with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
            threading.Thread(target=server.serve_forever, args=(0.01,)).start()
            try:
                page = context.new_page()
                page.goto(f"http://127.0.0.1:{server.server_port}/")
                page.evaluate(_LOAD)
            finally:
                server.shutdown()
        yield Modules(page)


def _encoded(data):
    return None if data is None else base64.b64encode(data).decode()
