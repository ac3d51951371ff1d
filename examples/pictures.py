"""Where the examples put their pictures."""

from pathlib import Path

import matplotlib.pyplot as plt


def save(name):
    Path("figures").mkdir(exist_ok=True)
    plt.savefig(f"figures/{name}.png", dpi=90)
    print(f"Wrote figures/{name}.png")
