"""A method's data counts as its code. On `TWO`, matched beams with a share s of the power deliver 2 log2(1 + 3 s)."""

import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import cranbench as cb
from cranbench.bench.study import data
from cranbench.bench.study.data import naming, travel
from tests.bench.processes import dask_cluster
from tests.bench.users import MATCHED, MATLAB, TWO, write_all
from tests.support import needs_octave

HEAD = MATCHED + "from pathlib import Path\nHERE = Path(__file__).parent\n"
NAMED = "def solve(instance):\n    return matched(instance, float((HERE / 'share.txt').read_text()))\n"
COMPUTED = NAMED.replace("'share.txt'", "'txt.erahs'[::-1]")


@pytest.fixture
def study(cli):
    """Gives how many trials ran, and the share of the power in each."""
    cb.save_instance("two.npz", TWO)
    Path("s.toml").write_text('files = ["two.npz"]')

    def ran(schemes="net/net.py", *more):
        done = cli("run", "s.toml", "--schemes", schemes, "--no-report", "--json", *more)
        assert done.json, done.err
        return done.json["ran"], (cb.load_results(done.json["out"])["power"] / 6).round(9).tolist()

    return ran


@pytest.mark.parametrize("method", [NAMED, COMPUTED], ids=["named", "computed"])
def test_a_changed_checkpoint_reruns_its_trials_and_nothing_else_does(study, method):
    write_all("net", {"net.py": HEAD + method, "share.txt": "1.0", "notes.txt": "none"})
    assert study("net/net.py,rzf") == (2, [1, 1])
    write_all("net", {"share.txt": "1.0", "notes.txt": "some"})
    assert study("net/net.py,rzf") == (0, [1, 1])
    write_all("net", {"share.txt": "0.5"})
    assert study("net/net.py,rzf") == (1, [0.5, 1])
    assert study("net/net.py,rzf") == (0, [0.5, 1])


def test_a_log_reruns_nothing_however_it_is_written(study):
    logging = """
import h5py, json
LOG, COUNT, CURVE = HERE / 'history.txt', HERE / 'count.json', HERE / 'curve.h5'
def solve(instance):
    with LOG.open('a') as log:
        print(time.time(), file=log)
    COUNT.write_text(str(1 + json.loads(COUNT.read_text())))
    with h5py.File(CURVE, 'w') as unseen:
        unseen['now'] = time.time()
    return matched(instance)
"""
    write_all("net", {"net.py": HEAD + logging, "history.txt": "from a test\n", "count.json": "0"})
    assert study()[0] == 1
    assert study("net/net.py", "--trials", 2)[0] == 1
    write_all("net", {"history.txt": "cleared"})
    assert study("net/net.py", "--trials", 2)[0] == 0
    assert Path("net/count.json").read_text() == "2"


@pytest.mark.slow
def test_a_file_that_compiled_code_opens_or_an_option_names(study):
    method = (
        "import h5py\ndef solve(instance, weights=''):\n    return matched(instance, h5py.File(weights)['s'][()])\n"
    )
    write_all("net", {"net.py": HEAD + method})
    for share in (1.0, 0.5):
        with h5py.File("elsewhere.h5", "w") as file:
            file["s"] = share
        assert study("net/net.py:weights=elsewhere.h5") == (1, [share])


def test_copies_of_one_method_keep_their_own_results(study):
    for folder, share in (("a", "1.0"), ("b", "0.5")):
        write_all(folder, {"net.py": HEAD + COMPUTED, "share.txt": share})
    assert study("a/net.py,b/net.py") == (2, [1, 0.5])


@pytest.mark.slow
def test_runs_on_two_checkpoints_merge_as_two_methods(study, cli):
    for share in ("1.0", "0.5"):
        write_all("net", {"net.py": HEAD + NAMED, "share.txt": share})
        study("net/net.py", "--out", share)
    assert cli("merge", "1.0", "0.5", "--out", "both", "--no-report").code == 0
    assert cb.load_results("both")["power"].tolist() == pytest.approx([6, 3])


