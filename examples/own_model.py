"""Train your own torch network, and export it as a bundle that flies without torch.

python examples/own_model.py demo/indian_pines.hdr demo/indian_pines_labels.hdr small-cnn
"""

import argparse
from pathlib import Path

from torch import nn

import edgehsi

# MODULE:CLASS. Python finds this module because it is beside the program that is running.
MODEL = "own_model:SmallCnn"


class SmallCnn(nn.Sequential):
    """Maps (pixels, features, patch, patch) to (pixels, classes) logits."""

    def __init__(self, features: int, classes: int, patch: int) -> None:
        super().__init__(
            nn.Conv2d(features, 16, 3),
            nn.BatchNorm2d(16),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(16 * (patch - 2) ** 2, classes),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cube")
    parser.add_argument("labels")
    parser.add_argument("out", type=Path, help="The folder for the run and the bundle.")
    parser.add_argument("--epochs", type=int, default=10)
    arguments = parser.parse_args()

    run = arguments.out / "run"
    bundle = arguments.out / "bundle"
    scores = edgehsi.train(
        arguments.cube, arguments.labels, out=run, model=MODEL, epochs=arguments.epochs
    )
    edgehsi.export(run, bundle, model=MODEL)  # A run holds no code, so name the model again.
    print(f"OA {scores['oa']:.1%} on {scores['protocol']}. Wrote {bundle}")


if __name__ == "__main__":
    main()
