"""Reading a git repository that is not trusted, by means of the `git` program.

A repository's settings can make git run programs: hooks, filters, a file system monitor, or a command to fetch a
missing object. Only `rev-parse` and `config` are run with those settings, since they read neither objects nor the
index. Every other command runs in an empty scratch repository, which borrows the objects or the index.
"""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from tallystick.errors import quoted
from tallystick.schemes.digest_set import _git
from tallystick.schemes.digest_set._algorithms import GIT_SHA256
from tallystick.schemes.digest_set._errors import AlgorithmUnavailable, DigestSetError

_PATIENCE = 120  # Seconds. Git would wait for ever on a named pipe in place of one of its files.
_MOST_OBJECT_BYTES = 256 << 20


@contextmanager
def open_repository(checkout: bytes) -> Iterator["Repository"]:
    """Yield the repository of the folder `checkout`, which must have a `.git`."""
    with tempfile.TemporaryDirectory() as scratch:
        yield Repository(Path(os.fsdecode(checkout)).absolute() / ".git", Path(scratch))


class Repository:
    """One repository, read without running anything that it names and without writing to it."""

    def __init__(self, dot_git: Path, scratch: Path) -> None:
        program = shutil.which("git")
        if program is None:
            raise AlgorithmUnavailable("reading a checkout needs git, which is not on the PATH")
        self._program, self._dot_git, self._scratch = Path(program).absolute(), dot_git, scratch
        self._environment = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
        object_format = self._ask("rev-parse", "--show-object-format").decode(errors="replace")
        self.algorithm = "gitCommit" + GIT_SHA256 * (object_format == "sha256")
        self._isolated = self._environment | {
            "GIT_CONFIG_NOSYSTEM": "1",
            "GIT_ATTR_NOSYSTEM": "1",
            "HOME": str(scratch / ".git"),
            "XDG_CONFIG_HOME": str(scratch / ".git"),
            "GIT_DIR": str(scratch / ".git"),
            "GIT_WORK_TREE": str(scratch),
        }
        self._in_scratch("init", "--template=", f"--object-format={object_format}")
        self._isolated["GIT_OBJECT_DIRECTORY"] = str(self._path_of("objects"))

    def head(self) -> bytes:
        """Return the id of the commit that is checked out."""
        if not (head := self._ask("rev-parse", "--quiet", "--verify", "HEAD")):
            raise DigestSetError("the checkout has no commit yet")
        return bytes.fromhex(head.decode())

    def setting(self, name: str) -> bytes:
        """Return a setting in lower case, with any spelling of a Boolean as `true` or `false`."""
        value = self._ask("config", "--default=unset", "--get", name).lower()
        if value in (b"", b"yes", b"on", b"1", b"no", b"off", b"0"):
            return self._ask("config", "--type=bool", "--get", name)
        return value

    def objects(self, kind: bytes, ids: Iterable[bytes]) -> dict[bytes, bytes]:
        """Return the content of objects by id. Git does not check that an object has its id, so that is done here."""
        wanted = list(dict.fromkeys(ids))
        if not wanted:
            return {}
        request = b"".join(each.hex().encode() + b"\n" for each in wanted)
        headers = self._in_scratch("cat-file", "--batch-check", given=request).splitlines()
        for header in headers:
            if header.split()[1] != kind:
                raise DigestSetError(f"the repository lacks the {kind.decode()} {header.split()[0].decode()}")
        sizes = [int(header.split()[2]) for header in headers]
        if sum(sizes) > _MOST_OBJECT_BYTES:
            raise DigestSetError(f"the commit's {kind.decode()} objects have more than {_MOST_OBJECT_BYTES:,} bytes")
        output, end, found = self._in_scratch("cat-file", "--batch", given=request), -1, {}
        for each, header, size in zip(wanted, headers, sizes, strict=True):
            start = end + len(header) + 2
            end = start + size
            found[each] = output[start:end]
            if _git.object_id(kind, self.algorithm, found[each]) != each:
                raise DigestSetError(f"the repository is damaged: the {kind.decode()} {each.hex()} has another id")
        return found

    def submodules(self) -> dict[bytes, bytes]:
        """Return the commit id of each submodule in the index, by path."""
        index = self._path_of("index")
        for part in [index, *index.parent.glob("sharedindex.*")]:
            if part.is_file():
                shutil.copyfile(part, self._scratch / ".git" / part.name)
        lines = (line.partition(b"\t") for line in self._in_scratch("ls-files", "--stage", "-z").split(b"\0"))
        return {
            path: bytes.fromhex(entry.split()[1].decode())
            for entry, _, path in lines
            if entry.startswith(_git.SUBMODULE)
        }

    def use_rules(self, files: Mapping[bytes, bytes]) -> None:
        """Take the `.gitignore` and `.gitattributes` files for `ignored` and `attributes`, as content by path."""
        for path, content in files.items():
            file = self._scratch / os.fsdecode(path)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)

    def ignored(self, paths: Iterable[bytes]) -> set[bytes]:
        """Return those of the files that the rules ignore."""
        # Without ./ a leading colon would have a meaning.
        request = b"".join(b"./%s\0" % path for path in paths)
        output = self._in_scratch("check-ignore", "--no-index", "--stdin", "-z", given=request)
        return {path[2:] for path in output.split(b"\0")[:-1]}

    def attributes(self, paths: Iterable[bytes]) -> dict[bytes, dict[bytes, bytes]]:
        """Return the attributes that the rules give to each file."""
        found: dict[bytes, dict[bytes, bytes]] = {path: {} for path in paths}
        request = b"".join(path + b"\0" for path in found)
        fields = iter(self._in_scratch("check-attr", "--all", "--stdin", "-z", given=request).split(b"\0"))
        for path, name, value in zip(fields, fields, fields, strict=False):
            found[path][name] = value
        return found

    def _path_of(self, name: str) -> Path:
        return self._scratch / os.fsdecode(self._ask("rev-parse", "--git-path", name))

    def _ask(self, *arguments: str) -> bytes:
        return self._run(arguments, self._environment | {"GIT_DIR": str(self._dot_git)}, b"").removesuffix(b"\n")

    def _in_scratch(self, *arguments: str, given: bytes = b"") -> bytes:
        return self._run(arguments, self._isolated, given)

    def _run(self, arguments: tuple[str, ...], environment: dict[str, str], given: bytes) -> bytes:
        command = [str(self._program), *arguments]
        try:
            result = subprocess.run(
                command, input=given, capture_output=True, cwd=self._scratch, env=environment, timeout=_PATIENCE
            )
        except subprocess.TimeoutExpired:
            raise DigestSetError(f"git {arguments[0]} gave no answer in {_PATIENCE} seconds") from None
        if result.returncode not in (0, 1):  # These commands exit with 1 for "none".
            complaint = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise DigestSetError(f"git cannot read the repository: {quoted(complaint)}")
        return result.stdout
