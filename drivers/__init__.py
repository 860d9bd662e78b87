"""One package per protocol: bytes in, readings out, no energy logic."""
