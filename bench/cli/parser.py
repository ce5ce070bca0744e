"""The commands and their flags. Nothing heavy is imported here, so `--help` answers at once."""

import argparse
from pathlib import Path
from typing import Any

from cranbench.bench.version import VERSION

EXITS = """exit status:
  0  solved, feasible, in agreement or passed
  1  failed, violated, a disagreement, a failed check or crashed trials
  2  bad input
  3  infeasible (proved) or no feasible point found
  4  the method declines the instance"""


def _command(commands: Any, name: str, handler: str, about: str, *examples: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=about,
        description=about[0].upper() + about[1:] + ".",
        epilog="examples:\n" + "\n".join(f"  cranbench {name} {example}".rstrip() for example in examples),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.set_defaults(handler=handler)
    parser.add_argument("--json", action="store_true", help="print JSON alone on standard output")
    return parser


def _pairs(parser: argparse.ArgumentParser, flag: str, about: str) -> None:
    parser.add_argument(flag, action="append", default=[], metavar="KEY=VALUE", help=f"{about}; may be repeated")


def _instance(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="an instance or a set, .npz or .mat")
    parser.add_argument("--draw", type=int, metavar="D", help="which draw of a set, counting from 1")


def _starting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _instance(parser)
    add("--start", type=Path, metavar="POINT", help="beamformers to start from (default: drawn from the seed)")
    add("--seed", type=int, default=0, help="of the start and any other randomness (default: 0)")


def _solving(parser: argparse.ArgumentParser, limit: str) -> None:
    add = parser.add_argument
    _starting(parser)
    add("--tol", type=float, default=1e-4, help="relative gap and violation of each subproblem (default: 1e-4)")
    add("--time-limit", type=float, metavar="SECONDS", help=limit)
    add("--memory-limit", metavar="SIZE", help="for your own code, such as 4GB (default: 80%% of the machine's)")
    _pairs(parser, "--option", "an option from `cranbench solvers`, such as step=1 or rho1=1e5")


def _instance_commands(commands: Any) -> None:
    parser = _command(
        commands,
        "generate",
        "instances.generate",
        "draw a random network, or a set of them",
        "--rrhs 25 --seed 1 --out net.npz",
        "--preset hall --set colocated=true --set 'p_rrh=27 dBm' --out hall.npz",
        "--preset loaded --draws 1000 --out set.npz",
        "--preset loaded --set 'min_rates=3 dB' --set csi_error=0.01 --out hard.npz",
    )
    parser.add_argument(
        "--preset",
        default="paper",
        help="paper (default), paper-uniform, hall, small; or a classic network: loaded, overloaded, mimo,"
        " mimo-loud, massive, cells, cell-free",
    )
    parser.add_argument("--rrhs", type=int, metavar="N", help="the number of RRHs (default: the preset's)")
    parser.add_argument("--seed", type=int, default=0, help="of the draw (default: 0)")
    parser.add_argument("--draws", type=int, metavar="D", help="write a set: the draws of D seeds, from --seed on")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the instance or set to write")
    _pairs(parser, "--set", "a scenario setting, such as ius=18 or 'e_min=1 mW'")

    parser = _command(
        commands,
        "solve",
        "instances.solve",
        "optimise an instance by its criterion, which is the weighted sum rate by default",
        "net.npz --out solution.npz",
        "net.npz --solver alg1 --option step=1 --option rho1=1e5 --option rho2=1e4",
    )
    parser.add_argument("--solver", metavar="NAME", help="NAME[:KEY=VALUE...] or a .py file (default: alg1-accel)")
    parser.add_argument(
        "--scheme", metavar="NAME", help="NAME[:KEY=VALUE...], or your method's .py or .m file (default: joint)"
    )
    parser.add_argument("--feasibility", metavar="NAME", help="finds the start: alg2 (default) or fp-ipm")
    parser.add_argument("--gap", metavar="SHARE", help="with brb, the gap at which it ends (default: 0.01)")
    parser.add_argument("--bound", action="store_true", help="also prove a bound and the gap, off the clock")
    _solving(parser, "return the best solution found by then")
    parser.add_argument("--out", type=Path, metavar="SOLUTION", help="write the solution, .npz or .mat")
    parser.add_argument("--plot", type=Path, metavar="PICTURE", help="draw the solved network: .png, .pdf or .svg")
    parser.add_argument("--trace", type=Path, metavar="FILE.json", help="write the inner and outer traces")

    about = "prove a bound on what any solution can reach, or that there is no solution"
    parser = _command(commands, "bound", "instances.bound", about, "net.npz")
    _instance(parser)

    parser = _command(commands, "audit", "instances.audit", "score a solution from any source", "net.npz solution.npz")
    _instance(parser)
    parser.add_argument("solution", type=Path, help="a file with V, and U with wireless fronthaul; or a set's answers")

    parser = _command(
        commands,
        "compare",
        "instances.compare",
        "give the same SCA subproblems to several backends",
        "net.npz",
        "net.npz --solvers alg1-accel,ipm:engine=clarabel,my_backend.py --steps 5 --tol 1e-6",
    )
    parser.add_argument("--solvers", metavar="A,B,...", help="the first leads (default: all but brb)")
    parser.add_argument("--steps", type=int, default=3, metavar="T", help="SCA steps (default: 3)")
    _solving(parser, "for each backend on each subproblem")

    _command(commands, "solvers", "instances.solvers", "list the backends and schemes with their options", "")
    _command(commands, "prepare", "prepare.run", "compile everything now, so that no first solve has to wait", "")


def _subproblem_command(commands: Any) -> None:
    examples = "net.npz --step 3 --out step.mat", "net.npz --step 3 --score answer.mat", "net.npz --out step.cbf"
    about = "write one SCA step's subproblem for another solver, or score that solver's answer"
    parser = _command(commands, "subproblem", "posing.subproblem", about, *examples)
    add = parser.add_argument
    _starting(parser)
    add("--stage", choices=["feasibility", "selection", "finishing"], default="selection", help="(default: selection)")
    add("--step", type=int, default=0, metavar="T", help="of that stage, counting from 0 (default: 0)")
    add("--out", type=Path, metavar="FILE", help=".npz or .mat for named arrays, or .cbf for a cone programme")
    add("--score", type=Path, metavar="ANSWER", help="a .npz or .mat file with V, U and rates; or with x, of the .cbf")
    add("--tol", type=float, default=1e-4, help="the gap and violation that the answer may have (default: 1e-4)")
    _pairs(parser, "--option", "of the subproblems, such as rho1=0.1; or selection_steps or target")


def _import_command(commands: Any) -> None:
    examples = (
        "h.mat",
        "h.mat --var h --axes tx,user,draw --receive hHw --groups each --p-rrh 10dBW --noise 1W --out set.npz",
        "h.npy --axes setup,draw,user,tx --budget average --receive Hw --groups each --p-rrh 1W --noise 1W --out s.npz",
        "w.npy --for set.npz --axes draw,tx,user --out answers.npz",
    )
    about = "turn a bare array of channels into instances, or one of precoders into answers"
    add = _command(commands, "import", "importing.run", about, *examples).add_argument
    add("file", type=Path, help="a .mat, .npz, .npy, HDF5 or text file, or a folder of them; alone, it is listed")
    add(
        "--var",
        metavar="NAME",
        help="the array, if there are several: NAME, STRUCT.NAME, GROUP/NAME; RE,IM for its parts; or 'h*' for"
        " h1, h2 and so on as a first axis",
    )
    add("--axes", metavar="A,B,...", help="each: setup, draw, group, user, rx, rrh, tx or complex; or an index from 1")
    add("--gains", metavar="KIND", help="what the array holds: amplitude (default), power, dB or loss-dB")
    add("--receive", metavar="hHw|Hw", help="whether a user receives h^H w or H w")
    add("--groups", metavar="1,1,2", help="each user's group; or `each` for unicast, or `all` for one group")
    add("--p-rrh", metavar="POWER", help="with a unit, such as '30 dBm'; one, or one per RRH")
    add("--noise", metavar="POWER", help="with a unit; one, or one per user; write a negative one as --noise=-94dBm")
    add("--out", metavar="FILE|FOLDER", help="a .npz or .mat file; or a new folder, for a file of each draw")
    add(
        "--for",
        type=Path,
        metavar="SET",
        help="the array holds precoders for this set; its axes may also be group, service, stream and point",
    )
    add("--scale", action="store_true", default=None, help="with --for: scale down the precoders that overspend")
    add("--budget", metavar="each|average", help="hold each power in each draw (default), or on average over a set-up")
    an_array = "; or an array, as for --h-true, which may differ between set-ups"
    add("--weights", metavar="A,B,...", help=f"of the groups (default: 1 each){an_array}")
    add("--broadcast-weight", type=float, metavar="W", help="add a broadcast to all users (default: none)")
    add("--serving", metavar="1,1+2,...", help=f"the RRHs that may carry each group (default: all){an_array}")
    add("--users", metavar="1,5,...", help="keep only these users")
    add("--user-antennas", metavar="T", help="split the user axis into users of T antennas; or one T for each user")
    add("--streams", type=int, metavar="D", help="for each group (default: as many as the antennas allow)")
    add("--rrh-antennas", metavar="M", help="split the tx axis into RRHs of M antennas; or one M for each RRH")
    add("--fronthaul-capacity", metavar="RATE", help="wired, in bit/s/Hz; one, or one per RRH (default: inf)")
    add("--min-rates", metavar="RATE", help="in bit/s/Hz, or an SINR such as '10 dB'; one, or one per group")
    add("--criterion", metavar="NAME", help="wsr (default), max-min, proportional, efficiency or power")
    add("--circuit-power", metavar="POWER", help="for efficiency: what is consumed beside the amplifiers, with a unit")
    add("--amplifier-efficiency", metavar="SHARE", help="for efficiency: above 0 and at most 1 (default: 1)")
    add("--h-true", metavar="NAME|FILE[:NAME]", help="true channels, laid out like the array, which is their estimate")
    add("--csi-error", metavar="VARIANCE", help="take the array as true, and draw an estimate with this relative error")


def _study_commands(commands: Any) -> None:
    parser = _command(
        commands,
        "studies",
        "studies.studies",
        "list the built-in studies, or copy one out",
        "",
        "scaling --out mine.toml",
    )
    parser.add_argument("name", nargs="?", help="print this study's file")
    parser.add_argument("--out", type=Path, metavar="FILE", help="write it there instead")

    about = "list the benchmark suite with its records, or copy it out"
    add = _command(commands, "suite", "suite.suite", about, "", "paper tiny-1", "--out suite --format mat").add_argument
    add("names", nargs="*", metavar="NAME", help="an instance, a family, or `core` (default: all)")
    add("--out", type=Path, metavar="DIR", help="write NAME.npz and NAME.best.npz there")
    add("--format", choices=["npz", "mat"], help="of those files (default: npz)")
    add("--suite-version", type=int, metavar="V", help="the instances of this version (default: the newest)")

    examples: tuple[str, ...] = (
        "quick",
        "suite --schemes mine.m",
        "scaling --trials 10 --set rrhs=16,36,64",
        "set.npz --schemes mine.m,wmmse,fast,answers.npz",
        "mine.toml --scheduler tcp://HOST:8786",
        "runs/theirs --out runs/mine",
    )
    parser = _command(commands, "run", "studies.run", "run or resume a study, and write its report", *examples)
    add = parser.add_argument
    add(
        "study",
        help="a built-in study's name, a TOML file, a set, an imported folder, or a folder of results to repeat",
    )
    add("--out", type=Path, metavar="DIR", help="the folder of results (default: runs/STUDY)")
    add("--jobs", type=int, default=1, metavar="J", help="trials at a time; above 1, timings are marked (default: 1)")
    add(
        "--scheduler", metavar="ADDRESS|FILE", help="run on the Dask cluster at this address, or in this scheduler file"
    )
    add("--trials", type=int, metavar="N", help="use seeds 0 to N-1")
    add("--solvers", metavar="A,B,...", help="use these solvers; a .py file is a backend of yours")
    add(
        "--schemes",
        metavar="A,B,...",
        help="use these schemes; a .py or .m file is a method of yours, and a .npz, .mat or folder its answers",
    )
    add(
        "--part",
        action="append",
        default=[],
        metavar="NAME",
        help="run only this part, such as the suite's `full`; may be repeated",
    )
    add("--time-limit", metavar="SECONDS", help="for each trial")
    add("--memory-limit", metavar="SIZE", help="for each trial, such as 4GB")
    add("--bound", action="store_true", help="add the proved bound and the gap to every whole solve")
    add("--metrics", metavar="A,B,...", help="your .py files with metrics(instance, solution, audit), for more columns")
    add("--rank-by", metavar="'END NAME'", help="rank by a metric or the power, such as 'lowest peak' or 'highest snr'")
    add("--retry", action="store_true", help="run again the trials that failed, crashed or hit a limit")
    add("--snr", action="store_true", help="show a swept power or noise as an SNR")
    no_report: dict[str, Any] = {"action": "store_true", "help": "print the tables, and write no page or figure"}
    add("--no-report", **no_report)
    _pairs(parser, "--set", "a scenario setting, `tol` or an option; with commas, a sweep")
    _pairs(parser, "--option", "an option of the solvers, schemes or subproblems")

    about = "join the results of several runs in a new folder"
    add = _command(commands, "merge", "studies.merge", about, "runs/monday runs/tuesday --out runs/both").add_argument
    add("dirs", type=Path, nargs="+", metavar="DIR", help="folders of results; of a trial in several, the first counts")
    add("--out", type=Path, required=True, metavar="DIR", help="a new folder")
    add("--no-report", **no_report)

    parser = _command(commands, "report", "studies.report", "write the HTML report, tables and figures", "runs/quick")
    parser.add_argument("dir", type=Path, help="a folder of results, finished or not")

    examples = "runs/quick --out trials.csv", "runs/scaling --part solve --columns seconds,spread,exponent --out t.tex"
    parser = _command(commands, "export", "studies.export", "write results as CSV or LaTeX", *examples)
    parser.add_argument("dir", type=Path, help="a folder of results")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="TABLE", help=".csv: a row per trial; .tex: the summary"
    )
    parser.add_argument("--part", action="append", default=[], metavar="NAME", help="only this part; may be repeated")
    about = "only these, or `all` (default: all in CSV; in LaTeX, what fits one column of a journal)"
    parser.add_argument("--columns", default="", metavar="A,B,...", help=about)
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument("--summary", action="store_true", help="the summary in a .csv too")
    kinds.add_argument("--rates", action="store_true", help="a .csv with a row for each trial and IU, and its rate")

    examples = "", "--solvers my_backend.py", "runs/new --baseline runs/old --max-slowdown 1.5"
    parser = _command(commands, "check", "checks.check", "test accuracy and speed against a baseline", *examples)
    parser.add_argument("dir", type=Path, nargs="?", help="a run to check (default: rerun the shipped cases)")
    parser.add_argument("--baseline", type=Path, metavar="DIR", help="the run to hold it to")
    about = "also fail where iterations, evaluations or time have grown by more than this factor"
    parser.add_argument("--max-slowdown", type=float, metavar="X", help=about)
    parser.add_argument("--solvers", metavar="A,B,...", help="check these on the shipped cases instead of ours")
    patience: dict[str, Any] = {"type": float, "default": 120.0, "metavar": "SECONDS"}
    parser.add_argument("--time-limit", **patience, help="for each solve by those solvers (default: 120)")

    parser = _command(
        commands,
        "conform",
        "checks.conform",
        "test a backend or a method against the interface",
        "my_backend.py",
        "my_method.m",
    )
    parser.add_argument("solver", help="a .py or .m file or a name, with any options")
    parser.add_argument("--time-limit", **patience, help="for each solve (default: 120)")


def build() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cranbench",
        description="Benchmarks for cooperative beamforming in C-RANs with wireless fronthaul and power transfer.",
        epilog=EXITS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"cranbench {VERSION}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    _instance_commands(commands)
    _subproblem_command(commands)
    _import_command(commands)
    _study_commands(commands)
    return parser
