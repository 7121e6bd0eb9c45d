import os
import shutil
import zipfile

from tests.helpers import ROOT, run_python
from tests.test_docs import blocks


def test_the_wheel_is_whole_and_runs_the_readmes_loop_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "bts_red", source / "bts_red", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    expected = {path.relative_to(source) for path in source.glob("bts_red/**/*.*")}
    run_python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert {path.relative_to(site) for path in site.glob("bts_red/**/*.*")} == expected
    code = blocks("README.md", "python")[0] + "import bts_red; print(bts_red.__file__)"
    printed = run_python(
        "-c", code, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}
    ).stdout
    assert printed.splitlines()[-1] == str(site / "bts_red" / "__init__.py")
