"""Where to mount an indoor transmitter, on the ray tracer Sionna RT."""
