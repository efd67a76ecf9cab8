"""Writes the manual's tables of results from the rows that are stored in `docs/rows/`.

With names, it first runs those studies, and stores their rows with the commit and the settings.
"""

from argparse import ArgumentParser

from scripts.tables.pages import filled, pages
from scripts.tables.studies import STUDIES, measure


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(STUDIES)}")
    parser.add_argument("--data", help="the folder of public files, such as warfarin.csv")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="local processes")
    args = parser.parse_args()
    for name in args.names:
        if name not in STUDIES:
            parser.error(f"there is no study {name!r}")
        if "DATA" in STUDIES[name].command and not args.data:
            parser.error(f"{name} needs --data")
    for name in args.names:
        measure(name, args.data, args.jobs)
    for page in pages():
        page.write_text(filled(page.read_text()))


if __name__ == "__main__":
    main()
