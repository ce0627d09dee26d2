import csv
import dataclasses
import io

import numpy as np
import PIL.Image
import pytest

from jscsp._cli import main


@dataclasses.dataclass
class Outcome:
    status: int
    out: str
    lines: list[str]  # of stderr

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out, newline="")))

    def numbers(self, *names):
        return np.array([[float(row[name]) for name in names] for row in self.rows])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command in an empty folder; a lone string is split at its spaces."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main(arguments[0].split() if len(arguments) == 1 else arguments)
        out, err = capsys.readouterr()
        return Outcome(status, out, err.splitlines())

    return run


@pytest.fixture
def spots(tmp_path):
    """Spots at (12.3, 14) with σ = 2 and at (26, 32.6) with σ = 3, saved as spots.png."""
    y, x = np.mgrid[:40, :48]
    first = 200 * np.exp(-((y - 12.3) ** 2 + (x - 14) ** 2) / 8)
    second = 120 * np.exp(-((y - 26) ** 2 + (x - 32.6) ** 2) / 18)
    image = np.rint(20 + first + second).astype(np.uint8)
    PIL.Image.fromarray(image).save(tmp_path / "spots.png")
    return image
