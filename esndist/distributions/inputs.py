"""Checks that turn users' arguments into clean arrays, or raise an error that names the argument."""

import math
import operator
import sys
from typing import Any

import numpy as np

from ..gaussian.draws import Random
from ..runtime.arrays import Array, Ints

MOST_ORDER = 150  # the highest total order of a moment; with an exponential tail, moments overflow soon after
MOST_TABLE = 100_000  # the largest number of moments in a table
Labels = tuple[Any, ...] | None
Event = tuple[int, ...]  # the shape of one point: (p,), or () if Sigma is a scalar


def as_floats(name: str, value: Any, *, copy: bool = True) -> Array:
    """The value as a float64 array, in which missing and masked entries are NaN."""
    if type(value) is float or (type(value) is np.ndarray and value.dtype.kind in "fiu"):
        return np.array(value, float, order="C", copy=copy or None)
    try:
        if isinstance(value, np.ma.MaskedArray):
            array = np.where(np.ma.getmaskarray(value), np.nan, value.data)
        else:
            array = np.asarray(value)
        if array.dtype.kind == "O" and value is not None:
            missing = getattr(sys.modules.get("pandas"), "NA", None)
            if not any(isinstance(item, str | bytes) for item in array.flat):
                numbers = [math.nan if x is None or x is missing else float(x) for x in array.flat]
                array = np.reshape(numbers, array.shape)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a regular array of real numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        found = {"c": "complex numbers", "m": "times", "M": "times"}.get(array.dtype.kind, "text")
        raise ValueError(f"{name} must hold real numbers, not {'None' if value is None else found}")
    return np.array(array, float, order="C")


def require_finite(name: str, array: Array) -> Array:
    if array.size <= 16 and math.isfinite(sum(array.ravel().tolist())):  # a fraction of NumPy's overhead
        return array
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds {'NaN' if np.isnan(array).any() else 'an infinity'}")
    return array


class Labelling:
    """The pandas labels met so far, along the coordinates and along the batch. Others must agree with them."""

    def __init__(self, coordinates: Labels = None) -> None:
        self.seen: dict[str, tuple[str, tuple[Any, ...]]] = {}  # for each role, the first argument seen and its labels
        if coordinates is not None:
            self.seen["coordinates"] = "the distribution", coordinates

    @property
    def coordinates(self) -> Labels:
        return self.seen["coordinates"][1] if "coordinates" in self.seen else None

    def add(self, name: str, value: Any, *roles: str | None) -> None:
        """Note the labels of the last axes of ``value``, whose `roles` are "batch", "coordinates" or None."""
        pandas = None if type(value) is np.ndarray else sys.modules.get("pandas")
        if pandas is None or not isinstance(value, (pandas.Series, pandas.DataFrame)):
            return
        for axis, role in zip(value.axes[::-1], roles[::-1], strict=False):
            labels = tuple(axis.tolist())
            if role is None or labels == tuple(range(len(labels))):  # pandas' default labels say nothing
                continue
            other, known = self.seen.setdefault(role, (name, labels))
            if labels != known:
                raise ValueError(
                    f"{name} is labelled {_brief(labels)} but {other} is labelled {_brief(known)}; "
                    "reorder it, or pass plain arrays"
                )


def _brief(labels: tuple[Any, ...]) -> str:
    return str(list(labels)) if len(labels) <= 8 else f"{str(list(labels[:8]))[:-1]}, ...]"


def as_dispersion(value: Any, most: int, labelling: Labelling) -> Array:
    """Sigma, of shape () or (p, p) with p <= `most`, symmetric and with a positive diagonal."""
    if (shape := getattr(value, "shape", ())) and max(shape) > most:  # before a huge matrix is copied
        raise ValueError(f"Sigma has shape {shape}, but this distribution takes at most {most} dimensions")
    Sigma = require_finite("Sigma", as_floats("Sigma", value))
    if Sigma.ndim == 1:
        raise ValueError("Sigma must be a scalar or a square matrix, not 1-D; for independent coordinates use np.diag")
    if Sigma.ndim > 2 or Sigma.shape[:1] != Sigma.shape[1:] or not 0 < Sigma.size <= most * most:
        raise ValueError(f"Sigma must be a scalar or a square matrix of size 1 to {most}, not of shape {Sigma.shape}")
    labelling.add("Sigma", value, "coordinates", "coordinates")
    variances = Sigma.diagonal() if Sigma.ndim else Sigma
    if min(variances.ravel().tolist()) <= 0:
        raise ValueError(f"Sigma must be positive definite, but has a variance of {variances.min():g}")
    if np.count_nonzero(Sigma != Sigma.T):
        is_float32 = np.array_equal(Sigma, Sigma.astype(np.float32)) if np.abs(Sigma).max() < 1e38 else False
        sd = np.sqrt(variances)
        gaps = np.abs(Sigma - Sigma.T) / np.outer(sd, sd)
        if gaps.max() > (1e-6 if is_float32 else 1e-10):  # more than rounding
            i, j = np.unravel_index(gaps.argmax(), gaps.shape)
            entries = f"Sigma[{i}, {j}] = {Sigma[i, j]} and Sigma[{j}, {i}] = {Sigma[j, i]}"
            raise ValueError(f"Sigma must be symmetric, but {entries}")
        Sigma = 0.5 * Sigma + 0.5 * Sigma.T
    return Sigma


