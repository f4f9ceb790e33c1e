import os
import subprocess
from pathlib import Path

import pytest

from tallystick.schemes.digest_set import DigestSetError, go_sum_lines
from tests.helpers.support import GOPATH, built_go_peer

MODULE = "example.com/m@v1.0.0"
GO_MOD = {"go.mod": b"module example.com/m\n\ngo 1.19\n"}
NAMES = [
    *("main.go", "é/a b+[1].go", ".gitignore", "vendor.go", "myvendor/a/b.go", "a/.hg_archival.txt", "b/.hg"),
    *(".hg_archival.txt", ".git/HEAD", "a/.svn/x", ".hg/x", ".bzr/x"),
    *("vendor/modules.txt", "vendor/top.go", "vendor/p/p.go", "a/vendor/v.go", "a/vendor/p/p.go", "vendor/p/bad:name"),
    *("nested/go.mod", "nested/deep/x.go", "upper/GO.MOD", "upper/x.go", "odd/go.mod/x.go"),
]


@pytest.fixture(scope="module")
def go(tmp_path_factory):
    """Returns the lines by Go's own library, or None if it makes no zip."""
    program = built_go_peer(Path(__file__).with_name("module_peer.go"), tmp_path_factory.mktemp("go"))

    def go(folder, module=MODULE):
        command = [program, folder, *module.split("@"), program.with_suffix(".zip")]
        result = subprocess.run(command, capture_output=True, text=True, errors="replace")
        return None if result.returncode else tuple(result.stdout.splitlines())

    return go


def test_what_is_left_out_agrees_with_go(go, make_tree):
    folder = make_tree(GO_MOD | {name: name.encode() for name in NAMES})
    for name, target in [("link", "main.go"), ("to-folder", "a")]:
        (folder / name).symlink_to(target)
    os.mkfifo(folder / "pipe")
    lines = go(folder)
    assert go_sum_lines(folder, MODULE) == lines
    # To the go command a link makes no nested module, although it does to CreateFromDir.
    (folder / "a/go.mod").symlink_to("../go.mod")
    assert go_sum_lines(folder, MODULE) == lines


def test_a_real_module_agrees_with_go(go):
    folder, module = GOPATH / "src/golang.org/x/mod", "golang.org/x/mod@v0.7.0"
    assert go_sum_lines(folder, module) == go(folder, module)


def test_a_module_without_go_mod_has_the_published_line(tree):
    line = "github.com/pkg/errors v0.9.1/go.mod h1:bwawxfHBFNV+L2hUp1rHADufV3IMtnDRdf1r5NINEl0="
    assert go_sum_lines(tree, "github.com/pkg/errors@v0.9.1")[1] == line


@pytest.mark.parametrize(
    ("version", "kept"), [("1.9", "vendor/modules.txt"), ("1.24rc1", "a/vendor/v.go"), ("1.25.0", "a/vendor/v.go")]
)
def test_the_rules_for_vendor_follow_the_modules_go_version(make_tree, version, kept):
    go_mod = {"go.mod": f"module example.com/m\r\ngo {version} // comment\r\n".encode()}
    whole = make_tree(go_mod | dict.fromkeys(["vendor/modules.txt", "a/vendor/v.go", "a/vendor/p/p.go"], b""))
    lines = go_sum_lines(whole, MODULE)
    assert lines == go_sum_lines(make_tree(go_mod | {kept: b""}, "kept"), MODULE)
    assert lines != go_sum_lines(make_tree(go_mod, "bare"), MODULE)


def test_a_checkout_is_read_as_the_go_command_fetches_it(go, make_tree):
    checkout = make_tree({".git": b"gitdir: x", "LICENSE": b"L", "lib/.git": b"", "lib/x": b"", "sub/go.mod": b"m"})
    assert go_sum_lines(checkout, MODULE) == go_sum_lines(make_tree({"LICENSE": b"L"}, "top"), MODULE)
    with_licence = make_tree({"LICENSE": b"L", "go.mod": b"m"}, "licensed")
    for module in ("example.com/m/sub@v1.0.0", "example.com/m/sub/v2@v2.0.0"):
        assert go_sum_lines(checkout / "sub", module) == go(with_licence, module)
    assert go_sum_lines(checkout / "sub", MODULE) == go(checkout / "sub")


@pytest.mark.parametrize(
    "names", [["a:b"], ["a./x"], ["Aux.go"], ["☃"], [b"\xff"], ["a\n"], ["x", "X"], ["d/x", "D/y"], ["Go.mod"]]
)
def test_names_that_go_refuses(go, make_tree, names):
    folder = make_tree(GO_MOD | dict.fromkeys(names, b""))
    assert go(folder) is None
    with pytest.raises(DigestSetError, match="Go does not allow"):
        go_sum_lines(folder, MODULE)


@pytest.mark.parametrize(("name", "size"), [("LICENSE", 16 << 20), ("go.mod", 16 << 20), ("data", 500 << 20)])
def test_sizes_that_go_refuses(go, make_tree, name, size):
    folder = make_tree(GO_MOD | {name: b""})
    os.truncate(folder / name, size + 1)
    assert go(folder) is None
    with pytest.raises(DigestSetError, match=f"{size:,} bytes"):
        go_sum_lines(folder, MODULE)


@pytest.mark.parametrize(
    "module",
    [
        *("github.com/Ida/m.js@v0.0.0-20200101000000-0123456789ab", "example.com/m@v2.0.0+incompatible"),
        *("example.com/m/v2@v2.1.0-rc.1", "gopkg.in/yaml.v3@v3.0.1", "gopkg.in/check.v1@v0.0.0-20161208181325-20d25e280405"),
        *("example.com/m@1.0.0", "example.com/m@v1.0", "example.com/m@latest", "m@v1.0.0", "example.com//m@v1.0.0"),
        *("example.com/m@v2.0.0", "example.com/m/v2@v1.0.0", "gopkg.in/yaml.v3@v2.0.0", "example.com/../m@v1.0.0"),
    ],
)  # fmt: skip
def test_modules_and_versions_are_accepted_as_by_go(go, make_tree, module):
    folder = make_tree(GO_MOD)
    if lines := go(folder, module):
        assert go_sum_lines(folder, module) == lines
    else:
        with pytest.raises(DigestSetError, match=r"expected MODULE@VERSION|major version"):
            go_sum_lines(folder, module)


def test_the_source_must_be_a_folder(tree):
    with pytest.raises(DigestSetError, match="must be a folder"):
        go_sum_lines(tree / "a0", MODULE)
    with pytest.raises(DigestSetError, match="No such file"):
        go_sum_lines(tree / "absent", MODULE)