def test_a_function_is_rerun_too(study, monkeypatch):
    write_all(".", {"notebook.py": HEAD + NAMED})
    monkeypatch.syspath_prepend(os.getcwd())
    solve = __import__("notebook").solve
    for share in (1.0, 0.5):
        Path("share.txt").write_text(str(share))
        assert cb.run_study(TWO, "out", overrides={"schemes": [solve]})["power"].item() == pytest.approx(6 * share)


@needs_octave
@pytest.mark.slow
def test_a_matlab_method_with_a_checkpoint_and_a_log(study):
    method = """function V = net(instance)
load weights
name = 'steps.txt';
file = fopen(name, 'a'); fprintf(file, 'called\\n'); fclose(file);
V = zeros(3, 2); V(2:3, :) = sqrt(3 * share) * eye(2);
save('-v7', 'last.mat', 'V');
end
"""
    write_all("net", {"net.m": method, "steps.txt": "old\n", "last.mat": "old", "beams.m": MATLAB["beams.m"]})
    for share in (1.0, 0.5):
        scipy.io.savemat("net/weights.mat", {"share": share})
        assert study("net/net.m") == (1, [share])
        assert study("net/net.m") == (0, [share])


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("torch.load(HERE / 'models' / 'best.pt')", ["models/best.pt"]),
        ("keras.load(HERE / 'models')", ["models/best.pt", "models/last.pt"]),
        ("load(f'net_{users}.pt')", ["net_4.pt"]),
        ("load('net_' + str(users) + '.pt')", ["net.pt", "net_4.pt"]),
        ("load(Path(__file__).with_suffix('.pt'))", ["net.pt"]),
        ("load(f'{name}.npz'); options['runs']", []),
        ("np.save('set.npz', V)\n# was 'net.pt'\nopen('train.log')", []),
    ],
)
def test_which_files_some_code_names(tmp_path, code, expected):
    names = ["models/best.pt", "models/last.pt", "net_4.pt", "net.pt", "set.npz", "train.log", "runs/a/results.sqlite"]
    write_all(tmp_path, dict.fromkeys(names, ""))
    assert sorted(naming.named_files(str(tmp_path), ["net.py"], naming.words_in(code, matlab=False))) == expected


@pytest.mark.slow
def test_data_travels_to_a_worker_without_our_disk(study, cli, tmp_path, monkeypatch):
    """The folder is taken away once the files are on their way."""
    relative = NAMED.replace("(HERE / 'share.txt')", "Path('share.txt')")
    sent = travel.content

    def send_and_remove(path, digest):
        content = sent(path, digest)
        path.unlink()
        return content

    monkeypatch.setattr(travel, "content", send_and_remove)
    with dask_cluster(tmp_path) as (address, _):
        for share in (1.0, 0.5):
            write_all("net", {"net.py": HEAD + NAMED, "share.txt": f"{share}" + " " * 2**24})
            assert study("net/net.py", "--scheduler", address, "--trials", 3) == (3, [share] * 3)
        write_all(".", {"here.py": HEAD + relative, "share.txt": "0.25"})
        assert study("here.py", "--scheduler", address) == (1, [0.25])

        write_all("net", {"share.txt": "0.75"})
        monkeypatch.setattr(travel, "MAX_BYTES", 2)
        assert study("net/net.py", "--scheduler", address) == (1, [0.75])
        chosen = travel.to_send
        monkeypatch.setattr(travel, "to_send", lambda entrant: (chosen(entrant), shutil.rmtree("net"))[0])
        cli("run", "s.toml", "--schemes", "net/net.py", "--no-report", "--scheduler", address, "--out", "large")
    (row,) = cb.load_results("large").to_dict("records")
    assert row["status"] == "unavailable"
    assert f"only {data.MAX_BYTES >> 20} MiB of data travel" in row["message"]
    assert np.isnan(row["wsr"])
