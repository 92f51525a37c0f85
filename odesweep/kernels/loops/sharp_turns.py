"""What a stiff draw with derivatives needs where its solution turns sharply.

How a jump moves the derivatives follows from the rates there, and these magnify an error in a fast state by the
stiffness. So the draw lands on each jump in brief steps, which leave next to no such error.

In a sudden transition, as of a relaxation oscillator, a derivative is its shift in time times a huge rate. What is
left afterwards is far smaller, so the tolerance is tightened by as much.
"""

import math

from odesweep.kernels.jit.block import Block
from odesweep.kernels.jit.lanes import Lanes, Mask, compiled, larger, smaller, where

# A brief step is this share of the one that would have reached the jump, and no less than this share of the time.
BRIEF, RESOLVED = 1e-3, 1e-12
# The jump is expected after so many brief steps. After the second number it has not come, and long steps resume.
EXPECTED, GIVEN_UP = 2.5, 8.0
# A transition is sudden if the time since the last stop is so many steps. What follows a stop is no transition.
SUDDEN, TIGHTEST = 3e3, 1e-13


@compiled
def tighten(block: Block) -> None:
    sudden = block.t0 - block.restarted > SUDDEN * block.wanted
    share = where(sudden, SUDDEN * block.wanted / (block.t0 - block.start), 1.0)
    block.rtol = smaller(larger(share * block.asked_rtol, TIGHTEST), block.asked_rtol)


@compiled
def lands(block: Block) -> bool:
    return block.stiff != 0 and block.paired != 0 and block.jumps + block.switched != 0


@compiled
def expect(block: Block, mask: Mask, t: Lanes) -> None:
    """A jump at this time, within the step from t0 to t1."""
    brief = larger(BRIEF * (block.t1 - block.t0), RESOLVED * abs(t))
    mask &= t - EXPECTED * brief < block.landing
    block.brief = where(mask, brief, block.brief)
    block.landing = where(mask, larger(t - EXPECTED * brief, block.t0), block.landing)


@compiled
def shorten(block: Block) -> None:
    """The step that is about to be attempted."""
    block.landing = where(block.t0 > block.landing + GIVEN_UP * block.brief, math.inf, block.landing)
    stops = (block.t1 >= block.stop) & (block.t1 > block.t0) & ((block.stop < block.end) | (block.stop == block.alarm))
    expect(block, stops & (block.landing == math.inf), block.stop)
    block.t1 = smaller(block.t1, where(block.t0 < block.landing, block.landing, block.t0 + block.brief))
