"""dirHash against the specification's shell pipeline and the dirhash package, with the files in the page cache."""

import hashlib
import random
import subprocess
import sys
import tempfile
from pathlib import Path

import dirhash

from benchmarks.harness import compare
from tallystick.schemes.digest_set import TreeOptions, digest_path

PIPELINE = "find . -type f | cut -c3- | LC_ALL=C sort | xargs -r sha256sum | sha256sum | cut -f1 -d' '"
TWO_JOBS = TreeOptions(jobs=2)


def run():
    # Like a source tree: most files have a few kilobytes, and a few have megabytes.
    chance = random.Random(1)
    sizes = [min(int(chance.lognormvariate(8.3, 1.5)), 4 << 20) for _ in range(10_000)]
    with tempfile.TemporaryDirectory() as scratch:
        _small_files(_write(Path(scratch, "small"), sizes), f"10,000 files, {sum(sizes) / 1e6:.0f} MB")
        _large_files(_write(Path(scratch, "large"), [4 << 20] * 32), "32 files of 4 MiB")


def _small_files(folder, what):
    def ours():
        return digest_path(folder, tree=TWO_JOBS)["dirHash"]

    def command():
        line = [sys.executable, "-m", "tallystick", "digest", folder, "--jobs", "2"]
        return subprocess.check_output(line, text=True)

    def pipeline():
        return subprocess.check_output(PIPELINE, shell=True, cwd=folder, text=True).strip()

    def package():
        return dirhash.dirhash(folder, "sha256", jobs=2)

    assert ours() == pipeline()
    assert ours() in command()
    # The package follows another standard, so its value differs. This shows that it hashes the same bytes.
    assert package() == _dirhash_standard(folder)
    compare(f"dirHash of {what}", ours, "shell pipeline", pipeline, target=3)
    compare(f"dirHash of {what}", ours, "dirhash, 2 jobs", package, target=1.5)
    compare(f"`tallystick digest` of {what}, with start-up", command, "shell pipeline", pipeline)


def _large_files(folder, what):
    def two_jobs():
        return digest_path(folder, tree=TWO_JOBS)

    def one_job():
        return digest_path(folder, tree=TreeOptions(jobs=1))

    assert two_jobs() == one_job()
    compare(f"dirHash of {what}, 2 jobs", two_jobs, "ours, 1 job", one_job)


def _write(folder, sizes):
    chance = random.Random(2)
    for number, size in enumerate(sizes):
        path = folder / f"package{number // 500}" / f"module{number // 12}" / f"file{number}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(chance.randbytes(size))
    return folder


def _dirhash_standard(folder):
    entries = [
        f"dirhash:{_dirhash_standard(path)}\0name:{path.name}"
        if path.is_dir()
        else f"data:{hashlib.sha256(path.read_bytes()).hexdigest()}\0name:{path.name}"
        for path in folder.iterdir()
    ]
    return hashlib.sha256("\0\0".join(sorted(entries)).encode()).hexdigest()
