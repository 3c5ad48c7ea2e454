"""`--params` and the flags of the common parameters, for every command that takes a job's."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from rectv.cli.options import option

_SPAN = "START:STOP"
_FLAGS: dict[str, tuple[type, str, str | None]] = {
    "params": (str, "Any parameters; flags override them.", "JSON_OR_FILE"),
    "method": (str, "tv or fbp.", None),
    "center": (float, "Column of the rotation axis.", None),
    "rows": (str, "Detector rows.", _SPAN),
    "half_turns": (str, "Half-turns.", _SPAN),
    "binning": (int, "1, 2, 4 or 8.", None),
    "values": (str, "counts, transmission or attenuation.", None),
    "basis": (str, "linear, fourier, cosine or step.", None),
    "basis_size": (int, "Basis functions in time.", None),
    "frames": (int, "Time frames to write.", None),
    "tv_weight": (float, "Strength of the TV.", None),
    "time_weight": (float, "Weight of time in the TV; 0 for space alone.", None),
    "iterations": (int, "The most iterations.", None),
    "tolerance": (float, "When to stop sooner; 0 runs them all.", None),
    "device": (str, "auto, cpu or cuda.", None),
    "memory_limit": (str, "Working memory, such as 2GB.", None),
}


def with_parameter_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags, and hand it what they say as its argument `parameters`."""

    @wraps(command)
    def run(context: typer.Context, **given: Any) -> None:
        from rectv.cli.parameters import gather_parameters

        own = {name: value for name, value in given.items() if name not in _FLAGS}
        command(parameters=gather_parameters(context, given["params"]), **own)

    keyword = inspect.Parameter.KEYWORD_ONLY
    arguments = [inspect.Parameter("context", keyword, annotation=typer.Context)]
    arguments += [
        argument.replace(kind=keyword)
        for argument in inspect.signature(command).parameters.values()
        if argument.name != "parameters"
    ]
    for name, (kind, help, metavar) in _FLAGS.items():
        flag = option("--" + name.replace("_", "-"), help, metavar=metavar)
        annotation = Annotated[kind | None, flag]  # type: ignore[valid-type]
        arguments.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))
    # Typer reads both.
    vars(run)["__signature__"] = inspect.Signature(arguments)
    run.__annotations__ = {argument.name: argument.annotation for argument in arguments}
    return run
