"""The pictures of the manual's gallery, drawn by the page's own examples."""

import contextlib
import re
from pathlib import Path

import matplotlib
from tqdm import tqdm

_PAGE = Path(__file__).parent.parent / "docs" / "gallery.md"


def run(output: Path) -> None:
    examples = re.findall(
        r"^```python\n(.*?)^```", _PAGE.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )
    style = {"backend": "Agg", "savefig.bbox": "tight", "savefig.dpi": 100}
    with contextlib.chdir(output), matplotlib.rc_context(style):
        for example in tqdm(examples, unit="example"):
            exec(example, {})
