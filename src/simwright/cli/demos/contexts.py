"""The simulator of the demo `contexts`."""

from simwright.problems.call_centre import simulate as simulate
