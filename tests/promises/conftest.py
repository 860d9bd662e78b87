from tests.operate.conftest import broker, prompt_cycles

__all__ = ["broker", "prompt_cycles"]
