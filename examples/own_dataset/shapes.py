"""Training on files that are read one at a time. Here, run ``convexsnn-train --config-dir conf experiment=shapes``."""

import random
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from PIL import Image, ImageDraw
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

import convexsnn as cs
from convexsnn.training import Experiment

SIDE = 16  # of a picture, in pixels


def draw_pictures(root: Path, count: int) -> None:
    """Outlines of polygons, in place of data of your own."""
    chance = random.Random(0)
    for part, pictures in {"train": count, "validation": count // 5, "test": count // 5}.items():
        for name, corners in {"triangle": 3, "square": 4, "circle": 32}.items():
            (root / part / name).mkdir(parents=True)
            for number in range(pictures):
                picture = Image.new("L", (SIDE, SIDE))
                circle = chance.uniform(7, 9), chance.uniform(7, 9), chance.uniform(5, 7)
                ImageDraw.Draw(picture).regular_polygon(circle, corners, chance.uniform(0, 360), outline=255)
                picture.save(root / part / name / f"{number}.png")


class Pictures(Dataset[tuple[Tensor, int]]):
    """It holds only the files' names."""

    def __init__(self, folder: Path, augment: bool = False) -> None:
        self.files = sorted(folder.glob("*/*.png"))
        self.classes = sorted({file.parent.name for file in self.files})
        self.augment = augment

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        file = self.files[index]
        with Image.open(file) as picture:
            x = torch.tensor(np.array(picture.convert("L").resize((SIDE, SIDE)))) / 255
        if self.augment:  # the loop has seeded both of these generators for this step and this item
            x = x.rot90(random.randrange(4)) + 0.05 * torch.randn(SIDE, SIDE)
        return x, self.classes.index(file.parent.name)


class Shapes(Experiment):
    monitor, maximize = "fit/accuracy", True  # keep the weights where this was highest

    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        self.root = Path(cfg.data.root)
        if not self.root.exists():
            draw_pictures(self.root, cfg.data.pictures)
        self.dataset = pictures = Pictures(self.root / "train", augment=True)
        self.metadata["classes"] = pictures.classes
        hidden = cs.ConvexSNN(SIDE * SIDE, 32, cfg.model.num_neurons, tolerance=0.02)
        self.model = nn.Sequential(nn.Flatten(), hidden, nn.Linear(32, len(pictures.classes)))

    def loss(self, x: Tensor, target: Tensor) -> Tensor:
        return nn.functional.cross_entropy(self.model(x), target)

    def accuracy(self, part: str) -> float:
        """Batch by batch, so that these need not fit in memory either."""
        pictures = Pictures(self.root / part)
        device = next(self.model.parameters()).device
        right = sum((self.model(x.to(device)).argmax(1).cpu() == y).sum() for x, y in DataLoader(pictures, 256))
        return float(right) / len(pictures)

    def validate(self) -> dict[str, float]:
        return {"fit/accuracy": self.accuracy("validation")}

    def test(self) -> tuple[dict[str, float], dict[str, Figure]]:
        return {"test/accuracy": self.accuracy("test")}, {}
