"""Does the package work with the oldest release of each dependency that it allows?

Each group of extras gets a virtual environment of its own, in which every `>=` of pyproject.toml
becomes `==`, and runs the tests that use those extras. The bounds come from the installed package,
so install it again after you change one. The groups with torch download several gigabytes.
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
TOOLS = [
    *("pytest", "cvxpy", "hypothesis", "pandas", "polars", "simpy", "onnxruntime"),
    *("openpyxl", "xlsxwriter", "xlwt", "odfpy", "pymdptoolbox"),
]
SB3_PAGE = "tests/test_manual.py::test_examples_run[sb3.md]"
# The tests of each group of extras. The first group needs no torch. Stable-Baselines3 needs a newer
# torch than the deep extra does, so it has its own group.
GROUPS = {
    "cluster,onnx,parquet,storm": [
        *("tests/envs/files", "tests/envs/numerics", "tests/agent/readers"),
        *("tests/agent/test_sweep.py", "tests/agent/logs/test_wide.py"),
        *("tests/agent/planning/test_in_order.py", "tests/agent/evaluators/test_copies.py"),
        "tests/agent/cli/test_faults.py",
    ],
    "deep,cluster,onnx,parquet,storm": [
        *("tests/test_manual.py", "tests/agent/qfunctions/test_torch.py"),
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
    parser.add_argument("--tests", nargs="+", help="run these in place of each group's own tests")
    args = parser.parse_args()
    failed = []
    for group in args.groups:
        # Stable-Baselines3's own requirements may rule out the lowest versions of the core's.
        core = lowest([])
        pins = [x for x in lowest(group.split(",")) if group != "sb3" or x not in core]
        print(group, *pins)
        if args.quick:
            continue
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(args.keep or scratch, group.replace(",", "-"))
            venv.create(folder, with_pip=True)
            python = str(folder / "bin" / "python")
            install = [python, "-m", "pip", "install", "--quiet", "-e", str(ROOT), *pins, *TOOLS]
            tests = [python, "-m", "pytest", "--quiet", *(args.tests or GROUPS[group])]
            if any(subprocess.run(each, cwd=ROOT).returncode for each in (install, tests)):
                failed.append(group)
    sys.exit(f"failed with the extras {failed}" if failed else 0)


if __name__ == "__main__":
    main()
