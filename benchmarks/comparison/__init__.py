"""The parts of `benchmarks/peers.py`: the problems, the peers, the rules and the report."""
