"""`rectv token`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rectv.cli.options import HomeFolder
from rectv_core.common.errors import RectvError

if TYPE_CHECKING:
    from rectv_api.access.tokens import Tokens

app = typer.Typer(name="token", help="Create, list and revoke access tokens.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(help="The user, who owns what is done with the token.")]


@app.command()
def create(
    name: Name,
    data_root: Annotated[
        list[Path] | None,
        typer.Option(
            "--data-root",
            "--root",
            help="Admit only this part of the service's data roots; repeat for more.",
        ),
    ] = None,
    home: HomeFolder = None,
) -> None:
    """Print a new token. It works at once, and cannot be shown again."""
    roots = [root.expanduser().resolve() for root in data_root or ()]
    for root in roots:
        if not root.is_dir():
            raise RectvError(f"{root} is not a folder. Correct --data-root.")
    print(_tokens(home).create(name, roots))
    print(f"Give this token to {name} now: only its hash is kept.", file=sys.stderr)


@app.command("list")
def list_tokens(home: HomeFolder = None) -> None:
    """Show each token's name, date and folders."""
    tokens = _tokens(home).all()
    width = max((len(token.name) for token in tokens), default=0)
    for token in tokens:
        roots = ", ".join(map(str, token.roots)) or "all data roots"
        print(f"{token.name:<{width}}  {token.created:%Y-%m-%d}  {roots}")
    if not tokens:
        print("There are no tokens. `rectv token create NAME` makes one.", file=sys.stderr)


@app.command()
def revoke(name: Name, home: HomeFolder = None) -> None:
    """End a token and its sessions at once. Its jobs and uploads stay."""
    _tokens(home).revoke(name)
    print(f"Revoked the token of {name}.")


def _tokens(home: Path | None) -> "Tokens":
    from rectv_api.access.tokens import Tokens
    from rectv_jobs.home import Home
    from rectv_jobs.settings import Settings

    path = Settings.load(home=home).home
    Home(path).create()
    return Tokens(path)
