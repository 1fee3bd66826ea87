"""Fit real outbreaks, and compare with independent and published answers."""

import argparse
import sys
from pathlib import Path

from .checks import STUDIES


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.outbreaks", description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder that holds the data")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(STUDIES)}; by default all")
    arguments = parser.parse_args()
    if not arguments.folder.is_dir():
        parser.error(f"{arguments.folder} is not a folder")
    if unknown := set(arguments.names) - set(STUDIES):
        parser.error(f"no study is called {', '.join(sorted(unknown))}; choose from {', '.join(STUDIES)}")
    failures = 0
    for name in arguments.names or STUDIES:
        print(f"\n{name:<36}{'jaxepi':>14}{'expected':>14}")
        for check in STUDIES[name](arguments.folder):
            print(
                f"  {check.what:<34}{check.found:>14.7g}{check.expected:>14.7g}  {'ok' if check.holds else 'DIFFERS'}"
            )
            failures += not check.holds
    print(f"\n{failures} values differ." if failures else "\nEvery value agrees.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
