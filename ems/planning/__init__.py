"""From forecasts and state to a plan: one mixed-integer linear program over the horizon.

Power is in W and energy in kWh per step, both positive when drawn from the grid. An array has shape (steps,)
unless its docstring says otherwise, and time is always the last axis. Start reading at `planner.py`.
"""
