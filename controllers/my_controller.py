"""A controller of your own. Try it: nmpc-orc compare steady -c my_controller.py:MyController -c pi"""

from nmpc_orc import Controller, Inputs


class MyController(Controller):
    """A PI loop from superheat to pump flow. It ignores power limits and never uses the bypass."""

    def __init__(self, margin_K=10.0, gain_per_K=0.012, integral_time_s=40.0):
        self.margin_K, self.gain_per_K, self.integral_time_s = margin_K, gain_per_K, integral_time_s

    def reset(self, context):
        super().reset(context)
        self.last_error_K = None

    def step(self, observation):
        limits, step_s = self.context.limits, self.context.sample_time_s
        error_K = observation.superheat_K - limits.min_superheat_K - self.margin_K
        change_K = 0.0 if self.last_error_K is None else error_K - self.last_error_K
        self.last_error_K = error_K
        move = self.gain_per_K * (change_K + error_K * step_s / self.integral_time_s)
        flow = observation.inputs.pump_flow_kg_s + move * limits.max_pump_flow_kg_s
        return Inputs(flow, observation.inputs.turbine_speed_rpm, bypass_valve=1.0)
