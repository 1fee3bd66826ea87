"""What the scripts share: their flags, and where their figures go."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure


def parser_for(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"python -m experiments.interventions.{name}", description=description)
    parser.add_argument(
        "--out", type=Path, default=Path("jaxepi-output"), metavar="DIR", help="for the figure (default: %(default)s)"
    )
    return parser


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    print(f"\nFigure: {path}")
