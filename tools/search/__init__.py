"""Methods that look for good designs, and the engine that runs many of them in lock step."""
