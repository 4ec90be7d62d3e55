"""One solve: its arguments, memory, starts, loop and evidence, and the ``Front``."""
