"""What the plant is exposed to: exhaust, power limits and forecasts of both."""
