"""Reading a user's image."""

import numpy as np
import torch
from matplotlib import cbook
from PIL import Image, ImageOps
from torch import Tensor


def grey_square(path: str | None, size: int) -> Tensor:
    """Grey levels from 0 to 1, cropped to a square. The default is a public-domain portrait in matplotlib."""
    source = path or str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
    try:
        with Image.open(source) as image:
            white = 65535 if image.mode.startswith("I") else 1 if image.mode == "F" else 255
            grey = ImageOps.fit(ImageOps.exif_transpose(image).convert("F"), (size, size))
    except (OSError, Image.DecompressionBombError) as error:
        raise ValueError(f"data.path must be an image: {error}") from None
    return (torch.from_numpy(np.array(grey)).double() / white).clamp(0, 1)
