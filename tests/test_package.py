import os
import subprocess
import sys
import zipfile
from pathlib import Path

import tallystick

ROOT = Path(__file__).parents[1]


def test_every_public_name_loads():
    assert [getattr(tallystick, name).__name__ for name in tallystick.__all__] == tallystick.__all__
    assert set(tallystick.__all__) <= set(dir(tallystick))
    assert not hasattr(tallystick, "Writer")


def test_the_wheel_alone_does_the_main_job(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert (tmp_path / "site/tallystick/py.typed").exists()
    static = [path.relative_to(ROOT / "src") for path in ROOT.glob("src/tallystick/web/static/**/*.*")]
    assert {path.suffix for path in static} == {".css", ".html", ".js", ".svg"}
    assert [path for path in static if not (tmp_path / "site" / path).exists()] == []
    presets = sorted(path.name for path in ROOT.glob("src/tallystick/readers/presets/*.toml"))
    assert sorted(path.name for path in tmp_path.glob("site/tallystick/readers/presets/*.toml")) == presets != []
    script = "import tallystick.cli; print(tallystick.__file__); tallystick.cli.main()"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    output = subprocess.check_output([sys.executable, "-c", script, "demo"], cwd=tmp_path, env=environment, text=True)
    assert output.startswith(str(tmp_path / "site"))
    assert "the edit was caught" in output