def as_points(
    name: str, value: Any, event: Event, labelling: Labelling, *, copy: bool = True, source: str = "the size of Sigma"
) -> Array:
    """An array with a last axis of coordinates, which is added for a scalar Sigma.

    A column vector is one point. A scalar stands for every coordinate. Errors cite `source` for the axis's length.
    """
    array = as_floats(name, value, copy=copy)
    if not event:
        labelling.add(name, value, "batch" if array.ndim == 1 else None)
        return array[..., None]
    if array.ndim == 0:
        return np.full(event, array)
    if array.shape == (*event, 1) != (1, 1):  # a column vector; with p = 1 it is a batch of one point
        labelling.add(name, value, "coordinates", None)
        return array[:, 0]
    if array.shape[-1:] != event:
        raise ValueError(f"{name} has shape {array.shape}, but its last axis must have length {event[0]}, {source}")
    labelling.add(name, value, "batch", "coordinates")
    return array


def as_vector(name: str, value: Any, event: Event, labelling: Labelling) -> Array:
    """A vector with one finite entry for each coordinate."""
    array = require_finite(name, as_points(name, value, event, labelling if event else Labelling()))
    if array.size != array.shape[-1]:
        shape = np.shape(value)
        raise ValueError(f"{name} must have one entry for each coordinate and no batch axes, but has shape {shape}")
    return array.reshape(-1)


def require_ordered(limits: dict[str, Array], column: str) -> None:
    """Raise unless the first of two named arrays is below the second. `column` is the error's word for a column."""
    (low, lower), (high, upper) = limits.items()
    if np.count_nonzero(ordered := lower < upper) < ordered.size:
        row, i = np.argwhere(~ordered)[0]
        for name, limit in limits.items():
            if np.isnan(limit[row, i]):
                raise ValueError(f"{name} must not hold NaN; use an infinity for no limit")
        where = f" in {column} {i}" * bool(column)
        raise ValueError(f"{low} must be below {high}, but {low} = {lower[row, i]} and {high} = {upper[row, i]}{where}")


def as_tolerance(tol: Any) -> float | None:
    if tol is None:
        return None
    value = as_floats("tol", tol)
    if value.ndim or not 0 < value < np.inf:
        raise ValueError(f"tol must be one positive number, got {tol!r}")
    return float(value)


def broadcast(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values()) if any(shapes.values()) else ()
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the batch shapes do not broadcast: {listed}") from None


def as_kappa(value: Any, p: int, labelling: Labelling, *, table: bool) -> Ints:
    kappa = as_floats("kappa", value)  # the exponents of a product moment, or the greatest in a `table` of them
    if kappa.shape not in [(p,), (p, 1)] + [()] * (p == 1):
        raise ValueError(f"kappa must have one exponent for each of the {p} coordinates, but has shape {kappa.shape}")
    labelling.add("kappa", value, "coordinates", *[None] * (kappa.ndim - 1))
    if (require_finite("kappa", kappa) < 0).any():
        raise ValueError(f"kappa must not be negative, got {kappa.min():g}")
    if (kappa % 1).any():
        raise ValueError(f"kappa must hold whole numbers, got {kappa[kappa % 1 > 0][0]:g}")
    if kappa.sum() > MOST_ORDER:
        raise ValueError(f"kappa has total order {kappa.sum():g}, and the limit is {MOST_ORDER}")
    if table and np.prod(kappa + 1) > MOST_TABLE:
        raise ValueError(f"kappa asks for a table of {np.prod(kappa + 1):.3g} moments, and the limit is {MOST_TABLE}")
    return kappa.astype(np.int64).reshape(p)


def as_index(value: Any, p: int) -> Ints:
    """Distinct positions among p coordinates, from integers, a slice or a mask."""
    index = np.arange(p)[value] if isinstance(value, slice) else np.atleast_1d(value)
    if index.dtype.kind == "b" and index.shape == (p,):
        index = np.flatnonzero(index)
    if index.ndim != 1 or not len(index) or index.dtype.kind not in "iu":
        raise ValueError(f"index must be an integer or a non-empty list of integers, got {value!r}")
    if index.min() < -p or index.max() >= p:
        raise ValueError(f"index {value!r} is out of range for {p} coordinates")
    if len(np.unique(index := index.astype(np.int64) % p)) < len(index):
        raise ValueError(f"index {value!r} names a coordinate twice")
    return index


def as_size(value: Any) -> tuple[int, ...]:
    try:
        size = () if value is None else tuple(map(operator.index, value if np.ndim(value) else [value]))
    except TypeError:
        raise ValueError(f"size must be an integer or a tuple of integers, got {value!r}") from None
    if min(size, default=0) < 0:
        raise ValueError(f"size must not be negative, got {value!r}")
    return size


def as_random(value: Any) -> Random:
    """A random generator from a ``random_state``. As in scipy.stats, None is NumPy's global generator."""
    if value is None or value is np.random:
        return np.random.RandomState(np.random.get_bit_generator())  # type: ignore[attr-defined]
    try:
        return value if isinstance(value, np.random.RandomState) else np.random.default_rng(value)
    except (TypeError, ValueError):
        raise ValueError(f"random_state must be None, a non-negative seed or a generator, got {value!r}") from None
