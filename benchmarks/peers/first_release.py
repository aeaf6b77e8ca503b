"""jsmc's first release, from this clone's history, to show that nothing has become slower."""

import atexit
import functools
import importlib
import io
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path
from types import ModuleType

ROOT, _COMMIT, _NAME = Path(__file__).parents[2], "52bdb18", "jsmc_first_release"


@functools.cache
def checkout(commit: str = _COMMIT) -> Path | None:
    """None in a copy without the history."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"Skipping an earlier release, as this copy lacks commit {commit}.")
        return None
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


@functools.cache
def package() -> ModuleType | None:
    """Under another name, so that both releases can take turns in one process."""
    if (folder := checkout()) is None:
        return None
    renamed = shutil.copytree(folder / "jsmc", folder / "renamed" / _NAME)
    for path in renamed.rglob("*.py"):
        path.write_text(re.sub(r"\bjsmc\b", _NAME, path.read_text()))
    sys.path.append(str(renamed.parent))
    release = importlib.import_module(_NAME)
    warnings.filterwarnings("ignore", category=release.InferenceWarning)
    return release
