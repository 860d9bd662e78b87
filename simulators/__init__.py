"""The simulated building, wire-level fake devices, the demo and the backtest."""
