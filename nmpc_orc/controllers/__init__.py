"""The controller interface, the built-in controllers and their solver back ends."""
