"""Nonlinear response histories of the frame, each under its own synthetic record."""

import functools
from collections.abc import Iterator

import jax

import jaxemu as je

from ..harness import Row, Setting, timed


def run(setting: Setting) -> Iterator[Row]:
    num, steps = (8, 512) if setting.quick else (256 * setting.scale, 8192)
    for kind in (je.simulators.Boore, je.simulators.Rezaeian, je.simulators.Vlachos):
        frame = je.simulators.ShearFrame(kind(steps=steps))
        x = je.designs.latin_hypercube(jax.random.key(0), frame.inputs, num=num)
        timing = timed(functools.partial(frame, jax.random.key(1), x), repeats=1)
        yield Row(f"shear frame under {kind.__name__}, {num} runs of {steps} samples", timing)
