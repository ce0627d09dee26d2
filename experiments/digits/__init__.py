"""Networks trained on digits of one size, and tested from half to twice that size.

Each run is saved as it ends, and a second start skips the runs that the output folder holds.
"""

import itertools
import json
from pathlib import Path

import numpy as np
from tqdm import tqdm

from experiments.digits.data import held_out_digits, training_digits
from experiments.digits.networks import ConvolutionalNetwork, GaussianNetwork, Network
from experiments.digits.summary import CONVOLUTIONAL, SIZES, Runs, Variant, draw, table
from experiments.digits.training import accuracy, train
from experiments.report import METHOD_COLOURS, write_table

SEEDS = 3


def run(output: Path, *, full: bool = False) -> None:
    methods = METHOD_COLOURS if full else ["discrete"]
    variants = [Variant(method, learned) for method in methods for learned in (False, True)]
    runs: Runs = {variant: [] for variant in [*variants, CONVOLUTIONAL]}
    for seed, variant in tqdm(list(itertools.product(range(SEEDS), runs)), disable=None):
        runs[variant].append(_saved_run(output / "runs", variant, seed))
    write_table(output / "summary.csv", table(runs), show=True)
    draw(runs).savefig(output / "digits.png")


def _saved_run(folder: Path, variant: Variant, seed: int) -> dict[str, list[float]]:
    path = folder / f"{variant.method}-{'learned' if variant.learned else 'fixed'}-{seed}.json"
    if not path.exists():
        folder.mkdir(exist_ok=True)
        unfinished = path.with_suffix(".part")
        unfinished.write_text(json.dumps(_train_and_test(variant, seed)), encoding="utf-8")
        unfinished.replace(path)
    return json.loads(path.read_text(encoding="utf-8"))


def _train_and_test(variant: Variant, seed: int) -> dict[str, list[float]]:
    network: Network = (
        ConvolutionalNetwork() if variant == CONVOLUTIONAL else GaussianNetwork(variant.method)
    )
    params = train(network, training_digits(), seed, learn_sigma=variant.learned)
    return {
        "accuracy": [float(accuracy(network, params, held_out_digits(size))) for size in SIZES],
        "sigma": [float(np.exp(p["log_sigma"])) for p in params["layers"] if "log_sigma" in p],
    }
