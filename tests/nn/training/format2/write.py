"""How the checkpoints beside this file were written, by commit fa8b54e.

They test that later releases read format 2, so do not write them again.
"""

import json
import runpy
from pathlib import Path

from qols_fenicsx import nn

FOLDER = Path(__file__).parent
FORMAT_1 = runpy.run_path(str(FOLDER.with_name("format1") / "write.py"))

if __name__ == "__main__":
    expected = {}
    for name, (problem, options) in FORMAT_1["runs"]().items():
        saved = nn.train(problem, epochs=3, checkpoint=FOLDER / f"{name}.pt", **options)
        later = nn.train(problem, epochs=5, **options)
        losses = [record.loss for record in later.history]
        expected[name] = {"outputs": saved.model(FORMAT_1["POINTS"]).tolist(), "losses": losses}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
