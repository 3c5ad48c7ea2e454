"""The examples that end each command's help."""

EXAMPLES = {
    "serve": [
        "rectv serve --demo",
        "rectv serve --data-root /data/raw --output-root /data/processed",
    ],
    "reconstruct": [
        "rectv reconstruct scan.h5 -o result.h5",
        "rectv reconstruct scan.h5 -o slice.tif --rows 100 --method fbp",
        "rectv reconstruct next.h5 -o next_result.h5 --params result.h5",
    ],
    "submit": [
        "rectv submit scan.h5 --upload -o result.h5",
        "rectv submit '/data/raw/foam_*.h5' --preset foam --server-output foam/",
    ],
    "watch": ["rectv watch /data/raw --owner-from-folder --preset night -o /data/processed"],
    "jobs": ["rectv jobs --status failed", "rectv jobs retry ID", "rectv jobs download ID -o ."],
    "presets": ["rectv presets save foam --job ID", "rectv presets save quick --binning 4"],
    "inspect": ["rectv inspect scan.h5", "rectv inspect tiffs/ --angles 1800 --json"],
    "sweep": ["rectv sweep scan.h5 center 294:298:0.5 --rows 100"],
    "export": [
        "rectv export result.h5 -o foam.ome.zarr",
        "rectv export result.h5 -o crop.tif --frames 4:8 --y 20:80 --x 20:80 --bits 16",
    ],
    "simulate": [
        "rectv simulate -o foam.h5 --motion flow --speed 10 --photons 1000",
        "rectv simulate -o rock.h5 --motion fill",
    ],
    "doctor": ["rectv doctor"],
    "api": ["rectv api --home /shared/rectv --data-root /shared/scans"],
    "worker": ["rectv worker --home /shared/rectv --workers 2"],
    "token": [
        "rectv token create alice --data-root /data/raw/alice",
        "rectv token create control --role beamline",
    ],
}


def epilog(command: str) -> str:
    """Return the examples for a command's help, after a `\\b` that stops Typer wrapping them."""
    return "\n  ".join(["\b\nExamples:", *EXAMPLES[command]]) if command in EXAMPLES else ""
