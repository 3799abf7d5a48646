"""Keep `.venv` up to date, for `scripts/setup`. It needs only the standard library.

A stamp is written last and says what was installed. With no stamp an install was cut short, so
nothing in the folder is trusted.
"""

import fcntl
import hashlib
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON, STAMP = VENV / "bin" / "python", VENV / "installed"


def set_up(extras: set[str]) -> None:
    place = _digest(bytes(ROOT))  # a moved environment still points at its old checkout
    recipe = _digest(*((ROOT / name).read_bytes() for name in ("setup.cfg", "pyproject.toml")))
    stamp = STAMP.read_text().split() if STAMP.exists() else []
    sound = stamp[:1] == [place] and PYTHON.exists() and _succeeds(PYTHON, "-c", "")
    if sound and stamp[1:2] == [recipe] and extras <= set(stamp[2:]):
        return
    print(f"Setting up {VENV}; this takes a minute or two, once.", file=sys.stderr, flush=True)
    extras = extras | set(stamp[2:])
    STAMP.unlink(missing_ok=True)
    if not sound:
        _create()
    target = f".[{','.join(sorted(extras))}]" if extras else "."
    command = [*_pip(), "install", "--quiet", "--disable-pip-version-check", "--editable", target]
    if subprocess.run(command, cwd=ROOT, stdin=subprocess.DEVNULL, stdout=sys.stderr).returncode:
        sys.exit("The install failed; fix what pip reports above, and run this again.")
    STAMP.write_text(" ".join([place, recipe, *sorted(extras)]))


def _create() -> None:
    # Debian's Python cannot put pip in an environment unless python3-venv is installed.
    for options in ([], ["--without-pip"]):
        shutil.rmtree(VENV, ignore_errors=True)
        if _succeeds(sys.executable, "-m", "venv", *options, VENV):
            return
    sys.exit(f"Cannot create {VENV}; check that its folder can be written.")


def _pip() -> list[str | Path]:
    own: list[str | Path] = [PYTHON, "-m", "pip"]
    borrowed: list[str | Path] = [sys.executable, "-m", "pip", "--python", PYTHON]
    for command in (own, borrowed):
        if _succeeds(*command, "--version"):
            return command
    sys.exit("This Python has no pip; on Debian or Ubuntu, install python3-venv.")


def _succeeds(*command: str | Path) -> bool:
    return subprocess.run(command, capture_output=True).returncode == 0


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()


if __name__ == "__main__":
    try:
        with open(__file__) as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # a second run waits for the first one's install
            set_up(set(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
