"""Properties of the working fluid, fitted to CoolProp."""
