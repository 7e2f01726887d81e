"""The simulator of the demo `tandem`."""

from simwright.problems.tandem import simulate as simulate
