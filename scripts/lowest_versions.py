"""Does the package work with the oldest release of each dependency that it allows?

Each group of extras gets a virtual environment of its own, with every `>=` of pyproject.toml
turned into `==`, and runs the tests that use it. It downloads several gigabytes for torch.
"""

import re
import subprocess
import sys
import tempfile
import venv
from argparse import ArgumentParser
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TOOLS = ["pytest", "cvxpy", "pandas", "openpyxl", "xlsxwriter", "xlwt", "odfpy"]
# Stable-Baselines3 needs a newer torch than we do, so it is tried apart.
SB3_PAGE = "tests/test_manual.py::test_examples_run[sb3.md]"
GROUPS = {
    "deep,parquet,cluster": [
        *("tests/test_manual.py", "tests/agent/test_sweep.py", "tests/envs/numerics"),
        *("tests/agent/qfunctions", "tests/envs/files/test_workbooks.py"),
        *("tests/envs/files/test_times.py", "tests/envs/files/test_stores.py"),
        *("tests/agent/evaluators/test_copies.py", "tests/agent/cli/test_faults.py"),
        f"--deselect={SB3_PAGE}",
    ],
    "sb3": ["tests/agent/agent/test_sb3.py", SB3_PAGE],
}


def lowest(extras: list[str]) -> list[str]:
    """The package's requirements with these extras, each pinned to its lower bound."""
    pins = []
    for requirement in metadata.requires("gpmd-agent") or ():
        bound, _, marker = requirement.partition(";")
        if not marker or re.findall(r"""extra == ['"](\w+)""", marker)[0] in extras:
            pins.append(bound.strip().replace(">=", "=="))
    return pins


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS), help="extras")
    parser.add_argument("--keep", metavar="DIR", help="keep the environments here, to run again")
    parser.add_argument("--quick", action="store_true", help="only print the versions")
    args = parser.parse_args()
    failed = []
    for group in args.groups:
        # Another extra's own requirements may rule out the lowest versions of the core's.
        core = lowest([])
        pins = [x for x in lowest(group.split(",")) if "deep" in group or x not in core]
        print(group, *pins)
        if args.quick:
            continue
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(args.keep or scratch, group.replace(",", "-"))
            venv.create(folder, with_pip=True)
            python = str(folder / "bin" / "python")
            install = [python, "-m", "pip", "install", "--quiet", "-e", str(ROOT), *pins, *TOOLS]
            tests = [python, "-m", "pytest", "--quiet", *GROUPS[group]]
            if any(subprocess.run(each, cwd=ROOT).returncode for each in (install, tests)):
                failed.append(group)
    sys.exit(f"failed with the extras {failed}" if failed else 0)


if __name__ == "__main__":
    main()
