"""Options that also read the environment, and groups of them that commands share."""

import inspect
import re
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

Command = Callable[..., None]


def option(flag: str, help: str, *aliases: str, prefix: str = "RECTV", **traits: Any) -> Any:
    """An option with a variable named after it: `--tv-weight` reads RECTV_TV_WEIGHT."""
    variable = f"{prefix}_{flag.removeprefix('--').replace('-', '_').upper()}"
    return typer.Option(flag, *aliases, help=help, envvar=variable, **traits)


def supplied(argument: str, supplier: Callable[..., Any]) -> Callable[[Command], Command]:
    """Give a command the supplier's options, and hand it the supplier's answer as `argument`."""
    offered = inspect.signature(supplier).parameters

    def decorate(command: Command) -> Command:
        own = dict(inspect.signature(command).parameters)
        del own[argument]

        @wraps(command)
        def run(**given: Any) -> None:
            answer = supplier(**{name: given[name] for name in offered})
            command(**{name: given[name] for name in own}, **{argument: answer})

        return signed(run, [*(own | dict(offered)).values()])

    return decorate


def signed(function: Callable[..., Any], arguments: list[inspect.Parameter]) -> Callable[..., Any]:
    """The function, as Typer would see it if it were written with these arguments."""
    by_name = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in arguments]
    vars(function)["__signature__"] = inspect.Signature(by_name)
    function.__annotations__ = {each.name: each.annotation for each in by_name}
    return function


class PlainCommand(TyperCommand):
    """Typer's help would show a repeated argument's type as Python spells it."""

    def get_help(self, ctx: Any) -> str:
        return re.sub(r"<list\[\w+\]>", lambda found: " " * len(found[0]), super().get_help(ctx))


class _ListingGroup(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        bare = not args or (args[0].startswith("-") and args[0] not in ctx.help_option_names)
        return super().parse_args(ctx, ["list", *args] if bare else args)


def listing_by_default(name: str, help: str) -> typer.Typer:
    """A group of commands that, without one, runs its `list`."""
    return typer.Typer(name=name, help=f"{help}\n\nWithout a command, it lists.", cls=_ListingGroup)


HomeFolder = Annotated[
    Path | None, option("--home", "Where jobs, results and tokens are kept; ~/.rectv by default.")
]
