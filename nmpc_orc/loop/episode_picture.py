"""The picture of an episode that the Gymnasium environment renders."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from nmpc_orc.loop.closed_loop import Loop


def episode_picture(loop: Loop) -> np.ndarray:
    """Draw superheat, turbine power and the inputs so far. Return the pixels as rows of red, green and blue bytes."""
    trajectory, model = loop.playback.trajectory(), loop.case.model
    time_s = trajectory["time_s"]
    figure = Figure(figsize=(6.4, 4.8), dpi=100)
    superheat, power, inputs = figure.subplots(3, sharex=True)
    superheat.plot(time_s, trajectory["superheat_K"])
    superheat.axhline(model.plant.limits.min_superheat_K, color="black", linestyle="--")
    superheat.set_ylabel("Superheat (K)")
    power.plot(time_s, trajectory["turbine_power_W"] / 1e3)
    power.plot(time_s, trajectory["power_limit_W"] / 1e3, color="black", linestyle="--")
    power.set_ylabel("Turbine (kW)")
    for name, low, high in zip(model.layout.Inputs._fields, *model.input_range, strict=True):
        inputs.plot(time_s, (trajectory[name] - low) / (high - low), label=name)
    inputs.set(xlim=(0, loop.case.scenario.duration_s), xlabel="Time (s)", ylabel="Share of range")
    inputs.legend(loc="lower right", fontsize="x-small")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[:, :, :3].copy()
