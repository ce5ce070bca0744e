"""Methods as users write them. On `ONE`, a share s of the power delivers log2(1 + 3 s)."""

from pathlib import Path

import numpy as np

from tests.support import unicast

ONE = unicast(np.array([[[1.0, 1j, 1.0]]]))
PYTHON = {
    "mine.py": """import os, subprocess, sys, time
import cranbench as cb
def solve(instance, share=1.0, act="behave"):
    from helper import beams
    print("chatter")
    if act in ("hang", "crash"):
        child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
        open(os.environ["PIDS"], "a").write(f"{os.getpid()} {child.pid} ")
        time.sleep(600) if act == "hang" else os.abort()
    if act == "decline":
        raise cb.Declined("not my kind")
    return cb.Solution(beams(instance, share))
""",
    "helper.py": """import numpy as np
def beams(instance, share):
    1 / share
    V = np.concatenate([0 * instance.H[:1], instance.H]).conj().swapaxes(1, 2)
    return V * np.sqrt(1.0 * share * instance.p_rrh[0]) / np.linalg.norm(V)
""",
}
MATLAB = {
    "mine.m": """% A comment comes first.
function [V, U] = mine(instance, options)
disp('chatter');
share = 1; act = 'behave';
if isfield(options, 'share'), share = options.share; end
if isfield(options, 'act'), act = options.act; end
if any(strcmp(act, {'hang', 'crash'}))
    file = fopen(getenv('PIDS'), 'a'); fprintf(file, '%d ', getpid()); fclose(file);
    if strcmp(act, 'crash'), kill(getpid(), 9); end
    while true, end
end
if strcmp(act, 'decline'), error('cranbench:declined', 'not my kind'); end
V = beams(instance, share);
U = [];
end
""",
    "beams.m": """function V = beams(instance, share)
V = conj([0 * instance.H(1, 1, :); instance.H(:, 1, :)]);
if share == 0, error('by zero'); end
V = permute(V, [1 3 2]) * sqrt(1.0 * share * instance.p_rrh) / norm(V(:));
end
""",
}


def write_all(folder, files):
    for name, text in files.items():
        (path := Path(folder, name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")


def halve(path):
    """Edit a helper so that it uses half the power."""
    Path(path).write_text(Path(path).read_text().replace("1.0 *", "0.5 *"))


MATCHED = """
import os, sys, time
import numpy as np
import cranbench as cb

def matched(instance, share=1.0):
    V = np.zeros((len(instance.groups) + 1, instance.H.shape[2], 1), complex)
    V[instance.groups, :, 0] = instance.H[:, 0].conj()
    return cb.Solution(V * (share * instance.p_rrh[0] / (abs(V) ** 2).sum()) ** 0.5)
"""
"""The head of a method's file. On `TWO`, matched beams deliver 4."""
TWO = unicast(np.eye(2)[:, None], p_rrh=6)


def backend_file(name, body, head=""):
    return f"""import dataclasses, os, sys, time
import cranbench as cb
{head}
@dataclasses.dataclass(frozen=True)
class Mine(cb.Backend):
    name = "{name}"
    def solve(self, problem, request):
        {body}
"""
