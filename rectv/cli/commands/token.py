"""`rectv token`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast, get_args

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
            metavar="FOLDER",
            help="Admit only this part of the service's data roots; repeat for more.",
        ),
    ] = None,
    output_root: Annotated[
        list[Path] | None,
        typer.Option(
            "--output-root",
            metavar="FOLDER",
            help="Admit only this part of the service's output roots; repeat for more.",
        ),
    ] = None,
    role: Annotated[
        str,
        typer.Option(
            help="user; viewer, who only looks; or beamline, who submits for users.",
            metavar="ROLE",
        ),
    ] = "user",
    home: HomeFolder = None,
) -> None:
    """Print a new token. It works at once, and cannot be shown again."""
    from rectv_api.access.roles import TokenRole

    if (role := role.lower()) not in get_args(TokenRole):
        raise RectvError(f"There is no role {role!r}. Give --role user, viewer or beamline.")
    roots, outputs = _folders(data_root, "--data-root"), _folders(output_root, "--output-root")
    print(_tokens(home).create(name, roots, cast(TokenRole, role), outputs))
    print(f"Give this token to {name} now: only its hash is kept.", file=sys.stderr)


@app.command("list")
def list_tokens(home: HomeFolder = None) -> None:
    """Show each token's name, date, folders and role."""
    tokens = _tokens(home).all()
    width = max((len(token.name) for token in tokens), default=0)
    for token in tokens:
        roots = ", ".join(map(str, token.roots)) or "all data roots"
        outputs = (
            f"; writes to {', '.join(map(str, token.output_roots))}" if token.output_roots else ""
        )
        role = "" if token.role == "user" else f"  ({token.role})"
        print(f"{token.name:<{width}}  {token.created:%Y-%m-%d}  {roots}{outputs}{role}")
    if not tokens:
        print("There are no tokens. `rectv token create NAME` makes one.", file=sys.stderr)


@app.command()
def revoke(name: Name, home: HomeFolder = None) -> None:
    """End a token and its sessions at once. Its jobs and uploads stay."""
    _tokens(home).revoke(name)
    print(f"Revoked the token of {name}.")


def _folders(given: list[Path] | None, flag: str) -> list[Path]:
    folders = [folder.expanduser().resolve() for folder in given or ()]
    for folder in folders:
        if not folder.is_dir():
            raise RectvError(f"{folder} is not a folder. Correct {flag}.")
    return folders


def _tokens(home: Path | None) -> "Tokens":
    from rectv_api.access.tokens import Tokens
    from rectv_jobs.home import Home
    from rectv_jobs.settings import Settings

    path = Settings.load(home=home).home
    Home(path).create()
    return Tokens(path)
