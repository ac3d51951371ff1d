"""Reading the nonlinear regression files of NIST's Statistical Reference Datasets."""

import re
from typing import NamedTuple

import numpy as np


def _saturation(b, x, xp):
    return b[0] * (1 - xp.exp(-b[1] * x))


def _chwirut(b, x, xp):
    return xp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(b, x, xp):
    return b[0] * xp.exp(-b[1] * x) + sum(
        b[k] * xp.exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5)
    )


def _lanczos(b, x, xp):
    return sum(b[k] * xp.exp(-b[k + 1] * x) for k in (0, 2, 4))


def _rational(b, x, xp):
    degree = len(b) // 2
    above = sum(b[k] * x**k for k in range(degree + 1))
    return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


def _enso(b, x, xp):
    cycles = [(12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])]
    angle = 2 * np.pi * x
    return b[0] + sum(c * xp.cos(angle / p) + s * xp.sin(angle / p) for p, c, s in cycles)


MODELS = {
    "Bennett5": lambda b, x, xp: b[0] * (b[1] + x) ** (-1 / b[2]),
    "DanWood": lambda b, x, xp: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x, xp: b[0] / b[1] * xp.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "MGH09": lambda b, x, xp: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x, xp: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x, xp: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1b": lambda b, x, xp: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x, xp: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x, xp: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, xp: b[0] - b[1] * x[0] * xp.exp(-b[2] * x[1]),
    "Rat42": lambda b, x, xp: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x, xp: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x, xp: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
    **dict.fromkeys(["BoxBOD", "Misra1a"], _saturation),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], _chwirut),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _gauss),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], _lanczos),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], _rational),
}


class Dataset(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    errors: np.ndarray


def read(path):
    rows = re.findall(
        r"^\s*b\d+\s*=\s*(\S+)\s+(\S+)\s+(\S+)\s+(\S+)", path.read_text(), re.MULTILINE
    )
    table = np.array(rows, float).T
    y, *x = np.loadtxt(path, skiprows=60).T
    return Dataset(np.squeeze(x), np.log(y) if path.stem == "Nelson" else y, table[:2], *table[2:])
