import json
import signal
from types import SimpleNamespace

import pytest

from cranbench.bench.cli import main
from cranbench.solvers.common.threads import single_thread


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    with single_thread():
        yield


@pytest.fixture(autouse=True, scope="session")
def _children_heed_signals():
    """Under `nohup` or `&`, these signals are ignored, and a child inherits that. It does not inherit a handler."""
    for name in ("SIGINT", "SIGHUP", "SIGTERM"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        code = main([str(each) for each in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(
            code=code, out=out, err=err, json=json.loads(out) if out and "--json" in arguments else None
        )

    return run
