"""Speed targets, each a ratio within one run. Run them alone, on a quiet machine."""

import pytest

from cranbench.solvers.common.threads import single_thread

FIGURES = []


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    with single_thread():
        yield


@pytest.fixture
def figure(benchmark):
    """Record a figure for the closing summary and for --benchmark-json."""

    def record(name, value):
        benchmark.extra_info[name] = value
        FIGURES.append(f"{name}: {value:.4g}")
        return value

    return record


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("figures")
    for line in FIGURES:
        terminalreporter.line(line)
