"""The command line: a thin layer on the public names."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

from ._advice import as_flags
from ._arguments import parse


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command with these `arguments`, by default those of the process."""
    for stream in (sys.stdout, sys.stderr):
        # Names of files and columns may hold letters that the console's encoding lacks.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    options = parse(arguments)
    os.environ.setdefault("MPLBACKEND", "Agg")
    if options.cache:
        _keep_compilations()
    # After parsing, so that --help and mistakes in flags are answered at once.
    from ._job import run

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {as_flags(str(message))}", file=sys.stderr)
        try:
            has_converged = run(options)
        except (ValueError, OSError) as error:
            sys.exit(f"error: {as_flags(str(error))}")
    if not has_converged:
        sys.exit(1)


def _keep_compilations() -> None:
    """Turn on JAX's persistent cache, in the user's own place for it if they have one."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxepi"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
