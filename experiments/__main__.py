"""Run one experiment: each is a module with `run(output)` or `run(output, data)`."""

import argparse
import importlib
import inspect
import sys
import tempfile
from pathlib import Path

from jscsp import engine
from jscsp._arguments.installation import needs_extra

# Name: (the extra it needs, what it does).
EXPERIMENTS = {
    "demo": ("experiments", "scale selection and the three detectors on photographs"),
    "gallery": ("experiments", "the pictures of the manual's gallery"),
    "paper": ("experiments", "every figure of the paper, with its numbers"),
    "paper_check": ("experiments", "the paper's scale selection beside pyscsp"),
    "sixth": ("experiments", "a sixth discretisation, fitted to the error of scale selection"),
    "own": ("experiments", "users' kernels, responses and covariances: accuracy and speed"),
    "blobs": ("experiments", "blob detection beside scikit-image"),
    "spots": ("benchmark", "the automatic threshold beside big-fish, photutils and trackpy"),
    "thresholds": ("benchmark", "the noise model, and how much each of its constants matters"),
    "crowded": ("benchmark", "deblending beside photutils and the Cramér-Rao bound"),
    "accelerator": (
        "experiments",
        "every function and gradient on JAX's default device, and times",
    ),
    "launches": ("gpu", "what the compiler makes of each sweep for an A100; needs no device"),
    "curves": ("experiments", "edge and ridge detection beside scikit-image"),
    "paths": ("experiments", "lengths, widths and junctions of traced paths, and their time"),
    "vessels": ("experiments", "retinal vessels beside Sato, Frangi and Steger; needs --data"),
    "centre_lines": ("experiments", "paths in sets of real images, and fibres that cross"),
    "fitting": ("experiments", "fitted scales against the Cramér-Rao bound and SciPy"),
    "widths": ("experiments", "calibrated and fitted widths of blobs, edges and ridges"),
    "learning": ("experiments", "learning sigma by backpropagation with each method"),
    "digits": ("experiments", "scale channels on digits of sizes never trained on"),
    "benchmark": ("benchmark", "speed and memory beside other libraries"),
    "out_of_core": ("benchmark", "blobs in a Zarr volume larger than the memory used"),
}
_FLAGS = {"full": "digits", "short": "accelerator"}  # and the experiment that takes each


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog=".venv/bin/python -m experiments",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="\n".join(f"{name:12} {about}" for name, (_, about) in EXPERIMENTS.items()),
    )
    parser.add_argument("name", choices=EXPERIMENTS, metavar="NAME")
    parser.add_argument("--output", type=Path, help="a folder for the results (results/NAME)")
    parser.add_argument("--data", type=Path, help="a folder of images with their ground truth")
    parser.add_argument("--full", action="store_true", help="digits: compare all five methods")
    parser.add_argument("--short", action="store_true", help="accelerator: a few cases only")
    options = parser.parse_args(arguments)
    flags = {flag: True for flag in _FLAGS if getattr(options, flag)}
    for flag in flags:
        if options.name != _FLAGS[flag]:
            parser.error(f"--{flag} is for {_FLAGS[flag]} only")
    output = options.output or Path("results", options.name)
    try:
        with needs_extra(EXPERIMENTS[options.name][0]):
            experiment = importlib.import_module(f"experiments.{options.name}")
    except ModuleNotFoundError as error:
        sys.exit(str(error))
    data = {} if options.data is None else {"data": options.data}
    try:
        inspect.signature(experiment.run).bind(output, **data)
    except TypeError:
        parser.error(f"{options.name} {'takes no' if data else 'needs'} --data")
    try:
        output.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=output).close()
    except OSError as error:
        sys.exit(f"cannot write to {output} ({error.strerror}); choose a folder with --output")
    # Asking for the engine starts JAX, which would keep a device from the accelerator's worker.
    where = "" if options.name == "accelerator" else f", on the {engine()}"
    print(f"{options.name}: {EXPERIMENTS[options.name][1]}{where}", file=sys.stderr)
    experiment.run(output, **data, **flags)
    print(f"Results are in {output}", file=sys.stderr)


if __name__ == "__main__":
    main()
