"""The names that programs use, as plain data, from whichever rectv is installed."""

import inspect

from typer.main import get_command

import rectv
from rectv.cli import app


def describe_interface():
    return {"python": dict(_public_names()), "commands": dict(_commands(get_command(app), "rectv"))}


def _public_names():
    """Each name with its arguments, or with None if programs do not call it."""
    for name in rectv.__all__:
        public = getattr(rectv, name)
        yield name, _arguments(public) if inspect.isfunction(public) or name == "Client" else None
        if inspect.isclass(public):
            for member in sorted({*dir(public), *inspect.get_annotations(public)}):
                if _is_public(member) and not hasattr(Exception, member):
                    value = getattr(public, member, None)
                    yield f"{name}.{member}", _arguments(value) if callable(value) else None


def _is_public(name):
    return not name.startswith("_") or name in ("__enter__", "__exit__")


def _arguments(function):
    return [
        {"name": each.name, "kind": each.kind.name}
        | ({} if each.default is each.empty else {"default": _shown(each.default)})
        for each in inspect.signature(function).parameters.values()
    ]


def _shown(default):
    return "a function" if callable(default) else repr(default)


def _commands(command, name):
    shown = [each for each in command.params if not getattr(each, "hidden", False)]
    arguments = [each for each in shown if each.param_type_name == "argument"]
    flags = {
        flag: {"variable": each.envvar, "takes_value": not each.is_flag, "required": each.required}
        for each in shown
        if each not in arguments
        for flag in (*each.opts, *each.secondary_opts)
    }
    yield name, {"arguments_required": [each.required for each in arguments], "flags": flags}
    for word, inner in getattr(command, "commands", {}).items():
        yield from _commands(inner, f"{name} {word}")
