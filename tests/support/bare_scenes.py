"""Sionna RT on scenes that have a known answer, for a worker of the physics tests."""

from functools import cache

from simwright.problems.antenna import tracing
from simwright.problems.antenna.rooms import ROOMS, Panel

WIDE = (-50, 50)
SCENES = {
    "metal floor": (Panel("floor", "metal", 0.01, WIDE, WIDE, (0, 0)),),
    "metal wall": (Panel("wall", "metal", 0.01, (1, 1), WIDE, WIDE),),
    "office": ROOMS["office"].shell + ROOMS["office"].furniture,
}


def open_scenes():
    tracing.open_tracer()
    tracer_of = cache(lambda scene: tracing.Tracer(SCENES[scene]))

    def trace(scene, transmitter, receivers, rays):
        tracing.RAYS = int(rays)
        return tracer_of(str(scene)).powers(transmitter, receivers)

    return trace
