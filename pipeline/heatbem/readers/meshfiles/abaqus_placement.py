"""Where the nodes of an Abaqus deck lie: parts and their instances, and local systems of coordinates."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from heatbem_kernels.numerics.arrays import Array

from .abaqus_cards import Card
from .file_cells import Unreadable, numbers


class Motion(NamedTuple):
    """The rigid motion x -> rotation x + shift."""

    rotation: Array = np.eye(3)
    shift: Array = np.zeros(3)

    def __call__(self, points: Array) -> Array:
        return points @ self.rotation.T + self.shift

    def equals(self, other: "Motion") -> bool:
        return all(map(np.array_equal, self, other))


class Instance(NamedTuple):
    """A placed copy of a part. It numbers its nodes and elements, and names its sets, by itself."""

    name: str = ""  # as written; empty for the assembly, and for a deck without parts
    part: str = ""
    motion: Motion = Motion()


def instantiated(cards: list[Card], path: Path) -> list[tuple[Instance, Card]]:
    """Pair each card with the instance that it builds. A part's cards come once for each of its instances.

    A part without an instance is left out, unless the deck has no instances at all.
    """
    parts = [card.option("name") for card in cards if card.keyword == "part"]
    instances = [_instance(card) for card in cards if card.keyword == "instance"]
    instances = _placed(instances or [Instance(part, part.lower()) for part in parts], path)
    if unused := [part for part in parts if all(instance.part != part.lower() for instance in instances)]:
        warnings.warn(f"{path} has no instance of the part {unused[0]!r}, which is therefore left out", stacklevel=2)
    paired, builds = list[tuple[Instance, Card]](), [Instance()]
    for card in cards:
        if card.keyword == "part":
            builds = [instance for instance in instances if instance.part == card.option("name").lower()]
        elif card.keyword == "instance":
            builds = [instance for instance in instances if instance.name == card.option("name")]
        elif card.keyword in ("end part", "end instance"):
            builds = [Instance()]
        paired += [(instance, card) for instance in builds]
    meshed = {instance.name for instance, card in paired if card.keyword == "element"}
    if empty := [instance.name for instance in instances if instance.name not in meshed]:
        warnings.warn(f"{path} has no elements for {empty[0]!r}, which is therefore left out", stacklevel=2)
    return paired


def _instance(card: Card) -> Instance:
    """Read *INSTANCE. Its first row is a shift, and its second a later rotation: two points of the axis and degrees."""
    name, part = card.option("name"), card.option("part").lower()
    first, second = (padded(row, 7) for row in [*card.rows, [], []][:2])
    if not second[6]:
        return Instance(name, part, Motion(shift=first[:3]))
    start, axis = second[:3], _unit(second[3:6] - second[:3], f"the instance {name!r}")
    rotation = Rotation.from_rotvec(second[6] * axis, degrees=True).as_matrix()
    return Instance(name, part, Motion(rotation, rotation @ (first[:3] - start) + start))


def _placed(instances: list[Instance], path: Path) -> list[Instance]:
    """Leave out a motion that all instances share: such a body keeps the coordinates in which it was drawn."""
    if not all(instance.motion.equals(instances[0].motion) for instance in instances):
        return instances
    if instances and not instances[0].motion.equals(Motion()):
        warnings.warn(f"{path} moves the instance {instances[0].name!r}; its part is taken as unmoved", stacklevel=2)
    return [instance._replace(motion=Motion()) for instance in instances]


def local_system(card: Card) -> Motion:
    """Read *SYSTEM: the origin, then optionally a point on the x axis and one in the xy plane."""
    first, second = [*card.rows, [], []][:2]
    origin, on_axis = padded(first, 6).reshape(2, 3)
    if not any(first[3:]) or not (origin.any() or on_axis.any()):
        return Motion(shift=origin)
    if second:
        x_axis = _unit(on_axis - origin, "a *SYSTEM")
        z_axis = _unit(np.cross(x_axis, padded(second, 3) - origin), "a *SYSTEM")
    else:
        x_axis, z_axis = _unit((on_axis - origin) * [1, 1, 0], "a *SYSTEM"), np.array([0.0, 0.0, 1.0])
    return Motion(np.column_stack([x_axis, np.cross(z_axis, x_axis), z_axis]), origin)


def cartesian(card: Card) -> Array:
    """Return the nodes of *NODE as (node, 3). SYSTEM=C gives r, θ and z, and SYSTEM=S gives r, θ and the latitude."""
    places = np.array([padded(row[1:], 3) for row in card.rows]).reshape(-1, 3)
    system = card.options.get("system", "r").lower()
    if system not in ("c", "s"):
        return places
    radius, angle, height = places.T
    if system == "s":
        radius, height = radius * np.cos(np.radians(height)), radius * np.sin(np.radians(height))
    return np.column_stack([radius * np.cos(np.radians(angle)), radius * np.sin(np.radians(angle)), height])


def padded(row: list[str], width: int) -> Array:
    """Return the first `width` numbers of a row. Those that are blank or left out are zero."""
    if parameter := next((word for word in row[:width] if word.startswith("<")), None):
        raise Unreadable(f"it has {parameter[:40]} in place of a number, and *PARAMETER is not evaluated")
    return np.array((numbers([word or "0" for word in row[:width]]) + [0.0] * width)[:width])


def _unit(vector: Array, subject: str) -> Array:
    if not vector.any():
        raise Unreadable(f"the points that give the axes of {subject} do not span them")
    return vector / np.linalg.norm(vector)
