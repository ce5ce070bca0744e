"""What MATLAB documents and Octave does otherwise, by stand-ins. MATLAB itself has not run."""

import os
import platform
import shutil
from pathlib import Path

import numpy as np
import pytest

import cranbench as cb
from cranbench.solvers.common import options
from cranbench.solvers.schemes.registry import scheme
from tests.bench.users import MATLAB, ONE, write_all
from tests.support import needs_octave

STAND_IN = {
    # As on Windows, the launcher returns at once unless it is told to wait.
    "matlab": """#!/bin/sh
if [ "$1" = -wait ]; then shift; elif [ -n "$LAUNCHER" ]; then exit 0; fi
test "$1 $2" = "-singleCompThread -batch" || exit 1
exec octave-cli --eval "warning('off', 'all'); addpath('$(dirname "$0")'); $3"
""",
    "rng.m": """function rng(varargin)
global LEGACY
if nargin == 1 && ~isempty(LEGACY), error('MATLAB:rng:reseedLegacy', 'the legacy generator is in use'); end
LEGACY = [];
end
""",
    # Octave cannot read `named.m`. This does as its arguments block says, and refuses what that would.
    "feval.m": """function [V, U] = feval(name, instance, varargin)
if ~strcmp(name, 'named')
    [V, U] = builtin('feval', name, instance, varargin{:});
    return
end
opts = struct('share', 1, 'mode', 'a;b');
for at = 1:2:numel(varargin)
    assert(ischar(varargin{at}) && any(strcmp(varargin{at}, {'share', 'mode', 'seed'})));
    opts.(varargin{at}) = varargin{at + 1};
end
assert(opts.seed == 3);
V = beams(instance, opts.share); U = [];
end
""",
}
NAMED = """function [V, U] = named(instance, opts)  % Its options are name-value arguments.
arguments
    instance struct
    opts.share (1,1) double {mustBeNonnegative} = 1  % of the power
    opts.mode = 'a;b'
    opts.seed
end
V = beams(instance, opts.share); U = [];
end
"""


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_all("bin", STAND_IN)
    Path("bin/matlab").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    write_all(".", MATLAB | {"named.m": NAMED})


def method(body, head="instance, options"):
    Path("own.m").write_text(f"function [V, U] = own({head})\n{body}\nend\n")
    return "own.m"


@needs_octave
@pytest.mark.parametrize("system", ["Linux", "Windows"])
def test_it_is_started_in_batch_mode_and_waited_for(monkeypatch, system):
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setenv("LAUNCHER", "yes" if system == "Windows" else "")
    result = cb.solve(ONE, scheme="mine.m:program=matlab")
    assert result.wsr == pytest.approx(2)
    assert result.engine.startswith("matlab")


@needs_octave
def test_a_method_may_use_the_legacy_generator():
    own = method("global LEGACY; LEGACY = true; V = beams(instance, 1); U = [];", "instance")
    draws = cb.InstanceSet(**ONE.arrays() | {"H": np.stack([ONE.H] * 3)})
    assert cb.solve_set(draws, scheme=f"{own}:program=matlab").wsr == pytest.approx([2] * 3)


@needs_octave
def test_name_value_arguments():
    assert cb.solve(ONE, scheme="named.m", seed=3).wsr == pytest.approx(2)
    assert cb.solve(ONE, scheme="named.m:share=0.5:mode=other", seed=3).wsr == pytest.approx(np.log2(2.5))
    Path("bin/matlab").unlink()
    if not shutil.which("matlab"):
        with pytest.raises(cb.InputError, match="needs MATLAB"):
            cb.solve(ONE, scheme="named.m")


@needs_octave
def test_a_helper_gets_its_option_as_doubles():
    write_all(".", {"inner.m": "function share = inner(par)\nshare = par.parts(1) / par.parts(2);\nend\n"})
    own = method("V = beams(instance, inner(options)); U = [];")
    assert cb.solve(ONE, scheme=own, options={"parts": [1, 3]}).wsr == pytest.approx(1)


@pytest.mark.parametrize(
    ("head", "body", "names", "struct"),
    [
        ("x", "y.steps = 1;", set(), False),
        ("x, o", "a.b = o.steps; disp('text'); isfield(o, 'tol');", {"steps", "tol"}, True),
        ("x, o", "inner(x.H, o);", {"depth"}, True),
        ("x, o", "p = o; p.steps", {"steps"}, True),
        ("x, o", "d = struct('steps', 3); for n = fieldnames(o)', d.(n{1}) = o.(n{1}); end", {"steps"}, True),
        ("x, o", "% cranbench:options steps, tol\ntoolbox(o);", {"steps", "tol"}, True),
        ("x, o", "arguments\nx\no (1,1) struct = struct()\nend\no.steps", {"steps"}, True),
        ("x, n", "arguments\nx\nn (1,1) double = 10\nend", set(), False),
        ("x, o", "% Help.\narguments, x; o.a = [1; 2], end\narguments (Output)\nV\nend", {"a"}, False),
        ("x, n, o", "arguments\nx\nn = 2\no.a {mustBeIn(o.a, n=1)} = 1\no.b ...\n= 2\nend", {"a", "b"}, False),
    ],
)
def test_the_options_of_a_method(head, body, names, struct):
    write_all(".", {"inner.m": "function inner(H, par)\npar.depth\nend\n"})
    found = scheme(method(body, head))
    assert (set(options.values_of(found)) - {"program"}, found.signature.takes_struct) == (names, struct)
