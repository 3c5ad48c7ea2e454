"""Options that also read the environment."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(flag: str, help: str, *aliases: str, prefix: str = "RECTV", **traits: Any) -> Any:
    """An option with a variable named after it: `--tv-weight` reads RECTV_TV_WEIGHT."""
    variable = f"{prefix}_{flag.removeprefix('--').replace('-', '_').upper()}"
    return typer.Option(flag, *aliases, help=help, envvar=variable, **traits)


HomeFolder = Annotated[
    Path | None, option("--home", "Where jobs, results and tokens are kept; ~/.rectv by default.")
]
