"""python -m benchmarks [MODULE]..."""

import importlib
import pkgutil
import sys

import benchmarks

known = [
    module.name for module in pkgutil.iter_modules(benchmarks.__path__) if module.name not in ("__main__", "harness")
]
print("| Work | Ours | Peer | Theirs | Speed | Target |\n|---|---|---|---|---|---|")
for name in sys.argv[1:] or known:
    importlib.import_module(f"benchmarks.{name}").run()
