"""A running GNU Octave or MATLAB that serves one method. `cranbench_serve.m` is the other side."""

import atexit
import math
import os
import shutil
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from cranbench.problems.errors import Unavailable
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common.sources import Sources
from cranbench.solvers.common.threads import ONE_THREAD
from cranbench.solvers.schemes.interface import Stop

START_SECONDS = 300.0
_COMMANDS = {"auto": ("octave-cli", "octave", "matlab"), "octave": ("octave-cli", "octave"), "matlab": ("matlab",)}


def find_program(choice: str) -> str:
    """The path of what runs `.m` files: `octave`, `matlab`, `auto` for the first of those that there is, or a path."""
    for command in _COMMANDS.get(choice.lower(), [choice]):
        if path := shutil.which(command):
            return os.path.abspath(path)
    wanted = "GNU Octave or MATLAB" if choice == "auto" else f"'{choice}'"
    raise Unavailable(
        f"a .m method needs {wanted}, which is not on the PATH. Install Octave (octave.org, or"
        " `apt install octave`), or name your MATLAB as in mine.m:program=/path/to/matlab"
    )


def kind_of(program: str) -> str:
    return "octave" if "octave" in Path(program).name.lower() else "matlab"


def _on_disk(sources: Sources) -> bool:
    try:
        return all(Path(sources.path(name)).read_bytes() == text for name, text in sources.files.items())
    except OSError:
        return False


class Session:
    """It works in the method's own folder, or in a copy where that is absent or has been edited since it was read."""

    def __init__(self, program: str, sources: Sources) -> None:
        self.kind, self.exchange = kind_of(program), Path(tempfile.mkdtemp(prefix="cranbench-")).resolve()
        self.folder = Path(sources.folder) if _on_disk(sources) else self.exchange / "method"
        for name, text in sources.files.items() if self.folder.parent == self.exchange else ():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_bytes(text)
        shutil.copy(Path(__file__).with_name("cranbench_serve.m"), self.exchange)
        flags = (
            ["--no-gui", "--quiet", "--no-history", "--eval"]
            if self.kind == "octave"
            else ["-singleCompThread", "-batch"]
        )
        places = {"EXCHANGE": self.exchange, "FOLDER": self.folder, "METHOD": Path(sources.main).stem}
        try:
            self.process = subprocess.Popen(
                [program, *flags, "addpath(getenv('CRANBENCH_EXCHANGE')); cranbench_serve"],
                cwd=self.exchange,
                stdin=subprocess.DEVNULL,
                stdout=2,
                env=os.environ | ONE_THREAD | {f"CRANBENCH_{key}": str(value) for key, value in places.items()},
            )
        except OSError as error:
            shutil.rmtree(self.exchange)
            raise Unavailable(f"cannot start {program}: {error.strerror}") from None
        atexit.register(self.close)
        try:
            if (version := self.wait("ready", START_SECONDS)) is None:
                raise Stop(Status.FAILED, f"{program} did not start within {START_SECONDS:g} s")
        except BaseException:
            self.close()
            raise
        self.engine = f"{self.kind} {version}"

    @property
    def alive(self) -> bool:
        return self.process.poll() is None

    def wait(self, name: str, seconds: float = math.inf) -> str | None:
        """The text of the other side's file `name`, which is then removed; None if it does not come in time."""
        path, begun = self.exchange / name, time.monotonic()
        while (waited := time.monotonic() - begun) < seconds:
            alive = self.alive
            with suppress(OSError):
                if (text := path.read_text(encoding="utf-8", errors="replace")).endswith("\n<end>"):
                    path.unlink()
                    return text.removesuffix("\n<end>")
            if not alive:
                code = self.process.returncode
                cause = f"was ended by signal {-code}" if code < 0 else f"exited with code {code}"
                raise Stop(Status.FAILED, f"{self.kind} {cause} {'as it started' if name == 'ready' else 'in mid-run'}")
            time.sleep(min(0.002 + waited / 20, 0.05))
        return None

    def close(self) -> None:
        import psutil

        atexit.unregister(self.close)
        with suppress(psutil.Error):
            for child in psutil.Process(self.process.pid).children(recursive=True) if self.alive else []:
                with suppress(psutil.Error):
                    child.kill()
        self.process.kill()
        self.process.wait()
        shutil.rmtree(self.exchange, ignore_errors=True)
