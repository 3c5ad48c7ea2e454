"""`rectv doctor`."""

from typing import Annotated

from rectv.cli.options import option
from rectv_core.common.errors import RectvError


def doctor(
    columns: Annotated[
        int,
        option("--columns", "Width of the test problem.", prefix="RECTV_DOCTOR", min=16, max=2048),
    ] = 256,
) -> None:
    """Solve small problems on every device, and compare each with the CPU."""
    from rectv_core.devices.cuda.discovery import take_census
    from rectv_core.devices.self_test import check_devices

    cpu, *_ = verdicts = check_devices(columns)
    print(f"{'Device':16}{'Agreement':11}{'Difference':>10}{'Iteration':>13}{'Speed':>9}")
    for verdict in verdicts:
        agreement = "FAILED" if verdict.problem else "reference" if verdict is cpu else "ok"
        figures = ""
        if verdict.seconds and cpu.seconds:
            speed = cpu.seconds / verdict.seconds
            figures = f"{verdict.difference:10.1e}{1e3 * verdict.seconds:10.1f} ms{speed:8.1f}x"
        print(f"{verdict.device:16}{agreement:11}{figures}")
    if obstacle := take_census().obstacle:
        print(f"No GPU was tested: {obstacle}")
    if problems := [verdict.problem for verdict in verdicts if verdict.problem]:
        raise RectvError("\n".join(problems))
