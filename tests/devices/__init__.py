"""``make gpu``: checks and timings on a device, each beside the CPU's."""
